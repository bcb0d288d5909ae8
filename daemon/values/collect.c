#include "daemon/values/collect.h"

#include "daemon/lifetimes/destroy.h"
#include "daemon/values/build.h"
#include "daemon/values/doomed.h"
#include "daemon/values/graph.h"

#include <string.h>

#define MARK_MIN_BYTES (256 * KIB)
#define COST_OF_KILL 4U

/* A scan is worth its price after a few thousand values, or a few MiB. */
#define COST_PER_SCAN_WEIGHT 32U

/* A slice that ends its phase has had less than a slice's work to do. */
#define COST_OF_LAST_SLICE (SLICE_ITEMS / 4)

void values_roots_changed(struct core *core, struct arena *arena)
{
    values_of(arena)->next_round = NEXT_ROUND_SOON;
    if (values_of(arena)->phase == ROUND_IDLE)
        reclaim_later(core, arena);
}

void values_want_round(struct core *core, struct arena *arena)
{
    if (values_of(arena)->next_round != NEXT_ROUND_SOON)
        values_roots_changed(core, arena);
}

static void want_polling(struct values *values)
{
    if (values->next_round == NEXT_ROUND_NONE)
        values->next_round = NEXT_ROUND_POLL;
}

uint64_t values_collect(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);

    /* The second round releases what the first retires. */
    values->full_round = values->rounds_begun + 1;
    values->last_wanted_round = values->full_round + 1;
    reclaim_later(core, arena);
    reclaim_now(core);
    return values->last_wanted_round;
}

bool values_has_collected(const struct arena *arena, uint64_t ticket)
{
    return values_of(arena)->rounds_finished >= ticket;
}

int values_collect_first(struct core *core, struct session *session, struct arena *arena)
{
    if (LIKELY(!(arena->table->identity.flags & ARENA_COLLECT_ALWAYS)))
        return 0;

    struct build *build = build_of(session);
    if (build->collection_ticket == 0)
        build->collection_ticket = values_collect(core, arena);
    return values_has_collected(arena, build->collection_ticket) ? 0 : CORE_AGAIN;
}

static uint32_t root_key(uint32_t index, enum hold_region region)
{
    return index * HOLD_REGIONS + region;
}

static void add_root(struct values *values, uint32_t index, enum hold_region region)
{
    must(sparse_set_add(&values->roots, root_key(index, region)));
    value_shade(values, token_make(CELL_ARRAY, index));
}

int values_root(struct core *core, struct arena *arena, uint64_t handle)
{
    uint32_t index;
    int r = arena_check_holds_values(core, arena);

    if (r == 0)
        r = value_find(core, arena, handle, &index);
    if (r == 0 && arena->table->collecting)
        add_root(values_of(arena), index, HOLD_PINS);
    return r;
}

static void begin_marking(struct values *values)
{
    values->cycles = CYCLES_MARKING;
    values->cursor = 0;
    memset(values->marks, 0, values->arena->slot_count / 8);
    MAP_FOR_EACH (anchor, &values->anchors)
        value_shade(values, token_make(CELL_ARRAY, (uint32_t)anchor->key - 1));
}

/* Makes the last round's survivors candidates again. It appends the shorter list to the longer,
 * since millions of values may be retained. */
static void renominate_survivors(struct values *values)
{
    u32_vector shorter = values->survivors;

    if (shorter.count > values->candidates.count) {
        shorter = values->candidates;
        values->candidates = values->survivors;
    }
    values->survivors = (u32_vector){0};
    for (size_t i = 0; i < shorter.count; i++)
        must(VECTOR_PUSH(&values->candidates, shorter.items[i]));
    VECTOR_FREE(&shorter);
}

