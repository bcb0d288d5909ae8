#include "daemon/server/connection.h"

#include "daemon/server/acceptor.h"
#include "daemon/server/greeting.h"
#include "daemon/server/presence.h"
#include "daemon/server/system/log.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/sockios.h>
#include <sys/ioctl.h>

#define TURN_NS (100 * NS_PER_US)
#define OUTPUT_PAUSE_BYTES (32 * KIB)
#define UNREAD_MAX_DESCRIPTORS 8U

static void make_ready(struct connection *connection)
{
    list_include(&connection->server->ready_connections, &connection->ready_link);
}

static void output_clear(struct output *output)
{
    output->bytes.count = 0;
    descriptors_close(&output->descriptors);
}

static bool is_paused(const struct connection *connection)
{
    return connection->gathering.bytes.count >= OUTPUT_PAUSE_BYTES ||
           connection->gathering.descriptors.count > 0;
}

static void start_send(struct connection *connection)
{
    struct io_operation *send = &connection->socket.out;
    const byte_vector *bytes = &connection->sending.bytes;

    send->buffer = (struct iovec){bytes->items + connection->sent, bytes->count - connection->sent};
    send->message.msg_control = NULL;
    send->message.msg_controllen = 0;
    descriptors_attach(&connection->sending.descriptors, &send->message, &connection->control);
    io_start(connection->server->io, send);
}

static void flush(struct connection *connection)
{
    if (connection->socket.out.pending || connection->gathering.bytes.count == 0)
        return;
    struct output spent = connection->sending;
    connection->sending = connection->gathering;
    connection->gathering = spent;
    connection->sent = 0;
    start_send(connection);
}

/* If the kernel's limit on descriptors in flight is reached, the frame is sent again without them,
 * and the client reports their absence. After any other failure to send we still serve the input,
 * so that a dying client's last frees take effect. */
static void on_sent(struct io_operation *operation, int result)
{
    struct connection *connection = CONTAINER_OF(operation, struct connection, socket.out);

    descriptors_close(&connection->sending.descriptors);
    if (result < 0 && result != -ETOOMANYREFS) {
        connection->output_failed = true;
        connection_hang_up(connection);
        output_clear(&connection->gathering);
    } else if (!connection->closing) {
        connection->sent += result > 0 ? (size_t)result : 0;
        if (connection->sent < connection->sending.bytes.count) {
            start_send(connection);
            return;
        }
    }
    output_clear(&connection->sending);
    if (connection->closing || !connection->socket.in.pending)
        make_ready(connection);
    else
        flush(connection);
}

static void on_received(struct io_operation *operation, int result)
{
    struct connection *connection = CONTAINER_OF(operation, struct connection, socket.in);

    if (result > 0)
        connection->reader.buffer.count += (size_t)result;
    else
        connection->input_ended = true;
    make_ready(connection);
}

/* With no room for control data, the kernel drops whatever descriptors a client sends. */
static void start_receive(struct connection *connection)
{
    ProtobufCBinaryData room;

    must(frame_make_room(&connection->reader, &room));
    connection->socket.in.buffer = (struct iovec){room.data, room.len};
    io_start(connection->server->io, &connection->socket.in);
}

int connection_open(struct server *server, int fd, const struct ucred *peer)
{
    struct connection *connection = must_calloc(sizeof(*connection));

    io_socket_init(&connection->socket, fd, IO_RECEIVE, on_received);
    int r = server->io->add(server->io, &connection->socket);
    if (r < 0) {
        free(connection);
        return REFUSE(&server->core, -r, "the daemon cannot watch another socket: %s",
                      strerror(-r));
    }
    connection->socket.out.done = on_sent;
    connection->server = server;
    connection->peer = *peer;
    connection->doorbell = -1;
    list_init(&connection->link);
    list_init(&connection->ready_link);
    list_append(&server->connections, &connection->link);
    start_receive(connection);
    return 0;
}

