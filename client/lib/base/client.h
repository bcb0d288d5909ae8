/* What a client is made of. One lock covers it all, and is never held while waiting; what must be
 * exclusive across a request has a gate. Derefs, pins, stock and queued frees take neither. */
#pragma once

#include "client/lib/base/error.h"
#include "client/lib/holding/holds.h"
#include "client/lib/link/identity.h"
#include "client/lib/link/link.h"
#include "client/lib/names/events.h"
#include "proto/steps.h"
#include "shm/directory.h"

#include <pthread.h>

struct hd_client {
    struct hd_lookup lookup;
    struct view *views[SEGMENT_IDS]; /* by arena id */
    const struct directory *directory;
    uint64_t instance_id;
    uint32_t timeout_ms;
    bool read_only, inherits_retains, maps_whole;
    bool (*interrupt_check)(void *context);
    void *interrupt_context;

    /* registry.c; the last two only while a forked child takes over from its parent */
    struct list registry_link;
    struct life parent_life;
    struct map parent_retains;

    pthread_mutex_t lock;
    struct link link;
    struct list threads;
    struct holds_file holds;
    struct events events;

    /* greeting.c */
    uint32_t session; /* 0: there is none yet, as in a forked child */
    uint64_t secret;

    /* identity.c */
    struct identity identity; /* as the daemon knows it */
    bool follows_identity;

    /* lookup.c */
    uint64_t published_ids[SEGMENT_IDS / 64]; /* a bit for each that some view has listed */

    /* views.c */
    struct list live_views, retired_views, parked_views;
    size_t live_count, retired_count;
    uint64_t arenas_ended;
    struct gate attach_gate;

    /* stock.c and free.c */
    uint64_t last_stock_key;
    uint64_t last_free_id;
    uint32_t frees_pending;
    struct saved_error free_error;
    struct steps steps;

    /* async.c and retain.c */
    struct map async_scopes;
    uint64_t last_async_id;
    struct map retains; /* by handle: [count:32 | slot:32] */
    u32_vector free_retain_slots;
    uint32_t retain_slots;

    /* values/commit.c */
    struct gate build_gate;
    hd_handle fresh_value;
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

/* The process-wide list of clients, which fork() and exiting threads go through. Its lock comes
 * before any client's. */
void registry_lock(void);
void registry_unlock(void);
int registry_add(hd_client *client);

/* Drops, without a word to the daemon, all that belongs to the session, but for its sign of life.
 */
void client_forget_session(hd_client *client);

void async_forget(hd_client *client);
