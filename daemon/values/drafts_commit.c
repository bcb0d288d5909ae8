/* Turns drafts into one commit. */
#include "daemon/values/commit.h"
#include "daemon/values/drafts.h"
#include "daemon/values/graph.h"

#define COST_OF_ENTRY 4U

/* A commit with more stores than this lists them in the arena, since the journal is short. The
 * simulator's limit is low, so that its small patches do so too. */
#define JOURNALED_MAX_STORES (SLICE_ITEMS < 1024 ? 4U : 1024U)

static uint32_t added_entries(const struct draft *draft)
{
    return (uint32_t)draft->added.count / draft->width;
}

static bool fits_in_place(const struct drafts *drafts, const struct draft *draft)
{
    const uint32_t *cell = token_cell(drafts->arena, draft->container);

    return draft->kept == head_length(*cell) && draft->removed == 0 &&
           draft->kept + added_entries(draft) <= cell_capacity(cell, *cell);
}

/* A container that grows doubles its room, so that the next patches fit in place. */
static uint32_t stand_in_capacity(const struct drafts *drafts, const struct draft *draft)
{
    const uint32_t *cell = token_cell(drafts->arena, draft->container);
    uint32_t capacity = cell_capacity(cell, *cell);
    uint32_t length = draft_length(drafts, draft->container);

    if (length > capacity)
        return max_u32(length, min_u32(capacity * 2, VALUE_MAX_LENGTH));
    return length <= capacity / 4 ? length * 2 : capacity;
}

static int write_stand_in(struct drafts *drafts, struct draft *draft)
{
    uint32_t container = draft->container;

    if (draft->stand_in == 0) {
        uint32_t head = head_make(type_of(drafts->arena, container), 0, true);
        int r = container_make(drafts->core, drafts->arena, head, stand_in_capacity(drafts, draft),
                               drafts->pending, &draft->stand_in);
        if (r != 0)
            return r;
        drafts_anchor(drafts, draft->stand_in);
    }
    for (uint32_t end = draft_positions(drafts, container); draft->written < end;
         draft->written++) {
        if ((drafts->cost += COST_OF_ENTRY) > SLICE_ITEMS)
            return CORE_AGAIN;
        uint32_t value = draft_value(drafts, container, draft->written);
        uint32_t key = draft->width == 2 ? draft_key(drafts, container, draft->written) : 0;
        if (value != NO_TOKEN)
            container_push(drafts->core, drafts->arena, draft->stand_in, key, value);
    }
    return 0;
}

static int prepare(struct drafts *drafts)
{
    if (drafts->rounds_begun == 0)
        drafts->rounds_begun = values_of(drafts->arena)->rounds_begun + 1;
    for (; drafts->prepared < drafts->all.count; drafts->prepared++) {
        struct draft *draft = drafts->all.items[drafts->prepared];
        if (fits_in_place(drafts, draft)) {
            drafts->stores += draft->replaced.count + added_entries(draft) + 1;
            continue;
        }
        int r = write_stand_in(drafts, draft);
        if (r != 0)
            return r;
        drafts->stores += 2;
    }
    return 0;
}

static void journal_in_place(struct drafts *drafts, const struct draft *draft)
{
    uint32_t index = token_index(draft->container);

    MAP_FOR_EACH (entry, &draft->replaced)
        commit_token(drafts->core, drafts->arena, index, (uint32_t)entry->key * draft->width - 1,
                     (uint32_t)entry->number);
    if (draft->added.count > 0)
        commit_entries(drafts->core, drafts->arena, index, draft->added.items,
                       added_entries(draft));
}

/* Each cell takes its references along. The stand-in ends up with the old one, as garbage. */
static void journal_swap(struct drafts *drafts, const struct draft *draft)
{
    struct arena *arena = drafts->arena;
    uint32_t index = token_index(draft->container);
    uint32_t other = token_index(draft->stand_in);

    commit_cell(drafts->core, arena, index, word_location(arena->words[other]));
    commit_cell(drafts->core, arena, other, word_location(arena->words[index]));
    if (values_of(arena)->cycles == CYCLES_IMPOSSIBLE)
        values_of(arena)->cycles = CYCLES_POSSIBLE;
}

/* A swap must not hide a cell from a marking that is under way. If that began before the stand-ins
 * were written, their children were shaded as they were linked, and only those that the old cells
 * have besides are left. Otherwise both of each pair are visited afresh. */
static void keep_marking_whole(struct drafts *drafts)
{
    struct values *values = values_of(drafts->arena);

    if (values->cycles != CYCLES_MARKING)
        return;
    for (size_t i = 0; i < drafts->dropped.count; i++)
        value_shade(values, drafts->dropped.items[i]);
    for (size_t i = 0; values->rounds_begun >= drafts->rounds_begun && i < drafts->all.count; i++) {
        const struct draft *draft = drafts->all.items[i];
        if (draft->stand_in != 0) {
            value_shade_again(values, draft->container);
            value_shade_again(values, draft->stand_in);
        }
    }
}

int drafts_journal(struct drafts *drafts)
{
    struct core *core = drafts->core;
    struct arena *arena = drafts->arena;

    int r = prepare(drafts);
    bool is_listed = drafts->stores > JOURNALED_MAX_STORES;
    if (r == 0 && is_listed)
        r = cell_take(core, arena, drafts->stores * sizeof(struct journal_entry) / CELL_UNIT_BYTES,
                      drafts->pending);
    if (r != 0 || drafts->all.count == 0)
        return r;

    keep_marking_whole(drafts);
    commit_begin(core, arena);
    if (is_listed)
        journal_begin_list(core, values_of(arena)->cells + drafts->pending->start);
    for (size_t i = 0; i < drafts->all.count; i++) {
        if (drafts->all.items[i]->stand_in != 0)
            journal_swap(drafts, drafts->all.items[i]);
        else
            journal_in_place(drafts, drafts->all.items[i]);
    }
    if (is_listed)
        journal_end_list(core, &arena->data_file);
    commit_end(core, arena);
    return 0;
}
