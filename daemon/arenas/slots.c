#include "daemon/arenas/slots.h"

#include "daemon/arenas/budget.h"

#include <errno.h>

#define SLOTS_FIRST_STEP 512U
#define SLOTS_MAX_STEP 4096U

int id_take(struct core *core, const struct user *user, uint32_t *id)
{
    int r = user_check_quota(core, user, "arenas", user->used.arenas, user->limit.arenas);

    /* Spares have ids too. */
    core->short_of_memory |= r < 0 || core->arenas->idle_count == 0;
    if (r < 0)
        return r;
    if (core->arenas->idle_count == 0)
        return REFUSE(core, ENOSPC,
                      "all arena ids are in use or retired; destroy an arena to free one");
    *id = core->arenas->idle_ids[core->arenas->idle_first];
    core->arenas->idle_first = (core->arenas->idle_first + 1) % SEGMENT_IDS;
    core->arenas->idle_count--;
    persist_u32(&core->state->last_id, *id);
    return 0;
}

void id_give(struct core *core, uint32_t id)
{
    core->arenas->idle_ids[(core->arenas->idle_first + core->arenas->idle_count++) % SEGMENT_IDS] =
        (uint16_t)id;
}

void segment_assign(struct core *core, struct arena *arena, uint32_t id, uint32_t number)
{
    struct segment *segment = &core->arenas->segments[id];

    /* The arena's reference uses the floor as its generation. So the id's next user must start
     * above the floor, even if this arena never issues a handle. */
    segment->top_generation =
        max_u32(segment->top_generation, entry_floor(directory_entry(core->directory, id)) + 1);
    segment->arena = arena;
    segment->first_index = number * SEGMENT_SLOTS;
    arena->charged_ids++;
    arena->user->used.arenas++;
}

void segment_discard_doomed(struct core *core, uint32_t id)
{
    core->backing->discard(core->backing, &core->state_file, doomed_offset(id),
                           DOOMED_STRIDE_BYTES);
}

void segment_release(struct core *core, uint32_t id, uint32_t floor)
{
    segment_discard_doomed(core, id);
    persist_u64(&core->directory->entries[id], entry_make(floor, 0, 0));
    core->arenas->segments[id] = (struct segment){0};
    if (floor != GENERATION_RETIRED)
        id_give(core, id);
}

static int segment_add(struct core *core, struct arena *arena)
{
    struct table *table = arena->table;
    uint32_t number = table->segment_count;
    uint32_t id;

    if (number == table->identity.slot_capacity / SEGMENT_SLOTS)
        return REFUSE(core, ENOSPC, "%s has used up the generations of its slots; create a new one",
                      LABEL(arena));
    int r = id_take(core, arena->user, &id);
    if (r < 0)
        return r;
    r = budget_extend(core, arena, &arena->table_file, offsetof(struct table, segments),
                      number * sizeof(uint16_t), (number + 1) * sizeof(uint16_t));
    if (r < 0) {
        id_give(core, id);
        return r;
    }

    /* Recovery drops a last segment that the directory does not confirm. */
    uint64_t *entry = &core->directory->entries[id];
    table->segments[number] = (uint16_t)id;
    persist_u32(&table->segment_count, number + 1);
    persist_u64(entry, entry_make(entry_floor(*entry), arena->id, number));
    segment_assign(core, arena, id, number);
    return 0;
}

struct slot_array {
    uint64_t offset;
    uint64_t slot_bytes;
};

static struct slot_array slot_array(const struct arena *arena, size_t which)
{
    uint32_t capacity = arena->table->identity.slot_capacity;
    bool has_metas = arena->kind->has_metas;
    const struct slot_array arrays[] = {
        {offsetof(struct table, words), sizeof(uint64_t)},
        {table_metas_offset(capacity), has_metas ? sizeof(uint64_t) : 0},
        {table_tags_offset(capacity), has_metas ? sizeof(uint32_t) : 0},
    };
    return arrays[which];
}

uint64_t slots_bytes(const struct core *core, const struct arena *arena)
{
    const struct backing *backing = core->backing;
    uint64_t bytes = 0;

    for (size_t i = 0; i < COUNT_OF(arena->slots_reserved); i++)
        bytes +=
            whole_system_pages(backing, arena->slots_reserved[i] * slot_array(arena, i).slot_bytes);
    return bytes;
}

static int reserve_arrays(struct core *core, struct arena *arena, uint32_t slots)
{
    for (size_t i = 0; i < COUNT_OF(arena->slots_reserved); i++) {
        struct slot_array array = slot_array(arena, i);
        uint32_t *reserved = &arena->slots_reserved[i];
        int r = budget_extend(core, arena, &arena->table_file, array.offset,
                              *reserved * array.slot_bytes, slots * array.slot_bytes);
        if (r < 0)
            return r;
        *reserved = max_u32(*reserved, slots);
    }
    return arena->kind->add_slots ? arena->kind->add_slots(core, arena, slots) : 0;
}

int slots_grow(struct core *core, struct arena *arena, uint32_t wanted)
{
    struct bitset *free_slots = &arena->contents.free_slots;

    while (free_slots->count < wanted) {
        uint32_t old = arena->slot_count;
        uint32_t count = old + min_u32(max_u32(old, SLOTS_FIRST_STEP), SLOTS_MAX_STEP);
        int r = old == arena->table->segment_count * SEGMENT_SLOTS ? segment_add(core, arena) : 0;
        if (r == 0)
            r = reserve_arrays(core, arena, count);
        if (r < 0)
            return r;

        must(bitset_extend(free_slots, count));
        persist_u32(&arena->table->slot_count, count);
        arena->slot_count = count;
        for (uint32_t index = old; index < count; index++)
            if (index % SEGMENT_SLOTS != SLOT_OF_ARENA)
                bitset_add(free_slots, index);
    }
    return 0;
}

void slots_take_up_free(struct arena *arena)
{
    arena->slot_count = arena->table->slot_count;
    for (size_t i = 0; i < COUNT_OF(arena->slots_reserved); i++)
        arena->slots_reserved[i] = arena->slot_count;
    must(bitset_extend(&arena->contents.free_slots, arena->slot_count));
    for (uint32_t index = 0; index < arena->slot_count; index++)
        bitset_add(&arena->contents.free_slots, index);
}

int slot_find(struct core *core, const struct arena *arena, uint64_t handle, uint32_t *index)
{
    if (slot_is_live(core, arena, handle, index))
        return 0;
    return REFUSE(core, ESTALE, "handle " HANDLE_FORMAT " is stale: it was freed, or never issued",
                  handle);
}

uint32_t segments_confirmed(const struct core *core, const struct arena *arena)
{
    uint32_t number = 0;
    for (; number < arena->table->segment_count; number++) {
        uint64_t entry = directory_entry(core->directory, arena->table->segments[number]);
        if (entry_arena_id(entry) != arena->id || entry_segment_number(entry) != number ||
            entry_floor(entry) - 1 >= GENERATION_RETIRED - 1)
            break;
    }
    return number;
}

uint32_t slots_confirmed(const struct core *core, const struct arena *arena)
{
    return min_u32(arena->table->slot_count, segments_confirmed(core, arena) * SEGMENT_SLOTS);
}