bool values_begin_scan(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);
    struct table *table = arena->table;

    if (values->phase != ROUND_IDLE || (arena->destroyed && arena->life->ending != ENDING_HELD))
        return false;
    values->phase = ROUND_SCANNING;
    values->next_round = NEXT_ROUND_NONE;
    values->is_still_held = false;
    if (arena->destroyed)
        return true;

    values->is_full_round = ++values->rounds_begun <= values->full_round;
    spares_expire(core, arena);
    values->oldest_guard = table->epoch + 1;
    persist_u32(&table->epoch, values->oldest_guard);
    renominate_survivors(values);

    /* A sweep looks at every slot, however few are still in use. */
    uint64_t min_bytes = max_u64(MARK_MIN_BYTES, arena->slot_count);
    bool is_due = values->bytes_since_mark >= max_u64(values->bytes_at_mark, min_bytes);
    if (values->cycles != CYCLES_IMPOSSIBLE && (values->is_full_round || is_due))
        begin_marking(values);
    if (values->cycles == CYCLES_MARKING || values->candidates.count > 0 ||
        (table->identity.flags & ARENA_UNTIL_EMPTY))
        persist_u32(&table->collecting, 1);
    return true;
}

void values_note_hold(struct core *core, struct arena *arena, uint64_t hold,
                      enum hold_region region)
{
    struct values *values = values_of(arena);
    uint32_t index;

    if (values->phase != ROUND_SCANNING)
        return;
    if (arena->destroyed) {
        values->is_still_held |= hold_is_guard(hold) || arena_at(core, hold) == arena;
    } else if (hold_is_guard(hold)) {
        if ((int32_t)(values->oldest_guard - handle_generation(hold)) > 0)
            values->oldest_guard = handle_generation(hold);
    } else if (arena->table->collecting && slot_is_live(core, arena, hold, &index)) {
        add_root(values, index, region);
    }
}

void values_end_scan(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);

    if (values->phase != ROUND_SCANNING)
        return;
    values->phase = arena->destroyed ? ROUND_IDLE : ROUND_RELEASING;
    list_remove(&arena->life->holding_link); /* or every later scan would start a round here */
    if (!arena->destroyed)
        list_append(&core->values->collecting_arenas, &values->collecting_link);
    else if (values->is_still_held)
        reclaim_poll(core, arena);
    else
        arena_unheld(core, arena);
}

/* The next tokens of the container that is being visited, at most as many as the slice has left. */
static uint32_t next_tokens(struct values *values, uint32_t cost, const uint32_t **tokens)
{
    struct visit *visit = &values->visit;
    const uint32_t *cell = cell_of(values->arena, visit->index);
    uint32_t left = head_tokens(*cell) - min_u32(head_tokens(*cell), visit->position);
    uint32_t count = min_u32(left, SLICE_ITEMS - cost);

    *tokens = cell + 1 + visit->position;
    visit->position += count;
    if (count == left)
        *visit = (struct visit){0};
    return count;
}

static bool is_marking_complete(const struct values *values)
{
    return values->visit.index == 0 && values->gray.count == 0;
}

static void mark_slice(struct values *values)
{
    for (uint32_t cost = 0; cost < SLICE_ITEMS; cost++) {
        const uint32_t *tokens;

        if (is_marking_complete(values))
            return;
        if (values->visit.index == 0)
            values->visit.index = values->gray.items[--values->gray.count];
        uint32_t count = next_tokens(values, cost, &tokens);
        for (uint32_t i = 0; i < count; i++)
            value_shade(values, tokens[i]);
        cost += count;
    }
}

/* Marks, and then stores the result, a segment at a time. If a client takes up an unmarked
 * container meanwhile, there is more to mark, and the storing starts again. */
static void mark_and_store_slice(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);

    if (!is_marking_complete(values)) {
        values->cursor = 0;
        mark_slice(values);
    } else if (!doomed_store_segment(core, arena, values->cursor)) {
        values->cycles = CYCLES_POSSIBLE; /* the cycles wait for a later round */
        values->phase = ROUND_FREEING;
    } else if ((values->cursor += SEGMENT_SLOTS) >= arena->slot_count) {
        persist_u32(&arena->table->sweeping, SWEEP_DOOMED);
        values->cursor = IMMORTALS;
        values->phase = ROUND_SWEEPING;
    }
}

