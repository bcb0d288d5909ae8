#include "daemon/lifetimes/create.h"

#include "daemon/arenas/budget.h"
#include "daemon/arenas/slots.h"
#include "daemon/lifetimes/receipts.h"
#include "daemon/lifetimes/spares.h"

#include <errno.h>
#include <string.h>

#define OWNER_READ_WRITE 0600U

/* An arena whose default limits do not fit `ulimit -v` takes this fraction of what is left. */
#define ADDRESS_SPACE_SHARE 8U
#define SHRUNK_MIN_BYTES (1 * MIB)
#define SHRUNK_MIN_OBJECTS 65535U

static int check_spec(struct core *core, const struct session *session,
                      const struct arena_spec *spec)
{
    const struct arena_kind *kind = kind_for_flags(core, spec->flags);
    uint64_t max_bytes = kind->max_bytes;

    if (spec->flags & ~(uint32_t)ARENA_FLAGS)
        return REFUSE(core, EINVAL, "unknown arena flags 0x%x", spec->flags);
    if (spec->flags & ~(ARENA_PERSISTENT | kind->flag | kind->own_flags))
        return REFUSE(core, EINVAL, "the arena flags 0x%x need HD_ARENA_VALUES", spec->flags);
    if (spec->max_bytes > max_bytes)
        return REFUSE(core, ERANGE,
                      "max_bytes is %" PRIu64 ", but one arena holds at most %" PRIu64
                      " GiB; use several",
                      spec->max_bytes, max_bytes / GIB);
    if (spec->max_objects > ARENA_MAX_OBJECTS)
        return REFUSE(core, ERANGE, "max_objects is %" PRIu64 ", but one arena holds at most %u",
                      spec->max_objects, ARENA_MAX_OBJECTS);
    if (spec->name.bytes) {
        int r = name_check(core, spec->name);
        if (r < 0)
            return r;
        if (text_index_find(&core->arenas->by_name, spec->name))
            return REFUSE(core, EEXIST, "an arena named %s exists already", QUOTED(spec->name));
    }
    return access_check_settings(core, &session->caller, spec->gid, spec->mode);
}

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

