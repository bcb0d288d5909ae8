#include "client/lib/link/call.h"

#include "proto/rules.h"

#define SPARE_MAX_CALLS 8U
#define SPARE_MAX_BYTES (128 * KIB)
#define SCRATCH_FIRST_BYTES (1 * KIB)
#define SCRATCH_MAX_BYTES (16 * MIB)

/* With more replies unread than this, call_post() reads them, since the daemon stops serving a
 * client whose socket is full. */
#define UNREAD_MAX_CALLS 16U

static void call_free(struct call *call)
{
    VECTOR_FREE(&call->frame);
    free(call->scratch.bytes);
    free(call);
}

void calls_free_spare(struct link *link)
{
    LIST_FOR_EACH (struct call, call, &link->spare_calls, link)
        call_free(call);
    list_init(&link->spare_calls);
    link->spare_count = 0;
}

static void leave_queue(struct call *call)
{
    struct link *link = link_of(call->client);

    if (list_is_empty(&call->link))
        return;
    list_remove(&call->link);
    link->call_count--;
    if (link->once_call == call)
        link->once_call = NULL;
}

static struct call *take_spare(struct link *link, struct call *call)
{
    list_remove(&call->link);
    link->spare_count--;
    return call;
}

void call_discard(struct call *call)
{
    struct link *link = link_of(call->client);

    leave_queue(call);
    if (call->descriptors.count > 0) {
        DEFER_CANCELLATION;
        life_close_descriptors(&session_of(call->client)->life, &call->descriptors);
    }
    if (call->frame.capacity + call->scratch.size > SPARE_MAX_BYTES) {
        call_free(call);
        return;
    }
    list_append(&link->spare_calls, &call->link);
    if (++link->spare_count > SPARE_MAX_CALLS)
        call_free(take_spare(link, CONTAINER_OF(link->spare_calls.next, struct call, link)));
}

/* A spare call of the same kind of request is likely to have buffers of the right size. */
static struct call *find_spare(struct link *link, Wire__Request__BodyCase kind)
{
    LIST_FOR_EACH (struct call, call, &link->spare_calls, link)
        if (call->kind == kind)
            return take_spare(link, call);
    return NULL;
}

/* Packs the request, and queues it behind those that are not sent yet. NULL: out of memory. */
struct call *call_new(hd_client *client, Wire__Request *request)
{
    struct link *link = link_of(client);
    struct call *call = find_spare(link, request->body_case);

    if (!call && !(call = calloc(1, sizeof(*call))))
        return NULL;
    request->id = request->body_case == WIRE__REQUEST__BODY_HELLO ? HELLO_ID : ++link->last_id;
    *call = (struct call){.client = client,
                          .id = request->id,
                          .target = request->target,
                          .kind = request->body_case,
                          .frame = {call->frame.items, 0, call->frame.capacity},
                          .scratch = call->scratch};
    if (!frame_append(&call->frame, &request->base)) {
        call_free(call);
        return NULL;
    }
    list_init(&call->link);
    list_append(&link->unsent, &call->link);
    link->call_count++;
    return call;
}

/* protobuf-c does not say whether it ran out of scratch memory or the reply is malformed. So we
 * retry with more memory, up to a limit. */
Wire__Reply *call_unpack(struct call *call, ProtobufCBinaryData payload)
{
    struct scratch *scratch = &call->scratch;

    for (size_t size = round_up(payload.len + SCRATCH_FIRST_BYTES, SCRATCH_FIRST_BYTES);
         size <= SCRATCH_MAX_BYTES; size = scratch->size * 4) {
        if (scratch->size < size) {
            free(scratch->bytes);
            scratch->bytes = malloc(size);
            scratch->size = scratch->bytes ? size : 0;
        }
        Wire__Reply *reply = frame_unpack(&wire__reply__descriptor, payload, scratch);
        if (reply || !scratch->bytes)
            return reply;
    }
    return NULL;
}

void call_complete(struct call *call)
{
    leave_queue(call);
    if (!call->is_detached)
        return;
    if (call->late)
        call->late(call->client, call);
    call_discard(call);
}

int reply_result(const Wire__Reply *reply)
{
    struct text message = text_from_wire(reply->message);

    if (!reply->has_error)
        return 0;
    return hd_fail(reply->error - 1 < 4095 ? -(int)reply->error : -EPROTO, "%.*s",
                   (int)message.length, message.bytes);
}

int call_post(hd_client *client, Wire__Request request, late_reply *late)
{
    DEFER_CANCELLATION;
    struct link *link = link_of(client);

    if (link->fatal != 0)
        return link_fail(link);
    struct call *call = call_new(client, &request);
    if (!call)
        return fail_no_memory();
    call->is_detached = true;
    call->late = late;
    link_flush(client);
    if (link->socket.fd < 0 || link->send_failed || link->call_count > UNREAD_MAX_CALLS)
        link_poll(client);
    return 0;
}

void call_post_cleanup(hd_client *client, Wire__Request request)
{
    struct saved_error error;

    HOLD_LOCK(client);
    error_save(&error);
    call_post(client, request, NULL);
    error_restore(&error);
}