/* Frees a value, and returns the cost. Its cell stays readable for the rest of the round, so the
 * caller can unlink its children over several slices. */
static uint32_t kill_value(struct core *core, struct arena *arena, uint32_t index)
{
    struct new_cell cell = cell_extent(values_of(arena)->cells, word_location(arena->words[index]));

    intern_forget(arena, index);
    value_revoke(core, arena, index);
    retire_slot(arena, index);
    cell_drop(arena, cell);
    values_of(arena)->visit = (struct visit){index, 0};
    return COST_OF_KILL + min_u32(cell.units, TEXT_PIECE_BYTES / CELL_UNIT_BYTES) / 8;
}

static uint32_t unlink_children(struct core *core, struct arena *arena, uint32_t cost)
{
    const uint32_t *tokens;
    uint32_t count = next_tokens(values_of(arena), cost, &tokens);

    for (uint32_t i = 0; i < count; i++)
        value_unlink(core, arena, tokens[i]);
    return count;
}

bool sweep_slice(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);

    for (uint32_t cost = 0; cost < SLICE_ITEMS; cost++) {
        if (values->visit.index != 0) {
            cost += unlink_children(core, arena, cost);
            continue;
        }
        uint32_t index = bits_find(values->marks, values->cursor, arena->slot_count, false);
        if (index == arena->slot_count) {
            persist_u32(&arena->table->sweeping, SWEEP_NONE);
            values->cycles = CYCLES_POSSIBLE;
            values->bytes_since_mark = 0;
            values->bytes_at_mark = arena->contents.tally.bytes;
            return true;
        }
        values->cursor = index + 1;
        if (word_is_live(arena->words[index]))
            cost += kill_value(core, arena, index);
    }
    return false;
}

static uint32_t free_if_unreached(struct core *core, struct arena *arena, uint32_t index)
{
    struct values *values = values_of(arena);

    if (!word_is_live(arena->words[index]) || (values->counts[index] & COUNT_MASK) != 0) {
        values->counts[index] &= ~COUNT_LISTED;
        return 0;
    }
    bool is_retained = sparse_set_has(&values->roots, root_key(index, HOLD_RETAINS));
    if (!is_retained && !sparse_set_has(&values->roots, root_key(index, HOLD_PINS)))
        return kill_value(core, arena, index);
    must(VECTOR_PUSH(&values->survivors, index));
    if (!is_retained)
        want_polling(values);
    return 0;
}

static bool free_slice(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);

    for (uint32_t cost = 0; cost < SLICE_ITEMS; cost++) {
        if (values->visit.index != 0)
            cost += unlink_children(core, arena, cost);
        else if (values->candidates.count > 0)
            cost += free_if_unreached(core, arena,
                                      values->candidates.items[--values->candidates.count]);
        else
            return true;
    }
    return false;
}

/* Whether an ARENA_UNTIL_EMPTY arena has had its first value. A first tree that was cut off counts
 * too, as does a document that never came, but only when no client is attached that could send it.
 */
static bool was_used(const struct arena *arena)
{
    return arena->table->was_used ||
           ((arena->words[IMMORTALS] != 0 || arena->table->for_document) &&
            bits_find(arena->table->attached, 0, SESSION_IDS, true) == SESSION_IDS);
}

/* Whether an ARENA_UNTIL_EMPTY arena has lost its last value. Call it before the round forgets its
 * roots. */
static bool should_end_as_empty(struct values *values)
{
    const struct arena *arena = values->arena;

    if (!(arena->table->identity.flags & ARENA_UNTIL_EMPTY) || values->anchors.count > 0 ||
        arena->contents.tally.objects > IMMORTALS || !was_used(arena))
        return false;
    if (sparse_set_is_empty(&values->roots))
        return true;
    want_polling(values);
    return false;
}

