#include "daemon/values/values.h"

#include "daemon/values/build.h"
#include "daemon/values/collect.h"
#include "daemon/values/doomed.h"
#include "daemon/values/graph.h"
#include "daemon/values/migrate.h"
#include "shm/lookup.h"

const uint32_t immortal_locations[IMMORTALS] = {4, 5, 6, 8};
const uint32_t immortal_cells[IMMORTAL_UNITS] = {
    [4] = CELL_INVALID, [5] = CELL_NULL, [6] = CELL_BOOL, [8] = CELL_BOOL, [9] = true,
};

static struct values *values_new(struct core *core, struct arena *arena)
{
    struct values *values = arena->kind_state = must_calloc(sizeof(*values));

    values->arena = arena;
    values->cells = arena->data_file.base;
    random_key(core->backing, values->intern.key);
    list_init(&values->collecting_link);
    return values;
}

static void values_free(struct arena *arena)
{
    struct values *values = values_of(arena);

    list_remove(&values->collecting_link);
    intern_free(&values->intern);
    map_free(&values->anchors);
    sparse_set_free(&values->roots);
    VECTOR_FREE(&values->retired);
    VECTOR_FREE(&values->candidates);
    VECTOR_FREE(&values->survivors);
    VECTOR_FREE(&values->gray);
    VECTOR_FREE(&values->history.entries);
    free(values->counts);
    free(values->marks);
    free(values);
}

static int values_add_slots(struct core *core, struct arena *arena, uint32_t count)
{
    int r = doomed_reserve(core, arena, count);
    if (r < 0)
        return r;

    must(array_extend(&values_of(arena)->counts, arena->slot_count * sizeof(uint32_t),
                      count * sizeof(uint32_t)));
    must(array_extend(&values_of(arena)->marks, arena->slot_count / 8, count / 8));
    return 0;
}

static int values_create(struct core *core, struct arena *arena)
{
    struct backing *backing = core->backing;
    uint32_t allowance = 1;

    /* Both files end where their use ends; see shm/table.h. */
    int r = backing->map(backing, &arena->data_file, arena->data_file.bytes);
    if (r == 0)
        r = backing->shorten(backing, &arena->data_file, 0);
    if (r == 0)
        r = backing->shorten(backing, &arena->table_file, sizeof(struct table));
    if (r < 0)
        return core_explain(core, r, &arena->data_file);

    struct values *values = values_new(core, arena);
    r = arena_reserve_pages(core, arena, 0, 1, &allowance, false, NULL);
    if (r == 0)
        r = slots_grow(core, arena, IMMORTALS);
    if (r < 0)
        return r;
    memcpy(values->cells, immortal_cells, sizeof(immortal_cells));
    arena->table->top_pages = CHUNK_PAGES;
    for (uint32_t i = 0; i < IMMORTALS; i++)
        value_publish(core, arena, immortal_locations[i]);
    arena->allocations = 0;
    return 0;
}

static void recover_value(struct arena *arena, uint32_t index)
{
    const uint32_t *cell = cell_of(arena, index);

    intern_remember(arena, index);
    for (uint32_t i = 0; i < head_tokens(*cell); i++)
        value_link(values_of(arena), cell[1 + i]);
}

static void note_resident(const struct core *core, struct heap *heap, uint32_t first, uint32_t end)
{
    uint32_t span = system_page_span(core->backing);
    uint32_t from = first / span * span;

    if (first < end)
        heap_set_resident(heap, from, (uint32_t)round_up(end, span) - from, true);
}

/* Works out which pages are in use. The others are retired, not freed, because a client's guard
 * from before the restart may still be reading cells there. */
static void recover_pages(const struct core *core, struct arena *arena)
{
    struct heap *heap = &arena->contents.heap;
    struct values *values = values_of(arena);
    uint32_t top = arena->table->top_pages;

    for (uint32_t i = 0; i < heap->page_count / CHUNK_PAGES; i++) {
        values->chunk_count += heap->chunks[i].has_cells;
        values->small_bytes += heap->chunks[i].cell_bytes;
    }
    note_resident(core, heap, 0, 1);
    for (uint32_t page = CHUNK_PAGES; page < top;) {
        uint32_t covered = min_u32(top, heap->page_count);
        uint32_t gap = page < covered ? bits_find(heap->used, page, covered, false) : page;
        note_resident(core, heap, page, gap);
        page = gap < covered ? bits_find(heap->used, gap, covered, true) : covered;
        page = page == covered ? top : page;
        if (page > gap && heap_claim_pages(heap, gap, page - gap))
            retire_pages(arena, gap, page - gap, RETIRED_IDLE_PAGES);
    }
}

/* Finishes a sweep that a crash has cut off, before any client is served. Some doomed containers
 * have already lost their children, so none of them may come back into use. */
static void finish_sweep(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);
    uint64_t *doomed = doomed_load(core, arena);

    must(doomed != NULL); /* the survey has read it before */
    for (uint32_t index = 0; index < arena->slot_count; index++)
        if (!is_doomed(arena, doomed, index))
            values->marks[index / 64] |= bit_mask(index);
    free(doomed);

    values->phase = ROUND_SWEEPING;
    values->cursor = IMMORTALS;
    while (!sweep_slice(core, arena))
        continue;
    values->phase = ROUND_IDLE;
}

