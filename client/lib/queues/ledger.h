/* An end's ledger: its loans, and the messages that it is done with, in shared memory where the
 * daemon finds them if this process dies. See `struct ledger`. */
#pragma once

#include "client/lib/allocating/pace.h"
#include "client/lib/base/client.h"
#include "client/lib/base/through_daemon.h"
#include "shm/queue/layout.h"
#include "shm/support/vector.h"

struct end_ledger {
    struct ledger *shared; /* only what is in use can be touched */
    uint32_t number;
    u32_vector unused_loans;

    /* A block of `done` is written over only once the daemon has answered the frees of what it
     * listed. Its ticket says when that is. */
    uint64_t *next_done, *done_end;
    uint32_t done_block;
    uint64_t tickets[DONE_MAX_BLOCKS];

    uint64_t unsent_bytes, unsent_max_bytes; /* of messages whose frees are queued */
    struct pace pace;

    /* The queued frees make a whole batch. Sending it takes a system call, which would delay what
     * the receiver does next. So the batch leaves when the receiver finds the queue empty, or else
     * when it is done with the next message. */
    bool are_frees_due;
};

int ledger_open(struct end_ledger *ledger, int holds_fd, uint64_t arena_max_bytes);
void ledger_close(struct end_ledger *ledger);

/* The count goes up before a place is taken, and down after it is left. */
static inline void ledger_count_places(const struct end_ledger *ledger, int change)
{
    struct ledger_header *header = &ledger->shared->header;
    STORE_RELEASE(header->held_places, header->held_places + (uint32_t)change);
}

static inline void count_one(uint64_t *count)
{
    STORE_RELAXED(*count, *count + 1);
}

int ledger_add_loan_entry(hd_client *client, struct end_ledger *ledger);

/* Makes sure that there is an empty entry, and gives its index. It stays unused until it is taken.
 */
static inline int ledger_find_loan_entry(hd_client *client, struct end_ledger *ledger,
                                         uint32_t *index)
{
    int r = UNLIKELY(ledger->unused_loans.count == 0) ? ledger_add_loan_entry(client, ledger) : 0;

    if (r == 0)
        *index = ledger->unused_loans.items[ledger->unused_loans.count - 1];
    return r;
}

static inline void ledger_take_loan_entry(struct end_ledger *ledger, hd_handle handle)
{
    STORE_RELEASE(ledger->shared->loans[ledger->unused_loans.items[--ledger->unused_loans.count]],
                  handle);
}

static inline void ledger_give_loan_entry(struct end_ledger *ledger, uint32_t index)
{
    STORE_RELEASE(ledger->shared->loans[index], HD_NULL);
    ledger->unused_loans.items[ledger->unused_loans.count++] = index;
}

int ledger_begin_done_block(hd_client *client, struct end_ledger *ledger);

/* Makes sure that one more message can be listed as done. */
static inline int ledger_prepare_done(hd_client *client, struct end_ledger *ledger)
{
    return UNLIKELY(ledger->next_done == ledger->done_end) ? ledger_begin_done_block(client, ledger)
                                                           : 0;
}

/* From here on the message is the daemon's to free, so its place or its loan can go. */
static inline void ledger_list_done(struct end_ledger *ledger, hd_handle handle)
{
    RELEASE_THROUGH_DAEMON();
    STORE_RELEASE(*ledger->next_done++, handle);
    count_one(&ledger->shared->header.finished);
}

/* Queues the free of a message that is listed as done. This can take a system call, so it comes
 * after whatever other ends are waiting for. */
void ledger_free_done(hd_client *client, struct end_ledger *ledger, hd_handle handle, size_t size);

/* Sends the queued frees now. */
void ledger_send_frees(hd_client *client, struct end_ledger *ledger);
