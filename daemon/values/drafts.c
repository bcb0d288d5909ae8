#include "daemon/values/drafts.h"

#include "daemon/values/graph.h"

#include <string.h>

#define MOVED_TOKENS_PER_COST 64U

static struct draft *find_draft(const struct drafts *drafts, uint32_t container)
{
    return drafts->all.count > 0 ? map_get(&drafts->by_index, token_index(container) + 1) : NULL;
}

static struct draft *open_draft(struct drafts *drafts, uint32_t container)
{
    struct map_entry *entry = must_put(&drafts->by_index, token_index(container) + 1);

    if (!entry->pointer) {
        uint32_t head = *token_cell(drafts->arena, container);
        struct draft *draft = entry->pointer = must_calloc(sizeof(*draft));
        draft->container = container;
        draft->width = head_entry_tokens(head);
        draft->kept = head_length(head);
        must(VECTOR_PUSH(&drafts->all, draft));
    }
    return entry->pointer;
}

uint32_t draft_positions(const struct drafts *drafts, uint32_t container)
{
    const struct draft *draft = find_draft(drafts, container);

    if (!draft)
        return head_length(*token_cell(drafts->arena, container));
    return draft->kept + (uint32_t)draft->added.count / draft->width;
}

uint32_t draft_length(const struct drafts *drafts, uint32_t container)
{
    const struct draft *draft = find_draft(drafts, container);
    return draft_positions(drafts, container) - (draft ? draft->removed : 0);
}

static uint32_t *added_value(const struct draft *draft, uint32_t position)
{
    return &draft->added.items[(size_t)(position - draft->kept + 1) * draft->width - 1];
}

uint32_t draft_value(const struct drafts *drafts, uint32_t container, uint32_t position)
{
    const struct draft *draft = find_draft(drafts, container);
    const uint32_t *cell = token_cell(drafts->arena, container);

    if (draft && position >= draft->kept)
        return *added_value(draft, position);
    const struct map_entry *replaced = draft ? map_find(&draft->replaced, position + 1) : NULL;
    return replaced ? (uint32_t)replaced->number
                    : cell[(size_t)(position + 1) * head_entry_tokens(*cell)];
}

uint32_t draft_key(const struct drafts *drafts, uint32_t object, uint32_t position)
{
    const struct draft *draft = find_draft(drafts, object);

    if (draft && position >= draft->kept)
        return added_value(draft, position)[-1];
    return token_cell(drafts->arena, object)[1 + (size_t)position * 2];
}

/* Keys are interned, so one that is not has not been added. */
static uint32_t find_added(const struct drafts *drafts, const struct draft *draft, struct text key)
{
    if (!draft || draft->added.count == 0)
        return MEMBER_ABSENT;

    uint32_t hash = intern_hash(&values_of(drafts->arena)->intern, CELL_STRING, key);
    uint32_t index = intern_find(drafts->arena, CELL_STRING, key, hash);
    const struct map_entry *entry = map_find(&draft->added_keys, token_make(CELL_STRING, index));
    return entry ? (uint32_t)entry->number : MEMBER_ABSENT;
}

uint32_t draft_find(const struct drafts *drafts, uint32_t object, struct text key)
{
    const struct draft *draft = find_draft(drafts, object);
    uint32_t position = find_added(drafts, draft, key);

    if (position == MEMBER_ABSENT)
        position = member_find(drafts->arena, token_index(object), key);
    if (draft && position != MEMBER_ABSENT && draft_value(drafts, object, position) == NO_TOKEN)
        return MEMBER_ABSENT;
    return position;
}

void draft_replace(struct drafts *drafts, uint32_t container, uint32_t position, uint32_t value)
{
    uint32_t old = draft_value(drafts, container, position);
    if (old == value)
        return;

    struct draft *draft = open_draft(drafts, container);
    must(VECTOR_PUSH(&drafts->dropped, old));
    if (position >= draft->kept)
        *added_value(draft, position) = value;
    else
        must_put(&draft->replaced, position + 1)->number = value;
}

