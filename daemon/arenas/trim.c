#include "daemon/arenas/trim.h"

#include "daemon/store/blocks.h"

#define TRIM_INTERVAL_NS (500 * NS_PER_MS)

/* In the units of SLICE_ITEMS. */
#define COST_OF_CHECK 16U
#define COST_OF_DISCARD 64U
#define COST_OF_PAGE (SLICE_ITEMS / SLICE_PAGES / 2)

void trim_schedule(struct core *core, struct arena *arena)
{
    arena->needs_trim = true;
    if (arena->trim_phase != TRIM_IDLE)
        return;
    list_include(&core->arenas->dirty, &arena->trim_link);
    core->arenas->trim_due_ns = min_u64(core->arenas->trim_due_ns, core->now_ns + TRIM_INTERVAL_NS);
}

static void start(struct core *core, struct arena *arena, enum trim_phase phase)
{
    arena->trim_phase = phase;
    arena->needs_trim = false;
    arena->trim_cursor = 0;
    list_append(&core->arenas->trimming, &arena->trim_link);
}

uint64_t trim_now(struct core *core, struct arena *arena)
{
    start(core, arena, TRIM_FORCED);
    return arena->forced_trims + 1;
}

bool trim_has_finished(const struct arena *arena, uint64_t ticket)
{
    return arena->forced_trims >= ticket;
}

void trim_all_now(struct core *core)
{
    LIST_FOR_EACH (struct arena, arena, &core->arenas->trimming, trim_link) {
        arena->trim_phase = TRIM_FORCED;
        arena->trim_cursor = 0;
    }
    LIST_FOR_EACH (struct arena, arena, &core->arenas->dirty, trim_link)
        trim_now(core, arena);
    core->arenas->trim_due_ns = NEVER;
}

static bool is_idle(const struct heap *heap, uint32_t page, uint32_t span)
{
    return bit_test(heap->resident, page) && pages_are_free(heap, page, span);
}

static uint32_t trim_chunk(struct core *core, struct arena *arena, uint32_t first)
{
    struct heap *heap = &arena->contents.heap;
    struct chunk *chunk = &heap->chunks[first / CHUNK_PAGES];
    uint32_t end = first + CHUNK_PAGES;
    uint32_t span = system_page_span(core->backing);
    uint32_t cost = COST_OF_CHECK;

    if (chunk->age == CHUNK_TRIMMED)
        return 1;
    if (chunk->age == CHUNK_DIRTY && arena->trim_phase == TRIM_TIMED) {
        chunk->age = CHUNK_QUIET;
        arena->needs_trim = true;
        return 1;
    }

    chunk->age = CHUNK_TRIMMED;
    for (uint32_t page = first; page < end; page += span) {
        uint32_t from = page;
        while (page < end && is_idle(heap, page, span))
            page += span;
        if (page > from) {
            arena_discard_pages(core, arena, from, page - from);
            cost += COST_OF_DISCARD + (page - from) * COST_OF_PAGE;
        }
    }
    return cost;
}

void trim_step(struct core *core)
{
    if (core->now_ns >= core->arenas->trim_due_ns) {
        core->arenas->trim_due_ns = NEVER;
        LIST_FOR_EACH (struct arena, arena, &core->arenas->dirty, trim_link)
            start(core, arena, TRIM_TIMED);
    }

    uint32_t cost = 0;
    LIST_FOR_EACH (struct arena, arena, &core->arenas->trimming, trim_link) {
        for (; arena->trim_cursor < arena->contents.heap.page_count;
             arena->trim_cursor += CHUNK_PAGES) {
            if (cost >= SLICE_ITEMS)
                return;
            cost += trim_chunk(core, arena, arena->trim_cursor);
        }
        list_remove(&arena->trim_link);
        arena->forced_trims += arena->trim_phase == TRIM_FORCED;
        arena->trim_phase = TRIM_IDLE;
        if (arena->needs_trim)
            trim_schedule(core, arena);
    }
    core->arenas->trim_passes++;
}