static void recover_values(struct core *core, struct arena *arena)
{
    for (uint32_t index = IMMORTALS; index < arena->slot_count; index++) {
        if (word_is_live(arena->words[index]))
            recover_value(arena, index);
        else if (word_is_held(arena->words[index]))
            retire_slot(arena, index);
    }
    recover_pages(core, arena);
    if (arena->table->sweeping != SWEEP_NONE)
        finish_sweep(core, arena);
    values_of(arena)->bytes_since_mark = UINT32_MAX;
}

static void values_recover(struct core *core, struct arena *arena)
{
    struct values *values = values_new(core, arena);

    values->counts = must_calloc(max_u64(arena->slot_count, 1) * sizeof(uint32_t));
    values->marks = must_calloc(max_u64(arena->slot_count / 8, 1));
    values->cycles = CYCLES_POSSIBLE;
    if (!arena->table->destroyed)
        recover_values(core, arena);
    values_migrate(core, arena);
    doomed_reserve_all(core, arena);
}

static void values_resume(struct core *core, struct arena *arena)
{
    for (uint32_t id = 1; id < core->state->session_count; id++)
        if (session_at(core, id) &&
            arena_at(core, session_at(core, id)->record->fresh_value) == arena)
            value_anchor(core, arena, session_at(core, id)->record->fresh_value);
    for (uint32_t index = IMMORTALS; index < arena->slot_count; index++)
        if (word_is_live(arena->words[index]))
            value_nominate(values_of(arena), index);
    persist_u32(&arena->table->collecting, 0);
    values_roots_changed(core, arena);
}

static void end_once_empty(struct core *core, struct arena *arena)
{
    persist_u32(&arena->table->was_used, 1);
    values_roots_changed(core, arena);
}

static void journal_naming(struct core *core, struct arena *arena, uint32_t index)
{
    (void)index;
    values_journal_use(core, arena);
}

static struct kind_counts count(struct core *core, struct arena *arena)
{
    (void)core;
    return (struct kind_counts){.collections = values_of(arena)->rounds_finished};
}

static uint64_t bytes_held_by(const struct core *core, const struct arena *arena, uint64_t hold)
{
    (void)core;
    return hold_is_guard(hold) || arena->destroyed ? arena->contents.tally.held_bytes : 0;
}

const struct arena_kind values_kind = {
    .name = "values",
    .interface = "<handled/value.h> or `handlectl json`",
    .flag = ARENA_VALUES,
    .own_flags = ARENA_UNTIL_EMPTY | ARENA_COLLECT_ALWAYS,
    .max_bytes = VALUE_ARENA_MAX_BYTES,
    .space_factor = 2,
    .skipped_pages = CHUNK_PAGES,
    .builtin_objects = IMMORTALS,
    .lookup_offset = offsetof(struct lookup_ends, values),
    .daemon_writes_data = true,
    .surveyor = &values_surveyor,

    .create = values_create,
    .recover = values_recover,
    .add_slots = values_add_slots,
    .end_once_empty = end_once_empty,
    .begin_destroy = values_begin_destroy,
    .close = values_free,
    .find = value_find,
    .revoke = value_revoke,
    .journal_naming = journal_naming,
    .named = value_anchor,
    .unnamed = value_unanchor,
    .holds_dropped = values_roots_changed,
    .begin_scan = values_begin_scan,
    .note_hold = values_note_hold,
    .end_scan = values_end_scan,
    .collect = values_collect,
    .has_collected = values_has_collected,
    .count = count,
    .bytes_held_by = bytes_held_by,
};

static void open_layer(struct core *core)
{
    core->values = must_calloc(sizeof(*core->values));
    list_init(&core->values->collecting_arenas);
    list_init(&core->values->history_readers);
}

static int recover(struct core *core)
{
    LIST_FOR_EACH (struct arena, arena, &core->arenas->all, link)
        if (arena_holds_values(arena) && !arena->table->destroyed)
            values_resume(core, arena);
    return 0;
}

static uint64_t due_ns(const struct core *core)
{
    return list_is_empty(&core->values->collecting_arenas) ? NEVER : 0;
}

static void close_layer(struct core *core)
{
    free(core->values);
}

static void retain_dropped(struct core *core, struct session *session, uint64_t handle)
{
    if (handle == session->record->fresh_value)
        values_drop_fresh(core, session);
}

static void detach_session(struct core *core, struct session *session)
{
    values_abandon_build(core, session);
    history_end_all(core, session);
}

static uint32_t end_session(struct core *core, struct session *session)
{
    values_drop_fresh(core, session);
    return 0;
}

const struct layer values_layer = {
    .open = open_layer,
    .recover = recover,
    .step = values_step,
    .due_ns = due_ns,
    .close = close_layer,
    .finish_request = values_finish_request,
    .retain_dropped = retain_dropped,
    .detach_session = detach_session,
    .end_session = end_session,
};