/* Moves an array's elements from this position on among the added ones, where they can shift.
 * Returns the place of that position, after which one more element fits. */
static uint32_t *loosen(struct drafts *drafts, struct draft *draft, uint32_t position)
{
    uint32_t count = draft->kept - min_u32(position, draft->kept);

    must(VECTOR_RESERVE(&draft->added, (size_t)count + 1));
    if (count > 0) {
        uint32_t *items = draft->added.items;
        memmove(items + count, items, draft->added.count * sizeof(*items));
        memcpy(items, token_cell(drafts->arena, draft->container) + 1 + position,
               count * sizeof(*items));
        MAP_FOR_EACH (entry, &draft->replaced)
            if (entry->key > position && entry->key <= draft->kept)
                items[entry->key - 1 - position] = (uint32_t)entry->number;
        draft->added.count += count;
        draft->kept = position;
        drafts->cost += (uint32_t)draft->replaced.count;
    }
    drafts->cost += (uint32_t)draft->added.count / MOVED_TOKENS_PER_COST;
    return added_value(draft, position);
}

static size_t bytes_from(const struct draft *draft, const uint32_t *place)
{
    return (size_t)(draft->added.items + draft->added.count - place) * sizeof(*place);
}

void draft_remove(struct drafts *drafts, uint32_t container, uint32_t position)
{
    struct draft *draft = open_draft(drafts, container);

    if (draft->width == 2) {
        must(VECTOR_PUSH(&drafts->dropped, draft_key(drafts, container, position)));
        draft_replace(drafts, container, position, NO_TOKEN);
        draft->removed++;
        return;
    }
    uint32_t *place = loosen(drafts, draft, position);
    must(VECTOR_PUSH(&drafts->dropped, *place));
    memmove(place, place + 1, bytes_from(draft, place + 1));
    draft->added.count--;
}

int draft_insert(struct drafts *drafts, uint32_t array, uint32_t position, uint32_t value)
{
    int r = container_check_length(drafts->core, draft_length(drafts, array) + 1);
    if (r < 0)
        return r;

    struct draft *draft = open_draft(drafts, array);
    uint32_t *place = loosen(drafts, draft, position);
    memmove(place + 1, place, bytes_from(draft, place));
    *place = value;
    draft->added.count++;
    return 0;
}

int draft_add_member(struct drafts *drafts, uint32_t object, uint32_t key, uint32_t value)
{
    int r = container_check_length(drafts->core, draft_length(drafts, object) + 1);
    if (r < 0)
        return r;

    struct draft *draft = open_draft(drafts, object);
    must_put(&draft->added_keys, key)->number = draft_positions(drafts, object);
    must(VECTOR_PUSH(&draft->added, key) && VECTOR_PUSH(&draft->added, value));
    return 0;
}

void drafts_anchor(struct drafts *drafts, uint32_t token)
{
    uint64_t handle = slot_handle(drafts->arena, token_index(token));

    value_anchor(drafts->core, drafts->arena, handle);
    must(VECTOR_PUSH(&drafts->anchored, handle));
}

void drafts_discard(struct drafts *drafts)
{
    for (size_t i = 0; i < drafts->all.count; i++) {
        struct draft *draft = drafts->all.items[i];
        map_free(&draft->replaced);
        map_free(&draft->added_keys);
        VECTOR_FREE(&draft->added);
        free(draft);
    }
    map_free(&drafts->by_index);
    VECTOR_FREE(&drafts->all);
    VECTOR_FREE(&drafts->dropped);
}

void drafts_end(struct drafts *drafts)
{
    for (size_t i = 0; drafts->arena && i < drafts->anchored.count; i++)
        value_unanchor(drafts->core, drafts->arena, drafts->anchored.items[i]);
    VECTOR_FREE(&drafts->anchored);
    drafts_discard(drafts);
}
