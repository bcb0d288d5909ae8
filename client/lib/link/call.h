/* One request and its reply. */
#pragma once

#include "client/lib/base/client.h"

#define HELLO_ID 1U

/* A Request with one body: REQUEST(FREE, free, &handles). */
#define REQUEST(KIND, field, body)                                                \
    ((Wire__Request){.base = PROTOBUF_C_MESSAGE_INIT(&wire__request__descriptor), \
                     .body_case = WIRE__REQUEST__BODY_##KIND,                     \
                     .field = (body)})

/* A message with some fields set: MESSAGE(Number, number, .value = 1). */
#define MESSAGE(Type, type, ...) \
    (&(Wire__##Type){.base = PROTOBUF_C_MESSAGE_INIT(&wire__##type##__descriptor), __VA_ARGS__})
#define EMPTY (&(Wire__Empty)WIRE__EMPTY__INIT)
#define NUMBER(number_) MESSAGE(Number, number, .value = (number_))
#define HANDLES(items, count) \
    MESSAGE(Handles, handles, .n_handles = (count), .handles = (uint64_t *)(items))

static inline Wire__Request request_on(uint64_t target, Wire__Request request)
{
    request.has_target = true;
    request.target = target;
    return request;
}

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

/* The halves of call_run(), for a request that may be repeated. */
int call_start(hd_client *client, Wire__Request request, struct call **call);
int call_wait(struct call *call);

/* If the reply has not come, what the request makes is undone when it does. */
void call_end(struct call **call);

/* Sends a request that takes back what a failed call has begun, and keeps that call's error. */
void call_post_cleanup(hd_client *client, Wire__Request request);

/* The rest need the client's lock. */

/* Sends without ever waiting. `late` may be NULL. */
int call_post(hd_client *client, Wire__Request request, late_reply *late);
void call_end_locked(struct call **pointer);

/* For the link. */
struct call *call_new(hd_client *client, Wire__Request *request);
Wire__Reply *call_unpack(struct call *call, ProtobufCBinaryData payload);
void call_complete(struct call *call);
void call_discard(struct call *call);
void calls_free_spare(struct link *link);

/* The reply's error, if it has one, as this thread's. */
int reply_result(const Wire__Reply *reply);
