/* What all layers share of a client: its settings, its lock, and room for each layer's state.
 *
 * The one lock covers all of that state, and is never held while waiting. Derefs, pins, allocating
 * from stock and queueing a free do not take it. */
#pragma once

#include "client/lib/base/error.h"
#include "shm/shared.h"
#include "shm/support/list.h"

#include <pthread.h>

/* Room for a struct that a higher layer declares. Only that layer knows what is in it, and finds it
 * with STATE_IN(). Unlike a pointer, this costs the hot paths no load. It starts as all zero. */
#define ROOM(name, bytes) uint64_t name[(bytes) / sizeof(uint64_t)]
#define STATE_IN(type, room)                                                \
    ({                                                                      \
        _Static_assert(sizeof(type) <= sizeof(room), "enlarge its ROOM()"); \
        (type *)(void *)(room);                                             \
    })

/* How often a thread that waits calls `interrupt_check`. */
#define INTERRUPT_INTERVAL_NS (50 * NS_PER_MS)

struct hd_client {
    struct hd_lookup lookup; /* these two are first, for the inline code of the public headers */
    struct hd_findings findings;
    uint32_t timeout_ms;
    bool read_only, inherits_retains, maps_whole;
    bool hears_edits; /* a program of release 1.0 gets only the events that it knows */
    bool (*interrupt_check)(void *context);
    void *interrupt_context;
    struct list registry_link;
    pthread_mutex_t lock;

    /* The large ones are last, so that the rest share a page. */
    ROOM(session, 256);           /* link/ */
    ROOM(link, 1024);             /* link/ */
    ROOM(shared_ends, 64);        /* mapped/ */
    ROOM(threads, 64);            /* threads/ */
    ROOM(stock_keys, 8);          /* allocating/ */
    ROOM(async_scopes, 64);       /* holding/ */
    ROOM(retains, 320);           /* holding/ */
    ROOM(events, 320);            /* names/ */
    ROOM(commits, 64);            /* values/ */
    ROOM(holds, 2 * KIB + 128);   /* holding/ */
    ROOM(frees, 13 * KIB);        /* allocating/ */
    ROOM(queues, 64 * KIB + 64);  /* queues/ */
    ROOM(attachments, 521 * KIB); /* mapped/ */
};

static inline hd_client *client_lock(hd_client *client)
{
    pthread_mutex_lock(&client->lock);
    return client;
}

static inline void client_unlock(hd_client *client)
{
    pthread_mutex_unlock(&client->lock);
}

static inline void client_unlock_at_exit(hd_client **client)
{
    client_unlock(*client);
}

/* Until the end of the block. */
#define HOLD_LOCK(client) \
    CLEANUP(client_unlock_at_exit) __attribute__((unused)) hd_client *locked_ = client_lock(client)

/* Until the end of the block: a thread that is cancelled inside would leave the client stuck. */
#define DEFER_CANCELLATION \
    CLEANUP(cancellation_restore) __attribute__((unused)) int cancel_state_ = cancellation_defer()

static inline int cancellation_defer(void)
{
    int state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &state);
    return state;
}

static inline void cancellation_restore(const int *state)
{
    pthread_setcancelstate(*state, NULL);
}