static void connection_free(struct connection *connection)
{
    struct server *server = connection->server;

    server->io->remove(server->io, &connection->socket);
    close(connection->socket.fd);
    acceptor_forget(server, connection->peer.uid);
    list_remove(&connection->link);
    list_remove(&connection->ready_link);
    output_clear(&connection->gathering);
    output_clear(&connection->sending);
    VECTOR_FREE(&connection->gathering.bytes);
    VECTOR_FREE(&connection->sending.bytes);
    VECTOR_FREE(&connection->reader.buffer);
    free(connection);
}

void connection_hang_up(struct connection *connection)
{
    shutdown(connection->socket.fd, SHUT_RDWR);
}

void connection_close(struct connection *connection, bool ends_session)
{
    struct session *session = connection->session;

    connection->session = NULL;
    connection->closing = true;
    if (session)
        presence_disconnect(connection->server, session, ends_session);
    if (session && session->ending && connection->input_ended && !connection->socket.out.pending) {
        connection->ending_session = session->id;
        connection->ending_number = session->ending_number;
    } else {
        connection_hang_up(connection);
    }
    close_fd(&connection->doorbell);
    make_ready(connection);
}

static void send_last(int fd, const byte_vector *bytes)
{
    send(fd, bytes->items, bytes->count, MSG_DONTWAIT | MSG_NOSIGNAL);
}

void connection_send_refusal(struct server *server, int fd, const struct ucred *peer, int error)
{
    Wire__Reply reply = WIRE__REPLY__INIT;
    byte_vector frame = {0};

    log_limited(LOG_WARNING, "closing the connection of process %d, user %u: %s", peer->pid,
                peer->uid, server->core.error);
    reply_refuse(&reply, &server->core, error);
    if (fd >= 0 && frame_append(&frame, &reply.base))
        send_last(fd, &frame);
    VECTOR_FREE(&frame);
}

/* Closes the connection with an error. Replies that are already queued are sent first, unless that
 * could mean waiting for the client. */
static void finish(struct connection *connection, int error, bool ends_session)
{
    bool may_send = !connection->socket.out.pending;

    if (may_send && connection->gathering.bytes.count > 0)
        send_last(connection->socket.fd, &connection->gathering.bytes);
    if (error < 0)
        connection_send_refusal(connection->server, may_send ? connection->socket.fd : -1,
                                &connection->peer, error);
    connection_close(connection, ends_session);
}

static void refuse_frame(struct connection *connection, const char *fault)
{
    finish(connection, REFUSE(&connection->server->core, EPROTO, "malformed frame: %s", fault),
           true);
}

static void queue_reply(struct connection *connection, struct exchange *exchange)
{
    if (connection->output_failed) {
        descriptors_close(&exchange->descriptors);
        return;
    }
    if (exchange->reply.has_lane)
        SHORTEN_HANDLES(&exchange->reply, &connection->server->steps);
    must(frame_append(&connection->gathering.bytes, &exchange->reply.base));
    connection->gathering.descriptors = exchange->descriptors;
    connection->unread_descriptors += exchange->descriptors.count;
}

/* True if the frame is done with and the connection is still open. */
static bool serve_frame(struct connection *connection, ProtobufCBinaryData payload)
{
    struct server *server = connection->server;
    struct core *core = &server->core;
    const Wire__Request *request =
        frame_unpack(&wire__request__descriptor, payload, &server->request_scratch);
    struct exchange exchange = {core,    &server->host,          connection->session,
                                request, &server->reply_scratch, .arena = NULL};

    const char *fault = request_fault(request);
    if (fault) {
        refuse_frame(connection, fault);
        return false;
    }
    if (!connection->session) {
        int r = greeting_answer(connection, &exchange);
        if (r < 0)
            finish(connection, r, false);
        else
            queue_reply(connection, &exchange);
        return r == 0;
    }

    bool is_done = dispatch(&exchange, &connection->attempt);
    if (is_done)
        queue_reply(connection, &exchange);
    uint64_t began = core->now_ns;
    core->now_ns = monotonic_ns();
    connection->attempt.spent_ns += core->now_ns - began;
    if (is_done) {
        metrics_record(&server->host, request, exchange.reply.has_error,
                       connection->attempt.spent_ns);
        connection->attempt = (struct attempt){0};
    }
    return is_done;
}

