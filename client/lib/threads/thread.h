/* One thread's state for one client: its pins, its stock and its queued frees. */
#pragma once

#include "client/lib/base/client.h"
#include "shm/size_class.h"

struct thread {
    struct hd_thread inline_part;

    /* free.c. The thread adds; under the lock, any thread sends what is between the counts. */
    hd_handle *frees;
    uint32_t free_count, free_capacity, frees_sent;

    /* stock.c */
    struct stock *recent_stocks[SIZE_CLASSES * 2];
    struct map stocks;
    size_t stocks_after_sweep;
    uint64_t frees_since_refill, last_refilled_key;

    /* scope.c */
    u32_vector blocks; /* a stack */
    struct list bags;

    struct thread *next_of_thread;
    struct list client_link;
};

static inline struct thread *thread_from(struct hd_thread *inline_part)
{
    return CONTAINER_OF(inline_part, struct thread, inline_part);
}

/* The state that this thread used last, if it is this client's; else NULL. */
static inline struct thread *thread_current(const hd_client *client)
{
    struct hd_thread *current = hd_this_thread;
    return LIKELY(LOAD_RELAXED(current->client) == client) ? thread_from(current) : NULL;
}

/* Finds or makes the state, and makes it current. NULL after a failure. */
struct thread *thread_switch(hd_client *client);

static inline struct thread *thread_for(hd_client *client)
{
    struct thread *thread = thread_current(client);
    return thread ? thread : thread_switch(client);
}

/* Makes it current if it is this thread's and has a client; else NULL. Safe for any pointer. */
struct thread *thread_claim(const struct hd_thread *candidate);

/* With the registry's lock. The states stay with their threads, empty. */
void threads_forget(hd_client *client);

/* The parts of a thread's end, under the client's lock. With `for_good` the session is over, and
 * the daemon need not be told. */
void scopes_end(struct thread *thread, bool for_good);
void stocks_end(struct thread *thread, bool for_good);
void frees_end(struct thread *thread, bool for_good);
