/* Segment ids, and the slots that they give an arena. */
#pragma once

#include "daemon/arenas/arena.h"
#include "daemon/store/persist.h"

int id_take(struct core *core, const struct user *user, uint32_t *id);
void id_give(struct core *core, uint32_t id);

/* Records, in private memory, that the id is the arena's segment of this number. */
void segment_assign(struct core *core, struct arena *arena, uint32_t id, uint32_t number);

/* Takes the id from its arena. Its next handles will start at generation `floor`; with
 * GENERATION_RETIRED it is never used again. */
void segment_release(struct core *core, uint32_t id, uint32_t floor);

/* Gives back the id's bitmap in the state file, which its next user must find empty. */
void segment_discard_doomed(struct core *core, uint32_t id);

/* How many of the table's segments the directory confirms. A crash can leave more listed. */
uint32_t segments_confirmed(const struct core *core, const struct arena *arena);
uint32_t slots_confirmed(const struct core *core, const struct arena *arena);

/* The shared bytes that the slot arrays take. */
uint64_t slots_bytes(const struct core *core, const struct arena *arena);

/* For a wiped table whose slots are all backed and free, and lie below SLOT_OF_ARENA. */
void slots_take_up_free(struct arena *arena);

int slots_grow(struct core *core, struct arena *arena, uint32_t wanted);

/* Makes sure that `count` slots can be taken, within the arena's limit on objects. */
static inline int slots_ensure(struct core *core, struct arena *arena, uint32_t count)
{
    int r = arena_check_room(core, arena, count, 0);
    return r < 0 || arena->contents.free_slots.count >= count ? r : slots_grow(core, arena, count);
}

/* Call before storing or journaling a slot's word, meta or tag. The functions below do. */
static inline void slot_before_change(const struct arena *arena, uint32_t index)
{
    for (struct slot_observer *each = arena->observers; UNLIKELY(each != NULL); each = each->next)
        each->before_change(each, index);
}

/* The generation of the next handle of a free slot, in a segment with this floor. */
static inline uint32_t generation_of_next(uint64_t word, uint32_t floor)
{
    return word_generation(word) != 0 ? word_generation(word) : floor;
}

/* Takes a slot, and gives the handle that it will have. */
static inline uint64_t slot_take(struct core *core, struct arena *arena, uint32_t *index)
{
    *index = bitset_take_lowest(&arena->contents.free_slots);
    slot_before_change(arena, *index);
    uint32_t id = arena->table->segments[*index / SEGMENT_SLOTS];
    uint32_t floor = entry_floor(core->directory->entries[id]);

    return handle_make(generation_of_next(arena->words[*index], floor), id, *index % SEGMENT_SLOTS);
}

/* Slots that lie close together, and so in one segment. */
struct slot_run {
    uint64_t mask; /* bit n stands for the slot at `first_index` + n */
    uint32_t first_index;
    uint32_t id, floor; /* of the segment */
};

/* Takes at least one slot, and at most `wanted`. */
static inline struct slot_run slots_take_run(struct core *core, struct arena *arena,
                                             uint32_t wanted)
{
    uint32_t word;
    uint64_t mask = bitset_take_word(&arena->contents.free_slots, wanted, &word);
    uint32_t id = arena->table->segments[word * 64 / SEGMENT_SLOTS];

    for (uint64_t left = mask; UNLIKELY(arena->observers != NULL) && left != 0; left &= left - 1)
        slot_before_change(arena, word * 64 + lowest_bit(left));
    return (struct slot_run){mask, word * 64, id, entry_floor(core->directory->entries[id])};
}

/* Where a handle of this arena points, live or not. False: beyond the slots. */
static inline bool slot_index(const struct core *core, const struct arena *arena, uint64_t handle,
                              uint32_t *index)
{
    *index = core->arenas->segments[handle_id(handle)].first_index + handle_slot(handle);
    return *index < arena->slot_count;
}

static inline bool slot_is_live(const struct core *core, const struct arena *arena, uint64_t handle,
                                uint32_t *index)
{
    return slot_index(core, arena, handle, index) && word_matches(arena->words[*index], handle);
}

/* The same, as an error. */
int slot_find(struct core *core, const struct arena *arena, uint64_t handle, uint32_t *index);

static inline uint64_t slot_handle(const struct arena *arena, uint32_t index)
{
    return table_handle(arena->table, index, word_generation(arena->words[index]));
}

/* The commit point of a free. */
static inline void slot_revoke(struct core *core, struct arena *arena, uint32_t index,
                               uint64_t handle)
{
    struct segment *segment = &core->arenas->segments[handle_id(handle)];
    slot_before_change(arena, index);
    persist_u64(&arena->words[index], word_revoked(arena->words[index]));
    segment->top_generation = max_u32(segment->top_generation, handle_generation(handle) + 1);
}

/* Makes a revoked slot free, unless its generation is used up. */
static inline void slot_give(struct arena *arena, uint32_t index)
{
    uint32_t generation = word_generation(arena->words[index]);
    slot_before_change(arena, index);
    persist_u64(&arena->words[index], word_free(generation));
    if (LIKELY(generation != GENERATION_RETIRED))
        bitset_add(&arena->contents.free_slots, index);
}
