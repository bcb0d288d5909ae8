/* One request and its reply. */
#pragma once

#include "client/lib/link/link.h"
#include "client/lib/link/message.h"

#define HELLO_ID 1U

struct call;

/* Handles a reply that nobody waits for. It runs with the client's lock. */
typedef void late_reply(hd_client *client, const struct call *call);

struct call {
    hd_client *client;
    struct list link;
    uint64_t id;
    uint64_t target;
    Wire__Request__BodyCase kind;
    byte_vector frame;
    size_t sent_bytes;

    bool was_sent;     /* whole, on this socket or an earlier one */
    bool is_detached;  /* nobody waits for it: it is the link's to free */
    bool is_cancelled; /* its caller gave up, and it need not be sent again */
    late_reply *late;
    uint64_t deadline_ns; /* until when its caller waits */

    Wire__Reply *reply; /* NULL until it has come */
    struct scratch scratch;
    struct descriptors descriptors;
};

/* A call that ends with the block. Its reply lasts until then. */
#define CALL(name) CLEANUP(call_end) struct call *(name) = NULL

/* Sends and waits. On an error from the daemon, `(*call)->reply` is there too. */
int call_run(hd_client *client, Wire__Request request, struct call **call);
int call_run_until(hd_client *client, Wire__Request request, struct deadline deadline,
                   struct call **call);

/* For a reply that is at most one number. `result` may be NULL. */
int call_simple(hd_client *client, Wire__Request request, uint64_t *result);

/* For a reply with `count` descriptors, which are then in the call. */
int call_for_descriptors(hd_client *client, Wire__Request request, uint32_t count,
                         struct call **call);

/* For a list that comes in pages. `cursor` is the one in the request, and `*call` starts as NULL.
 * Returns 1 with the next page in the call, or 0 after the last. */
int call_next_page(hd_client *client, Wire__Request request, Wire__Number *cursor,
                   struct call **call);

/* The two halves of call_run(). Not for a request that must take effect at most once. */
int call_start(hd_client *client, Wire__Request request, struct call **call);
int call_wait(struct call *call, uint64_t extra_ns);

/* call_start() for any request. It waits while another that takes effect at most once is under way.
 */
int call_start_in_turn(hd_client *client, Wire__Request request, struct call **call);

/* Frees the call. If its reply is still to come, whatever the request creates is undone then. */
void call_end(struct call **call);

/* Sends a request that takes back what a failed call has begun, and keeps that call's error. */
void call_post_cleanup(hd_client *client, Wire__Request request);

/* The rest need the client's lock. */

/* Sends without ever waiting. `late` may be NULL. */
int call_post(hd_client *client, Wire__Request request, late_reply *late);
void call_end_locked(struct call **pointer);

/* For link.c and handshake.c. */
struct call *call_new(hd_client *client, Wire__Request *request);
Wire__Reply *call_unpack(struct call *call, ProtobufCBinaryData payload);
void call_complete(struct call *call);
void call_discard(struct call *call);
void calls_free_spare(struct link *link);

/* The reply's error, if it has one, as this thread's. */
int reply_result(const Wire__Reply *reply);
