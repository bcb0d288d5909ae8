#include "daemon/core/journal.h"

#include "daemon/core/budget.h"
#include "daemon/core/persist.h"
#include "daemon/core/session.h"
#include "daemon/core/state_pages.h"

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

static uint64_t receipt_bytes_for(uint64_t results)
{
    return results > 1 ? min_u64(results, BATCH_MAX_HANDLES) * sizeof(uint64_t) : 0;
}

int journal_prepare(struct core *core, struct session *session, uint32_t results)
{
    uint64_t bytes = receipt_bytes_for(results);
    int r = state_pages_extend(core, receipt_offset(session->id), session->receipt_bytes, bytes);
    if (r == 0)
        session->receipt_bytes = max_u64(session->receipt_bytes, bytes);
    return r;
}

void journal_commit(struct core *core, struct session *session)
{
    struct session_record *record = session->record;
    const u64_vector *results = &session->request.results;

    /* The client has seen the previous receipt's reply, or it would not have sent this request. */
    if (results->count == 1)
        persist_u64(&record->result, results->items[0]);
    else if (results->count > 1)
        must(core->backing->write(core->backing, &core->state_file, receipt_offset(session->id),
                                  results->items, results->count * sizeof(uint64_t)) == 0);
    journal_u64(core, &core->state_file, &record->receipt,
                session->request.id << 16 | results->count);

    persist_u32(&core->state->journal_count, core->journal.count);
    for (uint32_t i = 0; i < core->journal.count; i++)
        apply(&core->state->journal[i], core->journal.places[i]);
    persist_u32(&core->state->journal_count, 0);
    core->journal.count = 0;
}

bool journal_recall(struct core *core, struct session *session)
{
    const struct session_record *record = session->record;
    u64_vector *results = &session->request.results;
    size_t count = min_u64(record->receipt & 0xffffU, BATCH_MAX_HANDLES);

    if (record->receipt == 0 || record->receipt >> 16 != session->request.id)
        return false;
    must(VECTOR_RESERVE(results, count));
    results->count = count;
    if (count == 1)
        results->items[0] = record->result;
    else if (count > 1)
        must(core->backing->read(core->backing, &core->state_file, receipt_offset(session->id),
                                 results->items, count * sizeof(uint64_t)) == 0);
    return true;
}

void journal_forget(struct core *core, struct session *session)
{
    state_pages_release(core, receipt_offset(session->id), session->receipt_bytes);
    state_pages_trim(core, receipt_offset(session->id), RECEIPT_BYTES);
    session->receipt_bytes = 0;
}

/* Only the last receipt is known, so what earlier and longer ones had reserved goes back. */
void journal_recover_receipts(struct core *core)
{
    for (uint32_t id = 1; id < core->state->session_count; id++) {
        struct session *session = core->sessions[id];
        if (!session || session->record->state != SESSION_OPEN)
            continue;
        session->receipt_bytes = receipt_bytes_for(session->record->receipt & 0xffffU);
        state_pages_adopt(core, receipt_offset(id), session->receipt_bytes);
    }
    state_pages_trim(core, receipt_offset(0), core->state->session_count * RECEIPT_BYTES);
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

/* No entry is about a file's header, and the last is a receipt. */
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

/* Through a mapping, since clients are reading and write() may store a byte at a time. */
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
            return budget_explain(core, r, file);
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
