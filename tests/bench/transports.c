/* handled's queue, a bare ring, a Unix socket and ZeroMQ, as transports. */
#include "tests/bench/processes.h"
#include "tests/bench/transport.h"

#include "shm/shared.h"

#include <errno.h>
#include <handled/queue.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <zmq.h>

static hd_client *client;
static hd_arena arena;

void queue_transport_use(hd_client *connection, hd_arena home)
{
    client = connection;
    arena = home;
}

struct queue_port {
    hd_queue *end;
    struct hd_message message;
};

static void *queue_create(void)
{
    hd_handle *handle = must_allocate(sizeof(*handle));

    MUST(hd_queue_create(client, arena, NULL, handle));
    return handle;
}

static void *queue_open(void *channel, bool sends)
{
    struct queue_port *port = must_allocate(sizeof(*port));

    (void)sends;
    MUST(hd_queue_open(client, *(hd_handle *)channel, &port->end));
    return port;
}

static void *queue_loan(void *context, size_t size)
{
    struct queue_port *port = context;

    MUST(hd_queue_loan(port->end, size, &port->message));
    return port->message.data;
}

static void queue_send(void *context, void *bytes)
{
    struct queue_port *port = context;

    (void)bytes;
    MUST(hd_queue_send(port->end, &port->message, -1));
}

static const void *queue_receive(void *context, bool polls)
{
    struct queue_port *port = context;
    int r;

    while ((r = hd_queue_receive(port->end, polls ? 0 : -1, &port->message)) == -EAGAIN)
        continue;
    MUST(r);
    return port->message.data;
}

static void queue_done(void *context, const void *bytes)
{
    struct queue_port *port = context;

    (void)bytes;
    MUST(hd_queue_done(port->end, &port->message));
}

const struct transport queue_transport = {
    "handled", queue_create, queue_open, queue_loan, queue_send, queue_receive, queue_done, false,
};

/* The limit: one sender, one receiver, one size, no sleeping, and no thought for a crash. A cell's
 * turn is even while it is empty. */
struct cell {
    _Alignas(128) uint64_t turn;
    char bytes[SMALL_MESSAGE_BYTES];
};

struct ring_port {
    struct cell *cells;
    uint64_t position;
    bool receives;
};

static void *ring_create(void)
{
    void *cells = mmap(NULL, CHANNEL_CAPACITY * sizeof(struct cell), PROT_READ | PROT_WRITE,
                       MAP_SHARED | MAP_ANONYMOUS, -1, 0);

    INSIST(cells != MAP_FAILED);
    return cells;
}

static void *ring_open(void *channel, bool sends)
{
    struct ring_port *port = must_allocate(sizeof(*port));

    *port = (struct ring_port){channel, 0, !sends};
    return port;
}

static uint64_t ring_turn(const struct ring_port *port)
{
    return port->position / CHANNEL_CAPACITY * 2 + port->receives;
}

static void *ring_await(struct ring_port *port)
{
    struct cell *cell = &port->cells[port->position % CHANNEL_CAPACITY];

    while (LOAD_ACQUIRE(cell->turn) != ring_turn(port))
        continue;
    return cell->bytes;
}

static void ring_advance(struct ring_port *port)
{
    STORE_RELEASE(port->cells[port->position % CHANNEL_CAPACITY].turn, ring_turn(port) + 1);
    port->position++;
}

static void *ring_loan(void *port, size_t size)
{
    (void)size;
    return ring_await(port);
}

static void ring_send(void *port, void *bytes)
{
    (void)bytes;
    ring_advance(port);
}

static const void *ring_receive(void *port, bool polls)
{
    (void)polls;
    return ring_await(port);
}

static void ring_done(void *port, const void *bytes)
{
    (void)bytes;
    ring_advance(port);
}

const struct transport ring_transport = {
    "a bare ring", ring_create, ring_open, ring_loan, ring_send, ring_receive, ring_done, true,
};

/* The transports that copy send from, and receive into, a buffer in the port. */
struct copying_port {
    uint64_t buffer[SMALL_MESSAGE_BYTES / sizeof(uint64_t)];
    int fd;
    void *zeromq;
};

static void *buffer_loan(void *port, size_t size)
{
    (void)size;
    return ((struct copying_port *)port)->buffer;
}

static void buffer_done(void *port, const void *bytes)
{
    (void)port;
    (void)bytes;
}

static void *socket_create(void)
{
    int *fds = must_allocate(2 * sizeof(*fds));

    INSIST(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, fds) == 0);
    return fds;
}

static void *socket_open(void *channel, bool sends)
{
    struct copying_port *port = must_allocate(sizeof(*port));

    port->fd = ((int *)channel)[sends];
    return port;
}

static void socket_send(void *port, void *bytes)
{
    put_bytes(((struct copying_port *)port)->fd, bytes, SMALL_MESSAGE_BYTES);
}

static const void *socket_receive(void *context, bool polls)
{
    struct copying_port *port = context;

    (void)polls;
    get_bytes(port->fd, port->buffer, SMALL_MESSAGE_BYTES);
    return port->buffer;
}

const struct transport socket_transport = {
    "a socket",  socket_create,  socket_open, buffer_loan,
    socket_send, socket_receive, buffer_done, false,
};

static void *zeromq_create(void)
{
    static int count;
    char *address;

    INSIST(asprintf(&address, "ipc://%s%d", scratch_path("zeromq"), count++) > 0);
    return address;
}

static void *zeromq_open(void *address, bool sends)
{
    static void *context;
    struct copying_port *port = must_allocate(sizeof(*port));

    context = context ? context : zmq_ctx_new();
    port->zeromq = zmq_socket(context, sends ? ZMQ_PUSH : ZMQ_PULL);
    INSIST((sends ? zmq_connect(port->zeromq, address) : zmq_bind(port->zeromq, address)) == 0);
    return port;
}

static void zeromq_send(void *port, void *bytes)
{
    INSIST(zmq_send(((struct copying_port *)port)->zeromq, bytes, SMALL_MESSAGE_BYTES, 0) > 0);
}

static const void *zeromq_receive(void *context, bool polls)
{
    struct copying_port *port = context;

    (void)polls;
    INSIST(zmq_recv(port->zeromq, port->buffer, SMALL_MESSAGE_BYTES, 0) > 0);
    return port->buffer;
}

const struct transport zeromq_transport = {
    "ZeroMQ over ipc", zeromq_create,  zeromq_open, buffer_loan,
    zeromq_send,       zeromq_receive, buffer_done, false,
};
