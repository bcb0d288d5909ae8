#include "tests/sim/version_1.h"

#include "tests/sim/world.h"

static void store_marks(struct file *file, const struct memory_file *state_file)
{
    struct table *table = (void *)memory.files[file->handle].base;
    uint64_t offset = table_metas_offset(table->identity.slot_capacity);
    uint64_t *marks = (void *)((char *)table + offset);

    must(memory.backing.reserve(&memory.backing, file, offset, table->slot_count / 8) == 0);
    if (table->sweeping == SWEEP_DOOMED && !table->destroyed) {
        for (uint32_t index = 0; index < table->slot_count; index += 64) {
            const uint64_t *doomed =
                (void *)(state_file->base + doomed_offset(table->segments[index / SEGMENT_SLOTS]));
            marks[index / 64] = ~doomed[index % SEGMENT_SLOTS / 64];
        }
        table->sweeping = SWEEP_UNMARKED;
        sightings[SAW_MIGRATED_SWEEP]++;
    }
    marks[0] = (marks[0] & ~(uint64_t)1) | table->was_used;
    table->was_used = 0;
}

static void store_arena(uint32_t id, const struct memory_file *state_file)
{
    struct memory_file *table_file = memory_find(FILE_TABLE, id);
    const struct table_identity *identity = &((struct table *)(void *)table_file->base)->identity;
    struct file file = {.kind = FILE_TABLE, .number = id};
    uint64_t full_bytes = table_bytes(identity->slot_capacity);

    if (table_file->bytes == full_bytes)
        return; /* a byte arena, or one that is not migrated yet */
    must(memory.backing.open(&memory.backing, &file) == 0);
    store_marks(&file, state_file);
    memory.backing.close(&memory.backing, &file);
    table_file->bytes = full_bytes;
    memory_find(FILE_DATA, id)->bytes = identity->data_bytes;
}

void store_as_version_1(void)
{
    struct file file = {.kind = FILE_STATE};
    const struct memory_file *state_file = memory_find(FILE_STATE, 0);
    struct state *state = (void *)state_file->base;

    /* A committed journal would name places of the new version. */
    if (state->journal_count != 0)
        return;
    memory.failure_odds = 0;
    EACH(table_file, memory.files)
    if (table_file->has_name && table_file->kind == FILE_TABLE &&
        directory_arena(world.directory, table_file->number) != 0)
        store_arena(table_file->number, state_file);

    must(memory.backing.open(&memory.backing, &file) == 0);
    uint64_t end = min_u64(file.bytes, doomed_offset(0));
    must(memory.backing.shorten(&memory.backing, &file, end) == 0);
    memory.backing.close(&memory.backing, &file);
    state->layout_version = 1;
}
