#include "daemon/core/lookups.h"

#include "daemon/core/persist.h"
#include "daemon/core/session.h"
#include "shm/lookup.h"
#include "shm/stock.h"

#define ENDS_PER_PAGE (PAGE_BYTES / sizeof(uint32_t))
#define TOP_STEP_PAGES 16U
#define SMALL_TABLE_SLOTS 512U

/* Zeroes the whole page of ends if the arena has one there. That costs the page's other arenas one
 * call of the library each, and saves a write for every segment. */
static void clear_page(struct core *core, struct session *session, const struct arena *arena,
                       uint32_t page)
{
    static const uint32_t zeroes[ENDS_PER_PAGE];
    uint32_t ends[ENDS_PER_PAGE];
    uint64_t offset = LOOKUP_ENDS_OFFSET + (uint64_t)page * PAGE_BYTES +
                      (arena->values ? offsetof(struct lookup_ends, values) : 0);

    if (core->backing->read(core->backing, &session->holds_file, offset, ends, sizeof(ends)) < 0)
        return;
    for (uint32_t number = 0; number < arena->table->segment_count; number++) {
        uint32_t id = arena->table->segments[number];
        if (id / ENDS_PER_PAGE == page && ends[id % ENDS_PER_PAGE] != 0) {
            core->backing->write(core->backing, &session->holds_file, offset, zeroes, PAGE_BYTES);
            return;
        }
    }
}

/* False if some attached client keeps its ends to itself, as the first release's library does. */
static bool clear_ends(struct core *core, const struct arena *arena)
{
    const struct table *table = arena->table;
    uint64_t pages = 0; /* a bit for each page of ends */
    bool has_reached_all = true;

    for (uint32_t number = 0; number < table->segment_count; number++)
        pages |= bit_mask(table->segments[number] / ENDS_PER_PAGE);

    /* Pairs with the fence in the library's publish_end(). */
    atomic_thread_fence(memory_order_seq_cst);
    for (uint32_t id = 0;
         (id = bits_find(table->attached, id + 1, SESSION_IDS, true)) < SESSION_IDS;) {
        struct session *session = core->sessions[id];
        if (!session || session->ending)
            continue;

        bool shares_ends = session->record->features & FEATURE_SHARES_ENDS;
        has_reached_all &= shares_ends;
        for (uint64_t left = shares_ends ? pages : 0; left != 0; left &= left - 1)
            clear_page(core, session, arena, lowest_bit(left));
    }
    return has_reached_all;
}

/* The top grows by half each time, so that an arena of any size has done this only a few times. */
void lookups_widen(struct core *core, struct arena *arena, uint32_t end_page)
{
    struct table *table = arena->table;

    if (end_page <= arena->announced_pages)
        return;
    if (end_page > table->top_pages) {
        uint32_t grown =
            table->top_pages + (max_u32(table->top_pages, CURSOR_PAGES) - CURSOR_PAGES) / 2;
        uint64_t top = round_up(max_u32(end_page, grown), TOP_STEP_PAGES);
        persist_u32(&table->top_pages, (uint32_t)min_u64(top, arena->contents.heap.page_limit));
    }
    clear_ends(core, arena);
    arena->announced_pages = table->top_pages;
}

/* Inline code reads only the words. The library looks at the directory before it reads more. */
uint64_t lookups_close(struct core *core, const struct arena *arena)
{
    if (arena->slot_count <= SMALL_TABLE_SLOTS)
        return 0;
    return clear_ends(core, arena) ? offsetof(struct table, words)
                                   : table_metas_offset(arena->table->identity.slot_capacity);
}
