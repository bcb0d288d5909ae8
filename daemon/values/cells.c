#include "daemon/values/cells.h"

#include "daemon/arenas/budget.h"
#include "daemon/values/collect.h"

#include <string.h>

#define COMPACT_MIN_WASTE_BYTES (4 * (uint64_t)CHUNK_BYTES)
#define COST_OF_PAGE (SLICE_ITEMS / SLICE_PAGES)
#define SPARE_LIFE_NS NS_PER_SECOND

/* Making room takes room first, so these may pass the limits: a removal by its copy and this much,
 * and compaction by what it moves in one round and the chunks that removals have opened. */
#define REMOVAL_OVERDRAFT_BYTES (4 * (uint64_t)CHUNK_BYTES)
#define COMPACT_OVERDRAWN_MOVE_BYTES (7 * (uint64_t)CHUNK_BYTES)
#define COMPACT_OVERDRAFT_BYTES \
    (REMOVAL_OVERDRAFT_BYTES + COMPACT_OVERDRAWN_MOVE_BYTES + 2 * (uint64_t)CHUNK_BYTES)

static struct chunk *chunk_at(const struct arena *arena, uint32_t unit)
{
    return &arena->contents.heap.chunks[unit / CHUNK_CELL_UNITS];
}

static uint32_t pages_of(uint32_t units)
{
    return (units + PAGE_CELL_UNITS - 1) / PAGE_CELL_UNITS;
}

static void raise_top(struct arena *arena, uint32_t end_page)
{
    if (end_page > arena->table->top_pages)
        persist_u32(&arena->table->top_pages, end_page);
}

void retire_slot(struct arena *arena, uint32_t index)
{
    must(VECTOR_PUSH(&values_of(arena)->retired,
                     (struct retired){RETIRED_SLOT, arena->table->epoch, index, 0}));
}

void retire_pages(struct arena *arena, uint32_t first, uint32_t pages, enum retired_kind kind)
{
    struct retired retired = {kind, arena->table->epoch, first, pages};

    must(VECTOR_PUSH(&values_of(arena)->retired, retired));
    if (kind != RETIRED_IDLE_PAGES)
        arena->contents.tally.held_bytes += (uint64_t)pages * PAGE_BYTES;
}

static void retire_chunk_if_empty(struct arena *arena, uint32_t unit)
{
    struct values *values = values_of(arena);
    struct chunk *chunk = chunk_at(arena, unit);
    uint32_t number = unit / CHUNK_CELL_UNITS;

    if (chunk->cell_bytes > 0 || values->bump_end == (number + 1) * CHUNK_CELL_UNITS)
        return;
    *chunk = (struct chunk){0};
    values->chunk_count--;
    retire_pages(arena, number * CHUNK_PAGES, CHUNK_PAGES, RETIRED_HELD_PAGES);
}

static void close_chunk(struct arena *arena)
{
    uint32_t end = values_of(arena)->bump_end;

    values_of(arena)->bump = values_of(arena)->bump_end = 0;
    if (end != 0)
        retire_chunk_if_empty(arena, end - 1);
}

static int open_chunk(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);
    uint32_t allowance = CHUNK_PAGES;
    uint32_t page;

    if (!heap_take_chunk(&arena->contents.heap, &page))
        return arena_refuse_fragmented(core, arena);
    raise_top(arena, page + CHUNK_PAGES);
    int r = arena_reserve_pages(core, arena, page, CHUNK_PAGES, &allowance, false, NULL);
    if (r < 0) {
        heap_give_pages(&arena->contents.heap, page, CHUNK_PAGES);
        return r;
    }
    close_chunk(arena);
    values->bump = page * PAGE_CELL_UNITS;
    values->bump_end = values->bump + CHUNK_CELL_UNITS;
    values->chunk_count++;
    chunk_at(arena, values->bump)->has_cells = true;
    return 0;
}

static int take_small(struct core *core, struct arena *arena, uint32_t units, struct new_cell *cell)
{
    struct values *values = values_of(arena);
    uint32_t bytes = units * CELL_UNIT_BYTES;

    if (UNLIKELY(units > values->bump_end - values->bump)) {
        int r = open_chunk(core, arena);
        if (r < 0)
            return r;
    }
    *cell = (struct new_cell){values->bump, units};
    values->bump += units;
    values->small_bytes += bytes;
    chunk_at(arena, cell->start)->cell_bytes += bytes;
    arena->contents.tally.bytes += bytes;
    return 0;
}

static void claim_run(struct arena *arena, uint32_t page, uint32_t units, struct new_cell *cell)
{
    *cell = (struct new_cell){page * PAGE_CELL_UNITS, units};
    arena->contents.tally.bytes += (uint64_t)units * CELL_UNIT_BYTES;
}

static int take_and_back(struct core *core, struct arena *arena, uint32_t units,
                         struct new_cell *cell)
{
    uint32_t allowance = SLICE_PAGES / 2;
    uint32_t page;

