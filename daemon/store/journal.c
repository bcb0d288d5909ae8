#include "daemon/store/journal.h"

#include "daemon/store/core.h"
#include "daemon/store/persist.h"
#include "shm/table.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

#define TARGET_NARROW ((uint64_t)1 << 63)
#define TARGET_LIST ((uint64_t)1 << 39) /* the offset is a list's, and the value its length */
#define TARGET_OFFSET_MASK (TARGET_LIST - 1)

static void add(struct core *core, const struct file *file, void *place, uint64_t flags,
                uint64_t value)
{
    struct journal *journal = &core->journal;
    uint64_t offset = (uint64_t)((char *)place - (char *)file->base);
    struct journal_entry entry = {
        flags | (uint64_t)file->kind << 56 | (uint64_t)file->number << 40 | offset, value};

    if (journal->is_listing) {
        memcpy(journal->list + journal->listed_places.count * sizeof(entry), &entry, sizeof(entry));
        must(VECTOR_PUSH(&journal->listed_places, place));
        return;
    }
    assert(journal->count < JOURNAL_MAX_ENTRIES);
    core->state->journal[journal->count] = entry;
    journal->places[journal->count++] = place;
}

void journal_u64(struct core *core, const struct file *file, uint64_t *place, uint64_t value)
{
    add(core, file, place, 0, value);
}

void journal_u32(struct core *core, const struct file *file, uint32_t *place, uint32_t value)
{
    for (struct save_hooks *save = core->saves; UNLIKELY(save != NULL); save = save->next)
        save->before_store(save, file, place);
    add(core, file, place, TARGET_NARROW, value);
}

void journal_begin_list(struct core *core, void *room)
{
    core->journal.list = room;
    core->journal.is_listing = true;
}

void journal_end_list(struct core *core, const struct file *file)
{
    core->journal.is_listing = false;
    add(core, file, core->journal.list, TARGET_LIST | TARGET_NARROW,
        core->journal.listed_places.count);
}

/* A list is aligned only to four bytes. */
static struct journal_entry listed_entry(const char *list, uint64_t position)
{
    struct journal_entry entry;
    memcpy(&entry, list + position * sizeof(entry), sizeof(entry));
    return entry;
}

static void apply(const struct journal_entry *entry, void *place)
{
    if (entry->target & TARGET_NARROW)
        persist_u32(place, (uint32_t)entry->value);
    else
        persist_u64(place, entry->value);
}

static void apply_list(struct journal *journal)
{
    for (size_t i = 0; i < journal->listed_places.count; i++) {
        struct journal_entry entry = listed_entry(journal->list, i);
        apply(&entry, journal->listed_places.items[i]);
    }
    VECTOR_FREE(&journal->listed_places);
}

void journal_commit(struct core *core)
{
    persist_u32(&core->state->journal_count, core->journal.count);
    for (uint32_t i = 0; i < core->journal.count; i++) {
        if (UNLIKELY(core->state->journal[i].target & TARGET_LIST))
            apply_list(&core->journal);
        else
            apply(&core->state->journal[i], core->journal.places[i]);
    }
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

/* Makes `file` the entry's. It has no `base` if it is missing: its arena will be found damaged. */
static int map_file_of(struct core *core, const struct journal_entry *entry, struct file *file)
{
    struct backing *backing = core->backing;
    struct file wanted = file_of(entry);

    if (file->is_open && file->kind == wanted.kind && file->number == wanted.number)
        return 0;
    backing->close(backing, file);
    *file = wanted;
    int r = backing->open(backing, file);
    if (r == -ENOENT || r == -EACCES || (r == 0 && file->bytes == 0))
        return 0;
    if (r == 0)
        r = backing->map(backing, file,
                         file->kind == FILE_STATE ? sizeof(struct state) : file->bytes);
    return r < 0 ? core_explain(core, r, file) : 0;
}

/* Applies one entry after a restart. It stores through a mapping, because clients may be reading
 * the word, and write() could change it one byte at a time. */
static int replay(struct core *core, const struct journal_entry *entry, struct file *file)
{
    uint64_t offset = entry->target & TARGET_OFFSET_MASK;

    int r = map_file_of(core, entry, file);
    if (r == 0 && file->base && span_fits(offset, width_of(entry), file->mapped_bytes))
        apply(entry, (char *)file->base + offset);
    return r;
}

/* A list is in an arena's data, and changes only that arena's data and table. */
static int replay_list(struct core *core, const struct journal_entry *list, struct file *data)
{
    uint64_t offset = list->target & TARGET_OFFSET_MASK;
    struct file table = {0};

    int r = map_file_of(core, list, data);
    if (r < 0 || !data->base || list->value > UINT32_MAX ||
        !span_fits(offset, list->value * sizeof(*list), data->mapped_bytes))
        return r;
    for (uint64_t i = 0; r == 0 && i < list->value; i++) {
        struct journal_entry entry = listed_entry((char *)data->base + offset, i);
        struct file file = file_of(&entry);
        if (file.number == data->number && is_plausible(&entry, false) &&
            (file.kind == data->kind || file.kind == FILE_TABLE))
            r = replay(core, &entry, file.kind == data->kind ? data : &table);
    }
    core->backing->close(core->backing, &table);
    return r;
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
        r = (state->journal[i].target & TARGET_LIST ? replay_list
                                                    : replay)(core, &state->journal[i], &file);
    core->backing->close(core->backing, &file);
    if (r == 0 && count != 0)
        persist_u32(&state->journal_count, 0);
    return r;
}
