#include "client/lib/queues/ledger.h"

#include "client/lib/allocating/free.h"
#include "client/lib/base/pages.h"
#include "client/lib/link/call.h"

/* Frees leave once their messages add up to a batch (see pace.h), or to this share of the arena. */
#define UNSENT_ARENA_SHARE 32U

int ledger_open(struct end_ledger *ledger, int holds_fd, uint64_t arena_max_bytes)
{
    ledger->unsent_max_bytes = arena_max_bytes / UNSENT_ARENA_SHARE;
    ledger->shared = pages_map(pages_begin(holds_fd), NULL, sizeof(struct ledger), PROT_NONE,
                               ledger_offset(ledger->number));
    if (!ledger->shared)
        return fail_to_map(errno, "the end's ledger", sizeof(struct ledger));
    return pages_reserve(ledger->shared, sizeof(struct ledger_header))
               ? 0
               : fail_system(errno, "reserve the end's ledger");
}

void ledger_close(struct end_ledger *ledger)
{
    if (ledger->shared)
        munmap(ledger->shared, sizeof(struct ledger));
    VECTOR_FREE(&ledger->unused_loans);
    *ledger = (struct end_ledger){0};
}

/* Under the lock, so that fork() finds the vector whole. Giving an entry back then needs no memory.
 */
int ledger_add_loan_entry(hd_client *client, struct end_ledger *ledger)
{
    HOLD_LOCK(client);
    uint32_t index = ledger->shared->header.loan_count;
    uint64_t *entry = &ledger->shared->loans[index];

    if (index >= END_MAX_LOANS)
        return FAIL(ENOSPC, "this end has %u loans, which is the limit; send some, or give them up",
                    END_MAX_LOANS);
    if (!VECTOR_RESERVE(&ledger->unused_loans, (size_t)index + 1))
        return fail_no_memory();
    if ((uintptr_t)entry % PAGE_BYTES == 0 && !pages_reserve(entry, sizeof(*entry)))
        return fail_system(errno, "reserve room for more loans");
    STORE_RELEASE(ledger->shared->header.loan_count, index + 1);
    ledger->unused_loans.items[ledger->unused_loans.count++] = index;
    return 0;
}

static uint32_t block_count(const struct end_ledger *ledger)
{
    return ledger->shared->header.done_count / DONE_BLOCK_HANDLES;
}

/* The one with the oldest ticket. */
static uint32_t oldest_block(const struct end_ledger *ledger)
{
    uint32_t oldest = 0;

    for (uint32_t block = 1; block < block_count(ledger); block++)
        if (ledger->tickets[block] < ledger->tickets[oldest])
            oldest = block;
    return oldest;
}

static bool add_block(struct end_ledger *ledger)
{
    uint32_t count = block_count(ledger);

    if (count >= DONE_MAX_BLOCKS ||
        !pages_reserve(ledger->shared->done[count], sizeof(ledger->shared->done[count])))
        return false;
    STORE_RELEASE(ledger->shared->header.done_count, (count + 1) * DONE_BLOCK_HANDLES);
    return true;
}

/* The ledger grows rather than wait, so that messages flow while the daemon is down. */
int ledger_begin_done_block(hd_client *client, struct end_ledger *ledger)
{
    if (ledger->done_end) {
        ledger->tickets[ledger->done_block] = frees_send_for_ticket(client);
        ledger->unsent_bytes = 0;
        ledger->are_frees_due = false;
    }

    uint32_t block = oldest_block(ledger);
    if (!ledger->done_end || !frees_are_answered(client, ledger->tickets[block])) {
        int r = 0;
        if (add_block(ledger))
            block = block_count(ledger) - 1;
        else
            r = ledger->done_end ? frees_wait_for(client, ledger->tickets[block])
                                 : fail_system(errno, "reserve the end's ledger");
        if (r < 0)
            return r;
    }
    ledger->done_block = block;
    ledger->next_done = ledger->shared->done[block];
    ledger->done_end = ledger->next_done + DONE_BLOCK_HANDLES;
    return 0;
}

void ledger_send_frees(hd_client *client, struct end_ledger *ledger)
{
    pace_next_batch(&ledger->pace);
    ledger->unsent_bytes = 0;
    ledger->are_frees_due = false;
    frees_send_all(client);
    pace_count_request(&ledger->pace, ledger->pace.began_ns);
}

/* If the free cannot be queued, the daemon still finds the message in the ledger. */
void ledger_free_done(hd_client *client, struct end_ledger *ledger, hd_handle handle, size_t size)
{
    struct ledger_header *header = &ledger->shared->header;
    uint64_t batch_bytes = min_u64(ledger->unsent_max_bytes, pace_batch_bytes(&ledger->pace));

    frees_add(client, handle);
    ledger->unsent_bytes += size;
    if (UNLIKELY(ledger->unsent_bytes >= batch_bytes)) {
        /* A message that is most of a batch goes at once, since the next loan needs its pages. */
        if (ledger->are_frees_due || size > batch_bytes / 2)
            ledger_send_frees(client, ledger);
        else
            ledger->are_frees_due = true;
    }
    if (UNLIKELY(!LOAD_RELAXED(header->is_watched))) {
        STORE_RELAXED(header->is_watched, 1);
        call_post_cleanup(client, REQUEST(WATCH_LEDGER, watch_ledger, NUMBER(ledger->number)));
    }
}
