/* An arena's table file. Only the daemon writes it; clients map it read-only.
 *
 * The file is sparse, and reading a hole allocates a page or faults. Each array is backed up to a
 * count in the header, which rises only after the memory is reserved and never falls. A value
 * arena's table, like its data, ends where its use ends, and grows within its mappings: a client
 * that touches all of a mapping can allocate nothing past the end of the file. */
#pragma once

#include "shm/limits.h"
#include "shm/slot.h"

#define TABLE_MAGIC 0x316c6274646e6168U /* "handtbl1" */
#define TABLE_MAX_SEGMENTS 16384U

/* The values of the public HD_ARENA_* flags. */
enum arena_flag {
    ARENA_PERSISTENT = 0x1,
    ARENA_VALUES = 0x2,
    ARENA_UNTIL_EMPTY = 0x4,
    ARENA_COLLECT_ALWAYS = 0x8,
    ARENA_FLAGS = 0xf,
};

/* Marking is complete, and what it did not reach is being freed. This says where that is listed. */
enum sweep {
    SWEEP_NONE,
    SWEEP_UNMARKED, /* state version 1 only: by mark bits, in the place of a byte arena's metas */
    SWEEP_DOOMED,   /* by the state file's bitmaps */
};

/* Written once, before the arena is published. */
struct table_identity {
    uint64_t instance_id;
    uint64_t arena;
    uint64_t max_bytes;
    uint64_t max_objects;
    uint64_t data_bytes;
    uint64_t member_key[2]; /* for the indexes of large objects */
    uint32_t slot_capacity; /* whole segments */
    uint32_t flags;
    uint32_t creator;
    uint32_t name_length;
    char name[NAME_MAX_BYTES + 1];
};

/* A stock's claim on one cursor; see stock.h. */
struct lane_record {
    uint32_t session; /* 0: not in use */
    uint32_t owned;
    uint64_t key;
};

struct type_record {
    char name[TYPE_MAX_BYTES + 1];
};

struct table {
    uint64_t magic;
    uint32_t layout_version;
    uint32_t reserved;
    struct table_identity identity;
    uint64_t identity_checksum;

    uint32_t destroyed;
    uint32_t uid, gid, mode;
    uint32_t segment_count;
    uint32_t slot_count;
    uint32_t type_count;
    uint32_t lane_count;

    /* Value arenas; see holds.h for the first two. */
    uint32_t epoch;
    uint32_t collecting;
    uint32_t sweeping; /* enum sweep */

    uint32_t top_pages;    /* no object or cell has ever been above this; see lookup.h */
    uint32_t was_opened;   /* some client has asked for it, by name or to map it */
    uint32_t for_document; /* it was made to publish into */
    uint32_t was_used;     /* a tree was completed here, or a name bound */
    uint8_t spare[604];

    /* Value arenas: rises before and after each change, so it is odd during one. It lies apart from
     * the fields that every guard reads. */
    uint64_t changes;

    uint64_t attached[SESSION_IDS / 64]; /* the clients whose pins count here */
    uint16_t segments[TABLE_MAX_SEGMENTS];
    uint8_t padding[29696];
    struct type_record types[ARENA_MAX_TYPES + 1]; /* type number n is at n - 1 */
    struct lane_record lanes[ARENA_MAX_LANES];
    uint8_t slots_padding[65536];

    /* Indexed by segment number * SEGMENT_SLOTS + slot. After `slot_capacity` words come as many
     * metas and tags, except in a value arena. */
    uint64_t words[];
};
_Static_assert(offsetof(struct table, attached) == 1024, "the layout is fixed");
_Static_assert(offsetof(struct table, types) == 64 * KIB, "the layout is fixed");
_Static_assert(sizeof(struct table) == 512 * KIB, "the layout is fixed");

static inline uint64_t table_metas_offset(uint32_t slot_capacity)
{
    return sizeof(struct table) + (uint64_t)slot_capacity * 8;
}

static inline uint64_t table_tags_offset(uint32_t slot_capacity)
{
    return sizeof(struct table) + (uint64_t)slot_capacity * 16;
}

static inline uint64_t table_bytes(uint32_t slot_capacity)
{
    return sizeof(struct table) + (uint64_t)slot_capacity * 20;
}

static inline uint64_t table_handle(const struct table *table, uint32_t index, uint32_t generation)
{
    return handle_make(generation, table->segments[index / SEGMENT_SLOTS], index % SEGMENT_SLOTS);
}