static void stop_collecting(struct values *values)
{
    if (values->arena->table->collecting)
        persist_u32(&values->arena->table->collecting, 0);
    sparse_set_free(&values->roots);
    VECTOR_FREE(&values->gray);
}

static void finish_round(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);
    size_t retired = values->retired.count;

    values->phase = ROUND_IDLE;
    values->rounds_finished++;
    list_remove(&values->collecting_link);

    bool is_wanted = values->rounds_finished < values->last_wanted_round;
    /* With no guard open, the next round can give back all that this one has retired. */
    bool can_release = retired > 0 && values->oldest_guard == arena->table->epoch;
    if (is_wanted)
        reclaim_now(core);
    if (can_release)
        reclaim_hasten(core, arena->contents.tally.held_bytes / SCAN_WEIGHT_BYTES);
    if (is_wanted || values->next_round == NEXT_ROUND_SOON || can_release)
        reclaim_later(core, arena);
    else if (values->next_round == NEXT_ROUND_POLL || retired > 0 || spares_exist(values))
        reclaim_poll(core, arena);
}

static void after_freeing(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);

    if (should_end_as_empty(values)) {
        arena_destroy_promptly(core, arena);
        return;
    }
    stop_collecting(values);
    if (values->candidates.count == 0)
        VECTOR_FREE(&values->candidates);
    if (compaction_begin(core, arena))
        values->phase = ROUND_COMPACTING;
    else
        finish_round(core, arena);
}

/* One slice of the arena's round. */
static void round_step(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);

    if (values->phase == ROUND_RELEASING && release_slice(core, arena)) {
        values->phase = values->cycles == CYCLES_MARKING ? ROUND_MARKING : ROUND_FREEING;
        if (!arena->table->collecting)
            after_freeing(core, arena); /* with the roots unknown, nothing may be freed */
    } else if (values->phase == ROUND_MARKING) {
        mark_and_store_slice(core, arena);
    } else if (values->phase == ROUND_SWEEPING && sweep_slice(core, arena)) {
        values->phase = ROUND_FREEING;
    } else if (values->phase == ROUND_FREEING && free_slice(core, arena)) {
        after_freeing(core, arena);
    } else if (values->phase == ROUND_COMPACTING && compact_slice(core, arena)) {
        finish_round(core, arena);
    }
}

void pace_settle(struct core *core)
{
    uint64_t weight = core->values->allocation_cost / COST_PER_SCAN_WEIGHT;

    core->values->allocation_cost %= COST_PER_SCAN_WEIGHT;
    if (!list_is_empty(&core->values->collecting_arenas))
        core->values->collector_debt += weight * COST_PER_SCAN_WEIGHT;
    if (!list_is_empty(&core->lifetimes->reclaim.holding_arenas))
        reclaim_hasten(core, weight);
}

void values_step(struct core *core)
{
    do {
        struct values *values =
            LIST_FIRST(&core->values->collecting_arenas, struct values, collecting_link);
        if (!values) {
            core->values->collector_debt = 0;
            return;
        }
        enum round_phase phase = values->phase;
        list_append(&core->values->collecting_arenas, &values->collecting_link);
        if (arena_is_being_audited(values->arena))
            return;
        round_step(core, values->arena);
        core->values->collector_debt -=
            min_u64(core->values->collector_debt,
                    values->phase == phase ? SLICE_ITEMS : COST_OF_LAST_SLICE);
    } while (core->values->collector_debt >= SLICE_ITEMS);
}

void values_begin_destroy(struct arena *arena)
{
    struct values *values = values_of(arena);

    values->phase = ROUND_IDLE;
    values->cycles = CYCLES_POSSIBLE;
    list_remove(&values->collecting_link);
    stop_collecting(values);
    arena->contents.tally.held_bytes += arena->contents.tally.bytes;
    arena->contents.tally.bytes = 0;
}
