#include "daemon/lifetimes/lookups.h"

#include "daemon/lifetimes/session.h"
#include "shm/lookup.h"

#define ENDS_PER_PAGE (PAGE_BYTES / sizeof(uint32_t))
#define SMALL_TABLE_SLOTS 512U

/* Zeroes one page of a client's lookup ends, if a segment of the arena is set there. One write then
 * serves all its segments. Other arenas on the page lose only speed: their next look-up goes
 * through the library. */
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

/* If some client's inline code could not be turned off, the slot words must stay, since it reads
 * them. The metas and tags can still go: only the library reads those, and it checks the directory
 * first. */
uint64_t lookups_close(struct core *core, const struct arena *arena)
{
    if (arena->slot_count <= SMALL_TABLE_SLOTS)
        return 0;
    return lookups_clear(core, arena) ? offsetof(struct table, words)
                                      : table_metas_offset(arena->table->identity.slot_capacity);
}