/* Takes back what a request has created after its caller gave up. */
static void undo(hd_client *client, const struct call *call)
{
    const Wire__Reply *reply = call->reply;
    enum undo how = request_rules[call->kind].undo;
    uint64_t made = reply->n_handles > 0 ? reply->handles[0] : HD_NULL;

    if (reply->has_error)
        return;
    if (how == UNDO_END_SAVE && reply->save)
        call_post(client, REQUEST(END_SAVE, end_save, NUMBER(reply->save->id)), NULL);
    else if (how == UNDO_FREE && made)
        call_post(client, REQUEST(FREE, free, HANDLES(reply->handles, reply->n_handles)), NULL);
    else if (how == UNDO_ABANDON_ARENA && made)
        call_post(client, request_on(made, REQUEST(ABANDON_ARENA, abandon_arena, EMPTY)), NULL);
    else if (how == UNDO_RELEASE && made)
        call_post(client, request_on(made, REQUEST(RELEASED, released, EMPTY)), NULL);
}

static bool may_take_effect(const struct call *call)
{
    return call->was_sent || call->sent_bytes > 0;
}

void call_end_locked(struct call **pointer)
{
    struct call *call = *pointer;

    *pointer = NULL;
    if (!call)
        return;
    call->is_detached = true;
    call->is_cancelled = request_rules[call->kind].undo == UNDO_NOTHING;
    call->late = call->is_cancelled ? NULL : undo;
    if (call->reply || !may_take_effect(call) || (call->is_cancelled && call->sent_bytes == 0))
        call_discard(call);
}

void call_end(struct call **call)
{
    if (!*call)
        return;
    HOLD_LOCK((*call)->client);
    call_end_locked(call);
}

/* The deadline moves on by the time that the request has waited for its turn. */
static int start(hd_client *client, Wire__Request *request, struct deadline *deadline,
                 struct call **call)
{
    DEFER_CANCELLATION;
    struct link *link = link_of(client);
    bool is_once = request_rules[request->body_case].is_once;

    uint64_t answered_id = link->answered_id;

    call_end_locked(call);
    identity_follow(client);
    int r = is_once ? gate_wait_for_once(client, *deadline) : 0;
    if (r < 0)
        return r;
    if (link->fatal != 0)
        return link_fail(link);
    if (!(*call = call_new(client, request)))
        return fail_no_memory();
    if (is_once)
        link->once_call = *call;
    if (!deadline->is_fixed && link->answered_id != answered_id)
        deadline->ns = max_u64(deadline->ns, link_deadline(client).ns);
    (*call)->deadline_ns = deadline->ns;
    link_flush(client);
    return 0;
}

static bool is_answered(const hd_client *client, const void *call)
{
    (void)client;
    return ((const struct call *)call)->reply != NULL;
}

static int finish(struct call *call, struct deadline deadline)
{
    int r = link_wait(call->client, is_answered, call, deadline);

    session_of(call->client)->hooks->after_call(call->client);
    if (r == 0)
        return reply_result(call->reply);
    if (r != -ETIMEDOUT && r != -EINTR)
        return r;
    hd_fail(r, "%s. %s", hd_last_error(),
            may_take_effect(call) ? "The request was sent, so its outcome is unknown"
                                  : "The request was not sent, and has no effect");
    if (may_take_effect(call))
        error_mark_unknown();
    return r;
}

int call_start(hd_client *client, Wire__Request request, struct call **call)
{
    HOLD_LOCK(client);
    return start(client, &request, &(struct deadline){0, true}, call);
}

int call_start_in_turn(hd_client *client, Wire__Request request, struct call **call)
{
    struct deadline deadline = link_deadline(client);

    HOLD_LOCK(client);
    return start(client, &request, &deadline, call);
}

int call_wait(struct call *call, uint64_t extra_ns)
{
    HOLD_LOCK(call->client);
    return finish(call, (struct deadline){link_deadline(call->client).ns + extra_ns, false});
}

int call_run_until(hd_client *client, Wire__Request request, struct deadline deadline,
                   struct call **call)
{
    HOLD_LOCK(client);
    int r = start(client, &request, &deadline, call);
    if (r == 0)
        r = finish(*call, deadline);

    /* End an unanswered call before the lock is dropped. Otherwise another thread could still send
     * the request that we have just reported as not sent. */
    if (*call && !(*call)->reply)
        call_end_locked(call);
    return r;
}

int call_run(hd_client *client, Wire__Request request, struct call **call)
{
    return call_run_until(client, request, link_deadline(client), call);
}

int call_simple(hd_client *client, Wire__Request request, uint64_t *result)
{
    CALL(call);
    int r = call_run(client, request, &call);

    if (result)
        *result = call && call->reply->n_handles > 0 ? call->reply->handles[0] : 0;
    return r;
}

int call_for_descriptors(hd_client *client, Wire__Request request, uint32_t count,
                         struct call **call)
{
    struct deadline deadline = link_deadline(client);
    int r;

    /* While earlier replies are unread, the daemon may refuse more descriptors with EBUSY. By the
     * time we see that, they have been read, so the next try can succeed. */
    do
        r = call_run_until(client, request, deadline, call);
    while (r == -EBUSY && monotonic_ns() < deadline.ns);
    if (r == 0 && (*call)->descriptors.count != count)
        return fail_system(EMFILE, "receive the daemon's descriptors");
    return r;
}

int call_next_page(hd_client *client, Wire__Request request, Wire__Number *cursor,
                   struct call **call)
{
    if (*call && !(*call)->reply->has_cursor)
        return 0;
    cursor->value = *call ? (*call)->reply->cursor : 0;
    int r = call_run(client, request, call);
    return r < 0 ? r : 1;
}