    if (cell->units == 0) {
        if (LIKELY(units <= SMALL_CELL_MAX_UNITS)) {
            pace_charge(core, units / 4);
            return take_small(core, arena, units, cell);
        }
        if (!heap_take_run(&arena->contents.heap, pages_of(units), &page))
            return arena_refuse_fragmented(core, arena);
        raise_top(arena, page + pages_of(units));
        claim_run(arena, page, units, cell);
    }
    int r = arena_reserve_pages(core, arena, cell->start / PAGE_CELL_UNITS, pages_of(cell->units),
                                &allowance, false, NULL);
    pace_charge(core, (SLICE_PAGES / 2 - allowance) * 2 * COST_OF_PAGE);
    return r;
}

int cell_take(struct core *core, struct arena *arena, uint64_t units, struct new_cell *cell)
{
    if (cell->units == 0) {
        int r = arena_check_room(core, arena, 0, units * CELL_UNIT_BYTES);
        if (r < 0)
            return r;
        values_of(arena)->bytes_since_mark += units * CELL_UNIT_BYTES;
    }
    return take_and_back(core, arena, (uint32_t)units, cell);
}

static struct spare_run *find_spare(struct values *values, uint32_t pages)
{
    for (size_t i = 0; i < SPARE_RUNS; i++)
        if (values->spares[i].pages == pages)
            return &values->spares[i];
    return NULL;
}

/* A removal must work in a full arena, so its copy may pass the limit. That is safe, because the
 * copy replaces a cell at least as large. Only old cells that guards keep alive can pile up, so the
 * limit applies again once there are many of those. */
int cell_take_for_removal(struct core *core, struct arena *arena, uint32_t units, bool may_be_dirty,
                          struct new_cell *cell)
{
    uint64_t bytes = (uint64_t)units * CELL_UNIT_BYTES;

    if (cell->units == 0 && arena->contents.tally.held_bytes > REMOVAL_OVERDRAFT_BYTES) {
        int r = arena_check_room(core, arena, 0, bytes);
        if (r < 0)
            return r;
    }
    if (cell->units == 0 && may_be_dirty && units > SMALL_CELL_MAX_UNITS) {
        struct spare_run *spare = find_spare(values_of(arena), pages_of(units));
        if (spare) {
            claim_run(arena, spare->first, units, cell);
            spare->pages = 0;
        }
    }
    core->arenas->overdraft_bytes = bytes + REMOVAL_OVERDRAFT_BYTES;
    int r = take_and_back(core, arena, units, cell);
    core->arenas->overdraft_bytes = 0;
    return r;
}

uint32_t cell_begin(struct values *values, struct new_cell cell, uint32_t head, uint32_t capacity)
{
    uint32_t location = cell.start;

    if (head & CELL_HAS_CAPACITY)
        values->cells[location++] = capacity;
    values->cells[location] = head;
    return location;
}

void cell_drop(struct arena *arena, struct new_cell cell)
{
    uint32_t bytes = cell.units * CELL_UNIT_BYTES;

    arena->contents.tally.bytes -= bytes;
    if (cell.units > SMALL_CELL_MAX_UNITS) {
        retire_pages(arena, cell.start / PAGE_CELL_UNITS, pages_of(cell.units), RETIRED_HELD_PAGES);
    } else if (cell.units > 0) {
        values_of(arena)->small_bytes -= bytes;
        chunk_at(arena, cell.start)->cell_bytes -= bytes;
        retire_chunk_if_empty(arena, cell.start);
    }
}

void cell_drop_after_removal(struct core *core, struct arena *arena, struct new_cell cell)
{
    struct values *values = values_of(arena);

    cell_drop(arena, cell);
    if (cell.units > SMALL_CELL_MAX_UNITS) {
        values->retired.items[values->retired.count - 1].kind = RETIRED_REUSABLE_PAGES;
        reclaim_hasten(core, (uint64_t)cell.units * CELL_UNIT_BYTES / SCAN_WEIGHT_BYTES);
    }
}

static bool is_collecting_in_full(const struct values *values)
{
    return values->rounds_finished < values->last_wanted_round;
}

void spares_expire(struct core *core, struct arena *arena)
{
    for (size_t i = 0; i < SPARE_RUNS; i++) {
        struct spare_run *spare = &values_of(arena)->spares[i];
        if (spare->pages > 0 &&
            (core->now_ns >= spare->expiry_ns || is_collecting_in_full(values_of(arena)))) {
            retire_pages(arena, spare->first, spare->pages, RETIRED_IDLE_PAGES);
            spare->pages = 0;
        }
    }
}

bool spares_exist(const struct values *values)
{
    for (size_t i = 0; i < SPARE_RUNS; i++)
        if (values->spares[i].pages > 0)
            return true;
    return false;
}

/* Keeps the pages for the next removal, unless memory is so short that somebody else may need
 * them. */
static bool keep_as_spare(struct core *core, struct arena *arena, struct retired *retired)
{
    struct spare_run *spare = find_spare(values_of(arena), 0);
    uint64_t bytes = (uint64_t)retired->pages * PAGE_BYTES;

    if (!spare || is_collecting_in_full(values_of(arena)) || budget_room(core, arena) < bytes)
        return false;
    *spare = (struct spare_run){retired->first, retired->pages, core->now_ns + SPARE_LIFE_NS};
    arena->contents.tally.held_bytes -= bytes;
    retired->pages = 0;
    return true;
}

