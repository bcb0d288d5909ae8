/* The directory: one file per instance, which every client maps read-only. It says which arena has
 * which segment id, so a client can tell that a handle is dead without asking. */
#pragma once

#include "shm/handle.h"
#include "shm/shared.h"
#include "shm/siphash.h"
#include "shm/support/text.h"

#define DIRECTORY_MAGIC 0x31726964646e6168U /* "handdir1" */
#define NAME_BELLS 256U

struct directory {
    uint64_t magic;
    uint32_t layout_version;
    uint32_t reserved;
    uint64_t instance_id;
    uint64_t arenas_ended; /* when it changes, a client looks for mappings to retire */
    uint8_t padding[2016];
    uint32_t name_bells[NAME_BELLS]; /* futexes, rung when a name with that hash is bound */
    uint8_t spare[1024];
    uint64_t entries[SEGMENT_IDS];
};
_Static_assert(offsetof(struct directory, entries) == PAGE_BYTES, "the layout is fixed");

/* An entry is [floor:32 | arena id:16 | segment number:16]. Every handle that was issued under an
 * earlier use of the id has a generation below the floor. Arena id 0: the id is not in use. The
 * floor is stored less one, so that a zeroed entry starts at generation 1. */
static inline uint64_t entry_make(uint32_t floor, uint32_t arena_id, uint32_t segment_number)
{
    return handle_make(floor - 1, arena_id, segment_number);
}

/* An id that is not in use, but whose last arena's files are kept for another; see
 * daemon/lifetimes/spares.h. */
static inline uint64_t entry_make_spare(uint32_t floor)
{
    return entry_make(floor, 0, 1);
}

static inline bool entry_is_spare(uint64_t entry)
{
    return (uint32_t)entry == (uint32_t)entry_make_spare(1);
}

static inline uint32_t entry_floor(uint64_t entry)
{
    return handle_generation(entry) + 1;
}

static inline uint32_t entry_arena_id(uint64_t entry)
{
    return handle_id(entry);
}

static inline uint32_t entry_segment_number(uint64_t entry)
{
    return handle_slot(entry);
}

/* Acquire: pairs with the release in the daemon's persist_u64(). */
static inline uint64_t directory_entry(const struct directory *directory, uint32_t id)
{
    return LOAD_ACQUIRE(directory->entries[id]);
}

/* The reference of the arena whose first segment has this id, or 0. */
static inline uint64_t directory_arena(const struct directory *directory, uint32_t id)
{
    uint64_t entry = directory_entry(directory, id);
    if (id == 0 || entry_arena_id(entry) != id)
        return 0;
    return handle_make(entry_floor(entry), id, SLOT_OF_ARENA);
}

static inline uint32_t name_bell_of(const struct directory *directory, struct text name)
{
    const uint64_t key[2] = {directory->instance_id, 0};
    return (uint32_t)(siphash(key, name.bytes, name.length) % NAME_BELLS);
}
