#include "daemon/lifetimes/lookups.h"

#include "daemon/lifetimes/session.h"
#include "shm/lookup.h"

#define ENDS_PER_PAGE (PAGE_BYTES / sizeof(uint32_t))
#define SMALL_TABLE_SLOTS 512U

/* Zeroes the whole page of ends if the arena has one there. That costs the page's other arenas one
 * call of the library each, and saves a write for every segment. */
static void clear_page(struct core *core, struct session *session, const struct arena *arena,
                       uint32_t page)
{
    static const uint32_t zeroes[ENDS_PER_PAGE];
    uint32_t ends[ENDS_PER_PAGE];
    uint64_t offset = LOOKUP_ENDS_OFFSET + (uint64_t)page * PAGE_BYTES + arena->kind->lookup_offset;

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

bool lookups_clear(struct core *core, const struct arena *arena)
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
        struct session *session = session_at(core, id);
        if (!session || session->ending)
            continue;

        bool shares_ends = session->record->features & FEATURE_SHARES_ENDS;
        has_reached_all &= shares_ends;
        for (uint64_t left = shares_ends ? pages : 0; left != 0; left &= left - 1)
            clear_page(core, session, arena, lowest_bit(left));
    }
    return has_reached_all;
}

/* Inline code reads only the words. The library looks at the directory before it reads more. */
uint64_t lookups_close(struct core *core, const struct arena *arena)
{
    if (arena->slot_count <= SMALL_TABLE_SLOTS)
        return 0;
    return lookups_clear(core, arena) ? offsetof(struct table, words)
                                      : table_metas_offset(arena->table->identity.slot_capacity);
}