/* Sets the identity's limits, `data_bytes` and `slot_capacity`. */
static void choose_sizes(const struct core *core, const struct arena_spec *spec,
                         struct table_identity *identity)
{
    const struct arena_kind *kind = kind_for_flags(core, spec->flags);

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

static struct table_identity make_identity(struct core *core, uint32_t creator,
                                           const struct arena *arena, const struct arena_spec *spec)
{
    struct backing *backing = core->backing;
    struct table_identity identity = {
        .instance_id = core->state->instance_id,
        .arena = arena->reference,
        .member_key = {backing->random(backing), backing->random(backing)},
        .flags = spec->flags,
        .creator = spec->flags & ARENA_PERSISTENT ? 0 : creator,
        .name_length = (uint32_t)spec->name.length,
    };

    choose_sizes(core, spec, &identity);
    if (spec->name.bytes)
        memcpy(identity.name, spec->name.bytes, spec->name.length);
    return identity;
}

static int make_files(struct core *core, struct arena *arena, const struct table_identity *identity)
{
    struct backing *backing = core->backing;

    arena->table_file.bytes = table_bytes(identity->slot_capacity);
    arena->data_file.bytes = identity->data_bytes;
    int r = backing->create(backing, &arena->data_file);
    if (r < 0)
        return core_explain(core, r, &arena->data_file);
    r = backing->create(backing, &arena->table_file);
    if (r == 0)
        r = backing->map(backing, &arena->table_file, arena->table_file.bytes);
    if (r < 0)
        return core_explain(core, r, &arena->table_file);
    return budget_reserve(core, arena, &arena->table_file, 0, backing->system_page_bytes);
}

/* Fills in a table's header, which is all zero but for the counts of slots and lanes. */
static void take_table(struct core *core, struct arena *arena, const struct arena_spec *spec,
                       const struct table_identity *identity, const struct credentials *owner)
{
    struct table *table = arena->table_file.base;

    table->magic = TABLE_MAGIC;
    table->layout_version = LAYOUT_VERSION;
    table->identity = *identity;
    table->identity_checksum = identity_checksum(identity);
    table->uid = owner->uid;
    table->gid = spec->gid == ACCESS_UNCHANGED ? owner->gid : spec->gid;
    table->mode = spec->mode == ACCESS_UNCHANGED ? ARENA_DEFAULT_MODE : spec->mode;
    table->for_document = spec->for_document && (spec->flags & ARENA_UNTIL_EMPTY);
    table->segments[0] = (uint16_t)arena->id;
    table->segment_count = 1;
    arena_bind_table(core, arena);
    must(contents_init(&arena->contents, arena));
}

int arena_build(struct core *core, struct arena *arena, const struct arena_spec *spec,
                uint32_t creator, const struct credentials *owner)
{
    struct table_identity identity = make_identity(core, creator, arena, spec);
    int r = make_files(core, arena, &identity);
    if (r < 0)
        return r;
    take_table(core, arena, spec, &identity, owner);
    return arena->kind->create(core, arena);
}

static void commit(struct core *core, struct session *session, struct arena *arena,
                   uint64_t recycling_key)
{
    uint32_t id = arena->id;

    segment_assign(core, arena, id, 0);
    session_attach(session, arena);
    spares_allow(arena, session, recycling_key);
    session->created_arenas += arena->table->identity.creator != 0;
    journal_u64(core, &core->directory_file, &core->directory->entries[id],
                entry_make(handle_generation(arena->reference), id, 0));
    request_commit_result(core, session, arena->reference);
}

/* The creator has the spare mapped writable, so the new arena must let it write. */
static struct spare *find_spare(struct core *core, struct session *session,
                                const struct arena_spec *spec)
{
    struct table_identity wanted = {.flags = spec->flags};

    if (spec->dead_arena == 0 ||
        (spec->mode != ACCESS_UNCHANGED && (spec->mode & OWNER_READ_WRITE) != OWNER_READ_WRITE))
        return NULL;
    choose_sizes(core, spec, &wanted);
    return spare_find(core, session, spec->dead_arena, spec->recycling_key, &wanted);
}

/* Until the commit, the directory still marks the id as a spare's. */
static bool create_in_spare(struct core *core, struct session *session,
                            const struct arena_spec *spec)
{
    struct spare *spare = find_spare(core, session, spec);
    struct arena *arena = spare ? spare_recycle(core, spare) : NULL;
    if (!arena)
        return false;

    struct table_identity identity = make_identity(core, session->id, arena, spec);
    take_table(core, arena, spec, &identity, &session->caller.credentials);
    slots_take_up_free(arena);
    arena->kind->recover(core, arena);
    commit(core, session, arena, spec->recycling_key);
    return true;
}

static int create_with_next_id(struct core *core, struct session *session,
                               const struct arena_spec *spec)
{
    uint32_t id;
    int r = id_take(core, session->caller.user, &id);
    if (r < 0)
        return r;

    struct arena *arena = arena_life_new(core, id);
    arena->user = session->caller.user;
    persist_u32(&core->state->unsettled_id, id);
    r = arena_build(core, arena, spec, session->id, &session->caller.credentials);
    if (r == 0) {
        commit(core, session, arena, spec->recycling_key);
    } else {
        core->backing->remove(core->backing, &arena->table_file);
        core->backing->remove(core->backing, &arena->data_file);
        segment_discard_doomed(core, id);
        arena_life_free(core, arena);
        id_give(core, id);
    }
    persist_u32(&core->state->unsettled_id, 0);
    return r;
}

int arena_create(struct core *core, struct session *session, const struct arena_spec *spec)
{
    int r = check_spec(core, session, spec);
    if (r < 0 || create_in_spare(core, session, spec))
        return r;
    for (uint32_t attempt = 1;; attempt++) {
        r = create_with_next_id(core, session, spec);
        if (r != -EEXIST || attempt == CREATE_MAX_ATTEMPTS)
            return r;
    }
}

static void transfer_charges(struct arena *arena, struct user *user)
{
    arena->user->used.bytes -= arena->charged_bytes;
    arena->user->used.arenas -= arena->charged_ids;
    arena->user = user;
    user->used.bytes += arena->charged_bytes;
    user->used.arenas += arena->charged_ids;
}

int arena_set_access(struct core *core, struct session *session, struct arena *arena, uint32_t uid,
                     uint32_t gid, uint32_t mode)
{
    struct table *table = arena->table;
    int r = access_check_settings(core, &session->caller,
                                  gid == table->gid ? ACCESS_UNCHANGED : gid, mode);
    if (r < 0)
        return r;

    if (uid != ACCESS_UNCHANGED && uid != table->uid) {
        if (!session->caller.is_admin)
            return REFUSE(core, EACCES,
                          "permission denied: only an administrator may give an arena away");
        journal_u32(core, &arena->table_file, &table->uid, uid);
        transfer_charges(arena, user_of(core, uid));
    }
    if (gid != ACCESS_UNCHANGED)
        journal_u32(core, &arena->table_file, &table->gid, gid);
    if (mode != ACCESS_UNCHANGED)
        journal_u32(core, &arena->table_file, &table->mode, mode);
    request_commit(core, session);
    names_ring_all(core);
    return 0;
}