static void end_input(struct connection *connection)
{
    const struct frame_reader *reader = &connection->reader;

    if (reader->start < reader->buffer.count)
        log_limited(LOG_INFO, "process %d, user %u, left in the middle of a frame",
                    connection->peer.pid, connection->peer.uid);
    finish(connection, 0, false);
}

static bool take_turn(struct connection *connection)
{
    struct core *core = &connection->server->core;
    uint64_t until = core->now_ns + TURN_NS;
    bool has_served = false;
    ProtobufCBinaryData payload;
    enum frame_state state;

    flush(connection);
    while ((state = frame_peek(&connection->reader, &payload)) == FRAME_READY &&
           !is_paused(connection) && core->now_ns < until && serve_frame(connection, payload)) {
        frame_consume(&connection->reader, &payload);
        has_served = true;
    }
    if (connection->closing)
        return has_served;
    if (state == FRAME_OVERSIZED) {
        refuse_frame(connection, "it is larger than the limit of 256 KiB");
        return has_served;
    }

    flush(connection);
    if (state == FRAME_READY && !is_paused(connection))
        make_ready(connection);
    else if (state == FRAME_INCOMPLETE && !connection->input_ended &&
             !connection->socket.in.pending)
        start_receive(connection);
    else if (state == FRAME_INCOMPLETE && connection->input_ended &&
             !connection->socket.out.pending)
        end_input(connection);
    return has_served;
}

static bool is_lingering(const struct connection *connection)
{
    return connection->ending_session != 0 && !connection->server->stopping &&
           session_is_ending(&connection->server->core, connection->ending_session,
                             connection->ending_number);
}

bool connections_serve(struct server *server)
{
    struct connection *connection;
    bool has_served = false;

    list_prepend_all(&server->turns, &server->ready_connections);
    while ((connection = LIST_FIRST(&server->turns, struct connection, ready_link))) {
        list_remove(&connection->ready_link);
        if (!connection->closing)
            has_served |= take_turn(connection);
        else if (is_lingering(connection))
            make_ready(connection);
        else if (!connection->socket.in.pending && !connection->socket.out.pending)
            connection_free(connection);
    }
    return has_served;
}

void connections_close(struct server *server)
{
    server->stopping = true;
    LIST_FOR_EACH (struct connection, connection, &server->connections, link)
        connection_close(connection, false);
    while (connections_serve(server), !list_is_empty(&server->connections))
        server->io->run(server->io, NS_PER_MS);
}

int connection_check_unread(struct connection *connection)
{
    int unread_bytes = 0;

    if (connection->unread_descriptors < UNREAD_MAX_DESCRIPTORS)
        return 0;
    ioctl(connection->socket.fd, SIOCOUTQ, &unread_bytes);
    if (unread_bytes > 0 || connection->sending.descriptors.count > 0)
        return REFUSE(&connection->server->core, EBUSY,
                      "read the earlier replies before asking for more descriptors");
    connection->unread_descriptors = 0;
    return 0;
}

int connection_open_doorbell(struct host *host, struct session *session)
{
    struct core *core = &CONTAINER_OF(host, struct server, host)->core;
    struct connection *connection = presence_of(session)->connection;
    int ends[2];

    int r = connection_check_unread(connection);
    if (r < 0)
        return r;
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) < 0)
        return core_explain(core, -EMFILE, NULL);
    close_fd(&connection->doorbell);
    connection->doorbell = ends[1];
    if (session->events.count > 0)
        list_include(&core->lifetimes->sessions_with_events, &session->events_link);
    return ends[0];
}

void connections_ring_doorbells(struct server *server)
{
    LIST_FOR_EACH (struct session, session, &server->core.lifetimes->sessions_with_events,
                   events_link) {
        list_remove(&session->events_link);

        /* Errors are ignored: a full pipe will wake the client anyway, and nobody waits on a closed
         * one. */
        if (presence_is_connected(session) && presence_of(session)->connection->doorbell >= 0)
            (void)!write(presence_of(session)->connection->doorbell, "", 1);
    }
}
