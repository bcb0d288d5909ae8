/* Waiting on a queue, and waking those who do. See `struct bell` for the protocol. */
#pragma once

#include "client/lib/base/descriptor.h"
#include "shm/queue/layout.h"
#include "shm/support/spin.h"

#include <handled/queue.h>

/* The queue's pipe; see shm/queue/pipe.h. */
struct bell_pipe {
    struct own_fd descriptor;
    uint32_t users;
};

/* What an end can wait for. */
enum wish {
    WISH_MESSAGE,
    WISH_PLACE,
    WISHES,
};

struct end_bell {
    struct bell_pipe *pipe;
    int poll_fds[WISHES]; /* epoll sets for the user, or -1 */
    bool is_polled;
    struct spin spin;
};

/* These three need the client's lock. `shared` is another end's pipe, or NULL. The descriptor is
 * taken in any case. */
void bell_init(struct end_bell *bell);
int bell_take_pipe(struct end_bell *bell, struct bell_pipe *shared, int fd);
void bell_close(struct end_bell *bell);

void bell_wake(hd_queue *queue, struct bell *bell, uint32_t armed, uint32_t waiters);

/* Call after a sequentially consistent change that a waiter may be waiting for. */
static inline void bell_ring(hd_queue *queue, struct bell *bell, uint32_t always_armed)
{
    uint32_t armed = __atomic_load_n(&bell->armed, __ATOMIC_SEQ_CST);

    if (UNLIKELY((armed | always_armed) & BELL_WAITERS))
        bell_wake(queue, bell, armed, armed | always_armed);
}

/* One try at something. -EAGAIN, with no message, if it has to wait. */
typedef int queue_attempt(hd_queue *queue, void *context);

struct wait {
    enum wish wish;
    queue_attempt *attempt;
    void *context;
    int timeout_ms;
    const char *obstacle; /* for messages: "the queue is empty" */

    /* It needs room in the arena, which can come without a ring, and each try is a request. */
    bool needs_arena;
};

/* For after a first attempt has failed: tries until it no longer gives -EAGAIN, or time is up. */
int bell_wait(hd_queue *queue, const struct wait *wait);

/* The user's descriptor for this wish. `may_be_met` says whether it should start out readable. */
int bell_poll_fd(hd_queue *queue, enum wish wish, bool (*may_be_met)(hd_queue *queue));
