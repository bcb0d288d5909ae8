#include "daemon/lifetimes/ties.h"

struct tie *tie_of(struct session *session, uint32_t arena_id)
{
    struct map_entry *entry = must_put(&session->ties, arena_id);

    if (!entry->pointer)
        entry->pointer = must_calloc(sizeof(struct tie));
    return entry->pointer;
}

static void tie_free(struct tie *tie)
{
    if (tie)
        map_free(&tie->groups);
    free(tie);
}

void tie_drop(struct session *session, uint32_t arena_id)
{
    tie_free(map_get(&session->ties, arena_id));
    map_remove(&session->ties, arena_id);
}

void ties_free(struct session *session)
{
    MAP_FOR_EACH (entry, &session->ties)
        tie_free(entry->pointer);
    map_free(&session->ties);
}

static uint64_t group_key(uint32_t index, enum tie_reason reason)
{
    return (uint64_t)(index / 64) * TIE_REASONS + reason + 1;
}

void tie_set(struct tie *tie, uint32_t index, enum tie_reason reason, bool is_tied)
{
    struct map_entry *group = must_put(&tie->groups, group_key(index, reason));

    tie->count += (uint64_t)is_tied - ((group->number & bit_mask(index)) != 0);
    group->number = is_tied ? group->number | bit_mask(index) : group->number & ~bit_mask(index);
    if (group->number == 0)
        map_remove(&tie->groups, group->key);
}

bool tie_has(const struct tie *tie, uint32_t index, enum tie_reason reason)
{
    const struct map_entry *group = map_find(&tie->groups, group_key(index, reason));
    return group && (group->number & bit_mask(index));
}

uint64_t tie_next_slots(struct tie *tie, uint32_t *first_index)
{
    if (tie->groups.count == 0)
        return 0;
    const struct map_entry *group = map_from(&tie->groups, tie->position);
    if (!group)
        group = map_from(&tie->groups, 0);
    tie->position = map_position(&tie->groups, group);
    *first_index = (uint32_t)((group->key - 1) / TIE_REASONS * 64);
    return group->number;
}
