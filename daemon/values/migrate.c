#include "daemon/values/migrate.h"

const uint64_t *version_1_marks(const struct arena *arena)
{
    bool is_full_length =
        arena->table_file.bytes == table_bytes(arena->table->identity.slot_capacity);
    return is_full_length ? arena->metas : NULL;
}

void values_migrate(struct core *core, struct arena *arena)
{
    struct backing *backing = core->backing;
    struct table *table = arena->table;
    const uint64_t *marks = version_1_marks(arena);
    if (!marks || table->destroyed)
        return;

    if (bit_test(marks, 0))
        persist_u32(&table->was_used, 1);
    uint64_t data_end = whole_system_pages(backing, (uint64_t)table->top_pages * PAGE_BYTES);
    uint64_t table_end = whole_system_pages(backing, table_metas_offset(arena->slot_count));

    /* If either fails, the arena works all the same. */
    if (backing->shorten(backing, &arena->data_file, min_u64(data_end, arena->data_file.bytes)) ==
        0)
        backing->shorten(backing, &arena->table_file, table_end);
}
