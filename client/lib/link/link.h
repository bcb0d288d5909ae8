/* The socket, and the calls that are under way on it. A call is one request and its reply.
 *
 * Replies come in the order of the requests. Any thread sends, without blocking. Of the threads
 * that wait, one is the leader: it reads for all, and connects anew when the socket ends. Every
 * call that has no reply is then sent again. */
#pragma once

#include "client/lib/base/descriptor.h"
#include "client/lib/link/gate.h"
#include "client/lib/link/session.h"
#include "proto/descriptors.h"
#include "proto/frame.h"
#include "shm/support/spin.h"

#include <sys/un.h>

/* When a wait gives up. A time-out is for a daemon that is silent, not for one that is busy with
 * this client's other threads, so unless the deadline is fixed, each reply starts it anew. */
struct deadline {
    uint64_t ns;
    bool is_fixed;
};

struct link {
    struct sockaddr_un address;
    struct own_fd socket;
    bool has_leader, send_failed;
    bool is_first_connect;      /* in hd_connect(), where a failure is not retried */
    bool was_answered;          /* in this session */
    uint32_t wakeups, sleepers; /* a futex for threads that do not lead */
    struct spin spin;
    uint64_t retry_delay_ns;

    struct list unsent, unanswered, spare_calls;
    uint32_t call_count, spare_count;
    uint64_t last_id, answered_id;

    /* Some requests must take effect at most once; see proto/rules.h. The daemon remembers the
     * reply to only the latest, so only one of them is under way at a time. */
    struct call *once_call;
    struct gate once_gate;

    struct frame_reader reader;
    struct descriptors inbox[2]; /* one reply's can arrive before the previous one ends */
    uint32_t inbox_count;

    int fatal;                      /* if not 0, every call fails with it */
    char failure[ERROR_TEXT_BYTES]; /* why, or why the last try to connect failed */
};

static inline struct link *link_of(const hd_client *client)
{
    return STATE_IN(struct link, client->link);
}

/* All of these need the client's lock, and those that wait drop it meanwhile. */

void link_init(struct link *link, struct sockaddr_un address);

/* Closes the socket and frees every call. */
void link_reset(hd_client *client);

/* Sends what the socket has room for. */
void link_flush(hd_client *client);

/* Reads and reconnects, as far as that needs no waiting. False if the daemon is known to be away.
 */
bool link_poll(hd_client *client);

typedef bool link_condition(const hd_client *client, const void *context);

/* Waits for something that a reply brings about. */
int link_wait(hd_client *client, link_condition *is_met, const void *context,
              struct deadline deadline);

/* As link_wait(), for something that another thread brings about. It never reads the socket. */
int link_wait_for_thread(hd_client *client, link_condition *is_met, const void *context);

/* Gives the socket up, so that the session carries on over a new one. */
void link_hang_up(struct link *link);

/* Wakes the waiting threads, so that they check their conditions again. */
void link_wake(struct link *link);

/* Records why the daemon cannot be reached. If `fatal`, a negative errno, is not 0, the failure is
 * permanent. */
void link_note_failure(struct link *link, int fatal, const char *format, ...) PRINTF_LIKE(3);

static inline int link_fail(const struct link *link)
{
    int fatal = link->fatal;
    hd_fail(fatal, "%s", link->failure);
    return fatal;
}

struct deadline link_deadline(const hd_client *client);
