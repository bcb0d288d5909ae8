#include "daemon/lifetimes/receipts.h"

#include "daemon/arenas/state_pages.h"
#include "daemon/store/persist.h"

static uint64_t receipt_bytes_for(uint64_t results)
{
    return results > 1 ? min_u64(results, BATCH_MAX_HANDLES) * sizeof(uint64_t) : 0;
}

int receipt_prepare(struct core *core, struct session *session, uint32_t results)
{
    uint64_t bytes = receipt_bytes_for(results);
    int r = state_pages_extend(core, receipt_offset(session->id), session->receipt_bytes, bytes);
    if (r == 0)
        session->receipt_bytes = max_u64(session->receipt_bytes, bytes);
    return r;
}

void request_commit(struct core *core, struct session *session)
{
    struct session_record *record = session->record;
    const u64_vector *results = &session->request.results;

    /* The previous results can be overwritten before the commit. The client has received them, or
     * it would not have sent this request. */
    if (results->count == 1)
        persist_u64(&record->result, results->items[0]);
    else if (results->count > 1)
        must(core->backing->write(core->backing, &core->state_file, receipt_offset(session->id),
                                  results->items, results->count * sizeof(uint64_t)) == 0);
    journal_u64(core, &core->state_file, &record->receipt,
                session->request.id << 16 | results->count);

    journal_commit(core);
}

bool receipt_recall(struct core *core, struct session *session)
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

void receipt_forget(struct core *core, struct session *session)
{
    state_pages_release(core, receipt_offset(session->id), session->receipt_bytes);
    state_pages_trim(core, receipt_offset(session->id), RECEIPT_BYTES);
    session->receipt_bytes = 0;
}

/* Charges each session for the space of its last receipt. An earlier, longer one may have reserved
 * more, but we cannot tell how much, so everything else is given back. */
void receipts_recover(struct core *core)
{
    for (uint32_t id = 1; id < core->state->session_count; id++) {
        struct session *session = session_at(core, id);
        if (!session || session->record->state != SESSION_OPEN)
            continue;
        session->receipt_bytes = receipt_bytes_for(session->record->receipt & 0xffffU);
        state_pages_adopt(core, receipt_offset(id), session->receipt_bytes);
    }
    state_pages_trim(core, receipt_offset(0), core->state->session_count * RECEIPT_BYTES);
}

void request_commit_result(struct core *core, struct session *session, uint64_t result)
{
    must(VECTOR_PUSH(&session->request.results, result));
    request_commit(core, session);
}
