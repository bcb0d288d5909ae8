#include "client/lib/link/link.h"

#include "client/lib/base/futex.h"
#include "client/lib/link/call.h"
#include "client/lib/link/handshake.h"

#include <limits.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>

#define RETRY_FIRST_NS (500 * NS_PER_US)
#define RETRY_MAX_NS (50 * NS_PER_MS)

void link_init(struct link *link, struct sockaddr_un address)
{
    *link = (struct link){.address = address, .socket.fd = -1, .last_id = HELLO_ID};
    list_init(&link->unsent);
    list_init(&link->unanswered);
    list_init(&link->spare_calls);
}

void link_note_failure(struct link *link, int fatal, const char *format, ...)
{
    va_list arguments;

    if (link->fatal != 0)
        return;
    va_start(arguments, format);
    vsnprintf(link->failure, sizeof(link->failure), format, arguments);
    va_end(arguments);
    link->fatal = fatal;
}

static void drop_socket(hd_client *client)
{
    struct link *link = link_of(client);

    /* Before the socket, whose end makes the daemon look for the sign of life. */
    while (link->inbox_count > 0)
        life_close_descriptors(&session_of(client)->life, &link->inbox[--link->inbox_count]);
    own_fd_close(&link->socket);
    link->send_failed = false;
    link->reader.start = link->reader.buffer.count = 0;

    list_prepend_all(&link->unsent, &link->unanswered);
    LIST_FOR_EACH (struct call, call, &link->unsent, link) {
        call->sent_bytes = 0;
        if (call->is_cancelled || call->id == HELLO_ID)
            call_discard(call);
    }
}

void link_reset(hd_client *client)
{
    struct link *link = link_of(client);

    drop_socket(client);
    LIST_FOR_EACH (struct call, call, &link->unsent, link)
        call_discard(call);
    calls_free_spare(link);
    VECTOR_FREE(&link->reader.buffer);
    link_init(link, link->address);
}

void link_wake(struct link *link)
{
    link->wakeups++;
    if (link->sleepers > 0)
        syscall(SYS_futex, &link->wakeups, FUTEX_WAKE_PRIVATE, INT_MAX, NULL, NULL, 0);
}

/* Until a new session has its sign of life, only the Hello may be sent. Otherwise the daemon would
 * take us for dead. */
static struct call *next_to_send(const hd_client *client)
{
    const struct link *link = link_of(client);
    struct call *call = LIST_FIRST(&link->unsent, struct call, link);

    if (!call || link->socket.fd < 0 || link->send_failed)
        return NULL;
    return session_of(client)->id != 0 || call->id == HELLO_ID ? call : NULL;
}

/* The socket is only shut down here. The leader still reads it to the end, where the daemon may
 * have left the reason for a refusal, and then connects anew. */
void link_hang_up(struct link *link)
{
    link->send_failed = link->socket.fd >= 0;
    if (own_fd_is_ours(&link->socket))
        shutdown(link->socket.fd, SHUT_RDWR);
}

void link_flush(hd_client *client)
{
    struct link *link = link_of(client);

    if (next_to_send(client) && !own_fd_is_ours(&link->socket))
        link_hang_up(link);
    for (struct call *call; (call = next_to_send(client));) {
        ssize_t sent = send(link->socket.fd, call->frame.items + call->sent_bytes,
                            call->frame.count - call->sent_bytes, MSG_DONTWAIT | MSG_NOSIGNAL);
        if (sent < 0) {
            if (errno != EAGAIN)
                link_hang_up(link);
            return;
        }
        call->sent_bytes += (size_t)sent;
        if (call->sent_bytes == call->frame.count) {
            call->was_sent = true;
            list_append(&link->unanswered, &call->link);
        }
    }
}

static void take_descriptors(struct link *link, struct descriptors *out)
{
    *out = link->inbox[0];
    link->inbox[0] = link->inbox[1];
    link->inbox_count--;
}