/* Gives the pages back, together with their free neighbours in the same system pages. A large
 * system page thus goes back when its last cell does. */
static void discard_free_pages(struct core *core, struct arena *arena, uint32_t first, uint32_t end)
{
    const uint64_t *used = arena->contents.heap.used;
    uint32_t span = system_page_span(core->backing);

    while (first % span != 0 && !bit_test(used, first - 1))
        first--;
    while (end % span != 0 && !bit_test(used, end))
        end++;
    arena_discard_pages(core, arena, first, end - first);
}

/* Returns the cost. */
static uint32_t release_pages(struct core *core, struct arena *arena, struct retired *retired)
{
    uint32_t pages = min_u32(retired->pages, SLICE_PAGES);

    heap_give_pages(&arena->contents.heap, retired->first, pages);
    discard_free_pages(core, arena, retired->first, retired->first + pages);
    if (retired->kind != RETIRED_IDLE_PAGES) {
        arena->contents.tally.held_bytes -= (uint64_t)pages * PAGE_BYTES;
        retired->kind = RETIRED_HELD_PAGES; /* a run that is partly released is no use as a spare */
    }
    retired->first += pages;
    retired->pages -= pages;
    return pages * COST_OF_PAGE;
}

bool release_slice(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);

    for (uint32_t cost = 0; values->released < values->retired.count; cost++) {
        struct retired *retired = &values->retired.items[values->released];
        if ((int32_t)(values->oldest_guard - retired->epoch) <= 0)
            break;
        if (cost >= SLICE_ITEMS)
            return false;
        if (retired->kind == RETIRED_SLOT) {
            slot_give(arena, retired->first);
            arena->contents.tally.held_objects--;
        } else if (retired->kind != RETIRED_REUSABLE_PAGES ||
                   !keep_as_spare(core, arena, retired)) {
            cost += release_pages(core, arena, retired);
        }
        values->released += retired->pages == 0;
    }

    size_t left = values->retired.count - values->released;
    if (left == 0) {
        VECTOR_FREE(&values->retired);
        values->released = 0;
    } else if (left < values->released) {
        memcpy(values->retired.items, values->retired.items + values->released,
               left * sizeof(struct retired));
        values->retired.count = left;
        values->released = 0;
    }
    return true;
}

bool compaction_begin(const struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);
    struct heap *heap = &arena->contents.heap;
    uint64_t waste = (uint64_t)values->chunk_count * CHUNK_BYTES - values->small_bytes;
    bool move_all = arena->table->identity.flags & ARENA_COLLECT_ALWAYS;
    uint32_t keep_bytes = move_all                ? UINT32_MAX
                          : values->is_full_round ? CHUNK_BYTES / 8 * 7
                                                  : CHUNK_BYTES / 2;

    /* Finding the cells to move takes a look at every slot, however few are still in use. */
    uint64_t min_waste = max_u64(COMPACT_MIN_WASTE_BYTES, arena->slot_count);
    bool worthwhile = values->is_full_round ? move_all || waste >= CHUNK_BYTES
                                            : waste > max_u64(values->small_bytes, min_waste);
    if (!worthwhile)
        return false;
    close_chunk(arena);

    /* A chunk that is only partly emptied gives nothing back, so choose no more than can move. */
    uint64_t room = min_u64(budget_room(core, arena), VALUE_ARENA_MAX_BYTES);
    room += COMPACT_OVERDRAWN_MOVE_BYTES;
    for (uint32_t i = 0; i < heap->page_count / CHUNK_PAGES; i++) {
        struct chunk *chunk = &heap->chunks[i];
        chunk->evacuating =
            chunk->has_cells && chunk->cell_bytes < keep_bytes && chunk->cell_bytes <= room;
        room -= chunk->evacuating ? chunk->cell_bytes : 0;
    }
    values->cursor = IMMORTALS;
    return true;
}

/* A move is committed by the one store of the word, so a crash leaves it made or not begun. */
bool compact_slice(struct core *core, struct arena *arena)
{
    struct values *values = values_of(arena);

    for (uint32_t cost = 0; values->cursor < arena->slot_count; values->cursor++) {
        uint64_t *word = &arena->words[values->cursor];
        if (cost++ >= SLICE_ITEMS)
            return false;
        if (!word_is_live(*word) || !chunk_at(arena, word_location(*word))->evacuating)
            continue;

        struct new_cell old = cell_extent(values->cells, word_location(*word));
        struct new_cell moved;
        core->arenas->overdraft_bytes = COMPACT_OVERDRAFT_BYTES;
        int r = take_small(core, arena, old.units, &moved);
        core->arenas->overdraft_bytes = 0;
        if (r < 0)
            break;
        memcpy(values->cells + moved.start, values->cells + old.start,
               (size_t)old.units * CELL_UNIT_BYTES);
        slot_before_change(arena, values->cursor);
        persist_u64(word, word_live(word_generation(*word),
                                    moved.start + word_location(*word) - old.start));
        cell_drop(arena, old);
        cost += 2 + old.units / 8;
    }
    return true;
}
