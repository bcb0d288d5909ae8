/* One thread's state for one client. The layers above keep its pins, stock and queued frees in it.
 */
#pragma once

#include "client/lib/base/client.h"

struct thread {
    struct hd_thread inline_part;
    ROOM(frees, 32);               /* allocating/ */
    ROOM(stocks, 1024);            /* allocating/ */
    ROOM(scopes, 48);              /* holding/ */
    struct thread *next_of_thread; /* the same thread's state for another client */
    struct list client_link;
};

/* Why a thread's state ends. */
enum ending {
    ENDING_THREAD,  /* the session goes on, so what the thread had must be given back */
    ENDING_SESSION, /* only private memory is freed, since the rest is gone or is our parent's */
};

/* The layers above end their parts of the state. It is called with the client's lock. */
typedef void thread_end_hook(struct thread *thread, enum ending ending);

/* All threads that have used a client. */
struct threads {
    struct list all; /* by `client_link` */
    thread_end_hook *on_end;
};

static inline struct threads *threads_of(const hd_client *client)
{
    return STATE_IN(struct threads, client->threads);
}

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

void threads_init(hd_client *client, thread_end_hook *on_end);

/* With the registry's lock. The states stay with their threads, empty. */
void threads_forget(hd_client *client);