/* False if the socket is of no more use. */
static bool take_reply(hd_client *client, ProtobufCBinaryData payload)
{
    struct link *link = link_of(client);
    struct call *call = LIST_FIRST(&link->unanswered, struct call, link);

    /* A refusal can come before the Hello has left. */
    if (!call && !(call = LIST_FIRST(&link->unsent, struct call, link)))
        return false;
    Wire__Reply *reply = call_unpack(call, payload);
    if (reply && reply->id == 0)
        return handshake_refused(client, reply);
    if (!reply || reply->id != call->id || call->sent_bytes < call->frame.count) {
        link_note_failure(link, -EPROTO, "cannot read the reply from %s; is it handled's socket?",
                          QUOTED(text_of(link->address.sun_path)));
        return false;
    }

    call->reply = reply;
    if (reply->descriptors > 0 && link->inbox_count > 0)
        take_descriptors(link, &call->descriptors);
    if (call->id == HELLO_ID) {
        bool is_welcome = handshake_take(client, call);
        call_discard(call);
        return is_welcome;
    }
    link->was_answered = true;
    link->answered_id = call->id;
    call_complete(call);
    return true;
}

static bool take_replies(hd_client *client)
{
    struct link *link = link_of(client);
    ProtobufCBinaryData payload;
    enum frame_state state;

    while ((state = frame_peek(&link->reader, &payload)) == FRAME_READY) {
        frame_consume(&link->reader, &payload);
        if (!take_reply(client, payload))
            return false;
    }
    if (state == FRAME_OVERSIZED)
        link_note_failure(link, -EPROTO, "what %s sends is no frame; is it handled's socket?",
                          QUOTED(text_of(link->address.sun_path)));
    return state == FRAME_INCOMPLETE;
}

/* One read from the socket. It is kept apart from struct link, since the leader waits for it
 * without the lock. */
struct socket_read {
    int fd;
    ProtobufCBinaryData room;
    ssize_t count; /* 0 at the end, or negative if nothing has come */
    bool has_descriptors;
    struct descriptors descriptors;
};

