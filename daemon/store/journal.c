#include "daemon/store/journal.h"

#include "daemon/store/core.h"
#include "daemon/store/persist.h"
#include "shm/table.h"

#include <assert.h>
#include <errno.h>

#define TARGET_NARROW ((uint64_t)1 << 63)
#define TARGET_OFFSET_MASK (((uint64_t)1 << 40) - 1)

static void add(struct core *core, const struct file *file, void *place, uint64_t width,
                uint64_t value)
{
    struct journal *journal = &core->journal;
    uint64_t offset = (uint64_t)((char *)place - (char *)file->base);

    assert(journal->count < JOURNAL_MAX_ENTRIES);
    core->state->journal[journal->count] = (struct journal_entry){
        width | (uint64_t)file->kind << 56 | (uint64_t)file->number << 40 | offset, value};
    journal->places[journal->count++] = place;
}

void journal_u64(struct core *core, const struct file *file, uint64_t *place, uint64_t value)
{
    add(core, file, place, 0, value);
}

void journal_u32(struct core *core, const struct file *file, uint32_t *place, uint32_t value)
{
    add(core, file, place, TARGET_NARROW, value);
}

static void apply(const struct journal_entry *entry, void *place)
{
    if (entry->target & TARGET_NARROW)
        persist_u32(place, (uint32_t)entry->value);
    else
        persist_u64(place, entry->value);
}

void journal_commit(struct core *core)
{
    persist_u32(&core->state->journal_count, core->journal.count);
    for (uint32_t i = 0; i < core->journal.count; i++)
        apply(&core->state->journal[i], core->journal.places[i]);
    persist_u32(&core->state->journal_count, 0);
    core->journal.count = 0;
}

static struct file file_of(const struct journal_entry *entry)
{
    return (struct file){.kind = (enum file_kind)(entry->target >> 56 & 0x7f),
                         .number = (uint32_t)(entry->target >> 40 & 0xffff)};
}

static uint64_t width_of(const struct journal_entry *entry)
{
    return entry->target & TARGET_NARROW ? sizeof(uint32_t) : sizeof(uint64_t);
}

/* Whether a daemon could have written the entry. A commit never changes a file's header, and its
 * last entry, and only that, is a receipt. */
static bool is_plausible(const struct journal_entry *entry, bool is_last)
{
    static const uint64_t first_offsets[FILE_HOLDS] = {
        [FILE_STATE] = offsetof(struct state, sessions),
        [FILE_DIRECTORY] = offsetof(struct directory, entries),
        [FILE_TABLE] = offsetof(struct table, uid),
    };
    enum file_kind kind = file_of(entry).kind;
    uint64_t offset = entry->target & TARGET_OFFSET_MASK;
    bool is_receipt =
        kind == FILE_STATE && offset < offsetof(struct state, names) &&
        offset % sizeof(struct session_record) == offsetof(struct session_record, receipt);

    return kind < FILE_HOLDS && offset >= first_offsets[kind] && is_receipt == is_last &&
           offset % width_of(entry) == 0;
}

/* Applies one entry after a restart. It stores through a mapping, because clients may be reading
 * the word, and write() could change it one byte at a time. */
static int replay(struct core *core, const struct journal_entry *entry, struct file *file)
{
    struct backing *backing = core->backing;
    struct file wanted = file_of(entry);
    uint64_t offset = entry->target & TARGET_OFFSET_MASK;

    if (!file->is_open || file->kind != wanted.kind || file->number != wanted.number) {
        backing->close(backing, file);
        *file = wanted;
        int r = backing->open(backing, file);
        if (r == -ENOENT || r == -EACCES || (r == 0 && file->bytes == 0))
            return 0; /* its arena will be found damaged */
        if (r == 0)
            r = backing->map(backing, file,
                             file->kind == FILE_STATE ? sizeof(struct state) : file->bytes);
        if (r < 0)
            return core_explain(core, r, file);
    }
    if (file->base && span_fits(offset, width_of(entry), file->mapped_bytes))
        apply(entry, (char *)file->base + offset);
    return 0;
}

int journal_recover(struct core *core)
{
    struct state *state = core->state;
    uint32_t count = state->journal_count;
    struct file file = {0};
    int r = count <= JOURNAL_MAX_ENTRIES ? 0 : -EUCLEAN;

    for (uint32_t i = 0; r == 0 && i < count; i++)
        if (!is_plausible(&state->journal[i], i == count - 1))
            r = -EUCLEAN;
    for (uint32_t i = 0; r == 0 && i < count; i++)
        r = replay(core, &state->journal[i], &file);
    core->backing->close(core->backing, &file);
    if (r == 0 && count != 0)
        persist_u32(&state->journal_count, 0);
    return r;
}
