#include "daemon/arenas/sizing.h"

/* An arena whose default limits do not fit `ulimit -v` takes this fraction of what is left. */
#define ADDRESS_SPACE_SHARE 8U
#define SHRUNK_MIN_BYTES (1 * MIB)
#define SHRUNK_MIN_OBJECTS 65535U

/* The files are larger than the limits need. The extra address space absorbs fragmentation and
 * compaction, and the extra segments replace slots whose generations are used up. */
static void size_files(struct table_identity *identity, const struct arena_kind *kind)
{
    uint64_t data_bytes = identity->max_bytes + identity->max_bytes / 2 + 32 * MIB;
    uint64_t segments = identity->max_objects / SLOT_OF_ARENA;

    identity->data_bytes =
        min_u64(power_of_two_from(data_bytes), kind->max_bytes) * kind->space_factor;
    identity->slot_capacity = (uint32_t)(segments + segments / 16 + 3) * SEGMENT_SLOTS;
}

/* A client maps both files. The daemon maps the data only if it writes them itself. */
static bool fits(const struct table_identity *identity, const struct arena_spec *spec,
                 const struct arena_kind *kind, uint64_t share)
{
    uint64_t table = table_bytes(identity->slot_capacity);
    uint64_t in_client = power_of_two_from(table) + identity->data_bytes;
    uint64_t in_daemon = table + (kind->daemon_writes_data ? identity->data_bytes : 0);

    return (spec->client_space_bytes == 0 || in_client <= spec->client_space_bytes / share) &&
           (spec->daemon_space_bytes == 0 || in_daemon <= spec->daemon_space_bytes / share);
}

void sizing_choose(const struct arena_kind *kind, const struct arena_spec *spec,
                   struct table_identity *identity)
{

    identity->max_bytes = spec->max_bytes ? spec->max_bytes : ARENA_DEFAULT_BYTES;
    identity->max_objects = spec->max_objects ? spec->max_objects : ARENA_DEFAULT_OBJECTS;
    size_files(identity, kind);
    if (fits(identity, spec, kind, 1))
        return;

    for (uint64_t bytes = ARENA_DEFAULT_BYTES / 2, objects = ARENA_DEFAULT_OBJECTS / 2;
         bytes >= SHRUNK_MIN_BYTES && !fits(identity, spec, kind, ADDRESS_SPACE_SHARE);
         bytes /= 2, objects /= 2) {
        if (spec->max_bytes == 0)
            identity->max_bytes = bytes;
        if (spec->max_objects == 0)
            identity->max_objects = max_u64(objects, SHRUNK_MIN_OBJECTS);
        size_files(identity, kind);
    }
}
