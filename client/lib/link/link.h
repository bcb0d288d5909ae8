/* The socket, and the calls that are under way on it.
 *
 * Replies come in the order of the requests. Any thread sends, without blocking. Of the threads
 * that wait, one leads: it reads for all, and connects anew when the socket ends. Every call that
 * has no reply is then sent again. */
#pragma once

#include "client/lib/base/descriptor.h"
#include "client/lib/base/error.h"
#include "proto/descriptors.h"
#include "proto/frame.h"
#include "shm/support/list.h"
#include "shm/support/spin.h"

#include <sys/un.h>

struct call;

/* With the lock held, for a reply that nobody waits for. */
typedef void late_reply(hd_client *client, const struct call *call);

struct call {
    hd_client *client;
    struct list link;
    uint64_t id;
    uint64_t target;
    Wire__Request__BodyCase kind;
    byte_vector frame;
    size_t sent_bytes;

    bool has_left;    /* some daemon may have it */
    bool is_detached; /* nobody waits for it: it is the link's to free */
    bool is_void;     /* its caller gave up, and it need not be sent again */
    late_reply *late;
    uint64_t deadline_ns; /* until when its caller waits */

    Wire__Reply *reply; /* NULL until it has come */
    struct scratch scratch;
    struct descriptors descriptors;
};

/* A lock that may be held across a request. Threads get it in the order in which they came, waiting
 * for it can time out, and fork() does not wait for it. All zero is open. */
struct gate {
    struct gate_pass *line; /* the first has the gate */
};

struct gate_pass {
    hd_client *client; /* NULL: not entered */
    struct gate *gate;
    struct gate_pass *next;
};

/* When a wait gives up. A time-out is for a daemon that is silent, not for one that is busy with
 * this client's other threads, so unless the deadline is fixed, each reply starts it anew. */
struct deadline {
    uint64_t ns;
    bool is_fixed;
};

struct link {
    struct sockaddr_un address;
    struct own_fd socket;
    bool is_led, send_failed;
    bool is_impatient;           /* in hd_connect(): failing to connect is final */
    bool was_answered;           /* in this session */
    uint32_t progress, sleepers; /* a futex */
    struct spin spin;
    uint64_t retry_delay_ns;

    struct list unsent, unanswered, spare_calls;
    uint32_t call_count, spare_count;
    uint64_t last_id, answered_id;

    /* The daemon keeps one receipt, so one request that leaves one is under way at a time. */
    struct call *once;
    struct gate once_gate;

    struct frame_reader reader;
    struct descriptors inbox[2]; /* those of a send can come before the end of the last one */
    uint32_t inbox_count;

    int fatal;                      /* every call fails with it */
    char trouble[ERROR_TEXT_BYTES]; /* why, or why the last try to connect failed */
};

/* All of these need the client's lock, and those that wait drop it meanwhile. */

void link_init(struct link *link);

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

/* Waits until a request that leaves a receipt may be sent. */
int link_wait_for_once(hd_client *client, struct deadline deadline);

/* Gives the socket up, so that the session carries on over a new one. */
void link_hang_up(struct link *link);

/* Has the waiting threads look again. */
void link_wake(struct link *link);

/* Notes why the daemon cannot be had; with `fatal`, a negative errno, for good. */
void link_set_trouble(struct link *link, int fatal, const char *format, ...) PRINTF_LIKE(3);

static inline int link_fail(const struct link *link)
{
    int fatal = link->fatal;
    hd_fail(fatal, "%s", link->trouble);
    return fatal;
}

struct deadline link_deadline(const hd_client *client);

/* These two take the client's lock themselves. */
int gate_enter(hd_client *client, struct gate *gate, struct gate_pass *pass);
void gate_leave(struct gate_pass *pass);
#define GATE_PASS(name) CLEANUP(gate_leave) struct gate_pass name = {0}

/* Returns 0 or an errno. */
int futex_wait(const uint32_t *word, uint32_t seen, bool is_shared, uint64_t timeout_ns);