static bool try_receive(struct socket_read *input)
{
    struct control_buffer control;
    struct iovec buffer = {input->room.data, input->room.len};
    struct msghdr message = {.msg_iov = &buffer,
                             .msg_iovlen = 1,
                             .msg_control = control.bytes,
                             .msg_controllen = sizeof(control.bytes)};

    input->count = recvmsg(input->fd, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    if (input->count > 0)
        input->has_descriptors = descriptors_extract(&message, &input->descriptors);
    else if (input->count < 0 && errno != EAGAIN)
        input->count = 0;
    return input->count >= 0;
}

static void wait_for_socket(int fd, bool wants_room, uint64_t timeout_ns)
{
    struct timespec timeout = timespec_from_ns(timeout_ns);
    struct pollfd socket = {fd, wants_room ? POLLIN | POLLOUT : POLLIN, 0};

    ppoll(&socket, 1, &timeout, NULL);
}

static void receive(struct socket_read *input, struct spin *spin, bool wants_room,
                    uint64_t timeout_ns)
{
    if (!wants_room && spin_is_worthwhile(spin)) {
        uint64_t until = monotonic_ns() + SPIN_NS;
        while (!try_receive(input) && monotonic_ns() < until)
            continue;
        spin_record(spin, input->count >= 0);
        if (input->count >= 0)
            return;
    }

    wait_for_socket(input->fd, wants_room, timeout_ns);
    try_receive(input);
}

/* False if the socket is of no more use. */
static bool read_socket(hd_client *client, uint64_t timeout_ns)
{
    struct link *link = link_of(client);
    struct socket_read input = {.fd = link->socket.fd};

    if (!own_fd_is_ours(&link->socket) || !frame_make_room(&link->reader, &input.room))
        return false;
    link_flush(client);
    bool wants_room = next_to_send(client) != NULL;
    if (timeout_ns == 0) {
        try_receive(&input);
    } else if (session_of(client)->id == 0) {
        /* The Welcome is read under the lock, which fork() takes: a child that got a copy of the
         * descriptor that proves our life would keep the session alive. */
        client_unlock(client);
        wait_for_socket(input.fd, wants_room, timeout_ns);
        client_lock(client);
        try_receive(&input);
    } else {
        client_unlock(client);
        receive(&input, &link->spin, wants_room, timeout_ns);
        client_lock(client);
    }

    if (input.count == 0)
        link_note_failure(link, 0, "it closed the connection");
    if (input.count <= 0)
        return input.count < 0;
    if (input.has_descriptors && link->inbox_count == COUNT_OF(link->inbox))
        life_close_descriptors(&session_of(client)->life, &input.descriptors);
    else if (input.has_descriptors)
        link->inbox[link->inbox_count++] = input.descriptors;
    link->reader.buffer.count += (size_t)input.count;
    return take_replies(client);
}

static void pause_before_retry(hd_client *client, uint64_t timeout_ns)
{
    struct link *link = link_of(client);
    struct timespec pause = timespec_from_ns(min_u64(link->retry_delay_ns, timeout_ns));

    link->retry_delay_ns = min_u64(link->retry_delay_ns * 2 + RETRY_FIRST_NS, RETRY_MAX_NS);
    client_unlock(client);
    nanosleep(&pause, NULL);
    client_lock(client);
}

static void lead(hd_client *client, uint64_t timeout_ns)
{
    struct link *link = link_of(client);

    link->has_leader = true;
    if (link->socket.fd >= 0 && !read_socket(client, timeout_ns)) {
        drop_socket(client);
    } else if (link->socket.fd < 0) {
        if (timeout_ns > 0)
            pause_before_retry(client, timeout_ns);
        handshake_connect(client);
    }
    link_flush(client);
    link->has_leader = false;
    link_wake(link);
}

bool link_poll(hd_client *client)
{
    DEFER_CANCELLATION;
    struct link *link = link_of(client);

    if (link->has_leader || link->fatal != 0)
        return link->socket.fd >= 0;
    do {
        if (link->socket.fd >= 0)
            lead(client, 0);
    } while (link->send_failed);
    if (link->socket.fd < 0 && link->fatal == 0)
        lead(client, 0);
    return link->socket.fd >= 0;
}

static void follow(hd_client *client, uint64_t timeout_ns)
{
    struct link *link = link_of(client);
    uint32_t seen = link->wakeups;

    link->sleepers++;
    client_unlock(client);
    futex_wait(&link->wakeups, seen, false, timeout_ns);
    client_lock(client);
    link->sleepers--;
}

static bool is_interrupted(hd_client *client)
{
    client_unlock(client);
    bool interrupted = client->interrupt_check(client->interrupt_context);
    client_lock(client);
    return interrupted;
}

static int fail_timeout(const struct link *link)
{
    return FAIL(ETIMEDOUT, "timed out waiting for the daemon on %s: %s",
                QUOTED(text_of(link->address.sun_path)),
                link->failure[0] ? link->failure : "it does not answer; is it stopped?");
}

/* Until when the caller of the request that the daemon is working on is prepared to wait. */
static uint64_t first_call_deadline_ns(const struct link *link)
{
    const struct call *first = LIST_FIRST(&link->unanswered, struct call, link);
    return first && !first->is_detached ? first->deadline_ns : 0;
}

static int wait_until(hd_client *client, link_condition *is_met, const void *context,
                      struct deadline deadline, bool may_lead)
{
    struct link *link = link_of(client);
    uint64_t answered_id = link->answered_id;
    uint64_t check_ns = NEVER;

    for (bool is_late = false; !is_met(client, context);) {
        if (link->fatal != 0)
            return link_fail(link);
        if (!deadline.is_fixed && link->answered_id != answered_id) {
            deadline.ns = max_u64(deadline.ns, link_deadline(client).ns);
            answered_id = link->answered_id;
        } else if (is_late) {
            return fail_timeout(link);
        }

        uint64_t now = monotonic_ns();
        if (now >= check_ns) {
            if (is_interrupted(client))
                return FAIL(EINTR, "interrupted while waiting for the daemon");
            check_ns = NEVER;
            continue;
        }
        if (client->interrupt_check && check_ns == NEVER)
            check_ns = now + INTERRUPT_INTERVAL_NS;
        if (!deadline.is_fixed && now >= deadline.ns)
            deadline.ns = max_u64(deadline.ns, first_call_deadline_ns(link));

        is_late = now >= deadline.ns;
        uint64_t timeout_ns = is_late ? 0 : min_u64(deadline.ns, check_ns) - now;
        if (may_lead && !link->has_leader)
            lead(client, timeout_ns);
        else
            follow(client, timeout_ns);
    }
    return 0;
}

int link_wait(hd_client *client, link_condition *is_met, const void *context,
              struct deadline deadline)
{
    DEFER_CANCELLATION;
    return wait_until(client, is_met, context, deadline, true);
}

int link_wait_for_thread(hd_client *client, link_condition *is_met, const void *context)
{
    DEFER_CANCELLATION;
    return wait_until(client, is_met, context, link_deadline(client), false);
}

struct deadline link_deadline(const hd_client *client)
{
    return (struct deadline){monotonic_ns() + LOAD_RELAXED(client->timeout_ms) * NS_PER_MS, false};
}
