/* The fallback where io_uring is refused. Edge-triggered, so a socket is registered once; an
 * operation is tried unless the last try showed that it would block. */
#include "daemon/server/system/io.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/epoll.h>

#define EVENTS_PER_WAIT 256

struct poller {
    struct io io;
    int fd;
    struct list runnable, pass;
};

static struct poller *poller_of(struct io *self)
{
    return CONTAINER_OF(self, struct poller, io);
}

/* Writability is asked for only while a send waits, or every read of the peer's would wake us. */
static int subscribe(struct poller *poller, struct io_socket *socket, int operation)
{
    struct epoll_event event = {
        .events = EPOLLIN | EPOLLRDHUP | EPOLLET | (socket->out_blocked ? EPOLLOUT : 0),
        .data.ptr = socket,
    };
    return epoll_ctl(poller->fd, operation, socket->fd, &event) < 0 ? -errno : 0;
}

static int add(struct io *self, struct io_socket *socket)
{
    if (socket->in.kind == IO_ACCEPT)
        fcntl(socket->fd, F_SETFL, O_NONBLOCK);
    socket->in_blocked = true;
    return subscribe(poller_of(self), socket, EPOLL_CTL_ADD);
}

static void remove_socket(struct io *self, struct io_socket *socket)
{
    epoll_ctl(poller_of(self)->fd, EPOLL_CTL_DEL, socket->fd, NULL);
    list_remove(&socket->link);
}

static void start(struct io *self, struct io_operation *operation)
{
    struct io_socket *socket = operation->socket;

    /* What is polled may still be readable, and registering again reports that. */
    if (operation->kind == IO_POLL)
        subscribe(poller_of(self), socket, EPOLL_CTL_MOD);
    if (!(operation->kind == IO_SEND ? socket->out_blocked : socket->in_blocked))
        list_include(&poller_of(self)->runnable, &socket->link);
}

static void cancel(struct io *self, struct io_operation *operation)
{
    (void)self;
    io_complete(operation, -ECANCELED);
}

/* A short read may have stopped at descriptors that a client sent, with more data behind it. */
static int try_receive(struct io_socket *socket)
{
    struct msghdr message = {.msg_iov = &socket->in.buffer, .msg_iovlen = 1};
    ssize_t count = recvmsg(socket->fd, &message, MSG_DONTWAIT);

    socket->in_blocked = count > 0 && (size_t)count < socket->in.buffer.iov_len &&
                         !socket->hung_up && !(message.msg_flags & MSG_CTRUNC);
    return (int)count;
}

static unsigned try_input(struct io_socket *socket)
{
    int result = 0;

    if (socket->in.kind == IO_RECEIVE)
        result = try_receive(socket);
    else if (socket->in.kind == IO_ACCEPT)
        result = accept4(socket->fd, NULL, NULL, SOCK_CLOEXEC);
    else
        socket->in_blocked = true;

    if (result < 0 && errno == EAGAIN) {
        socket->in_blocked = true;
        return 0;
    }
    io_complete(&socket->in, result < 0 ? -errno : result);
    return 1;
}

static unsigned try_output(struct poller *poller, struct io_socket *socket)
{
    ssize_t count = sendmsg(socket->fd, &socket->out.message, MSG_DONTWAIT | MSG_NOSIGNAL);

    if (count < 0 && errno == EAGAIN) {
        socket->out_blocked = true;
        subscribe(poller, socket, EPOLL_CTL_MOD);
        return 0;
    }
    io_complete(&socket->out, count < 0 ? -errno : (int)count);
    return 1;
}

/* Tries each runnable socket once. Operations that the callbacks start wait for the next call. */
static unsigned try_runnable(struct poller *poller)
{
    struct io_socket *socket;
    unsigned completed = 0;

    list_prepend_all(&poller->pass, &poller->runnable);
    while ((socket = LIST_FIRST(&poller->pass, struct io_socket, link))) {
        list_remove(&socket->link);
        if (socket->out.pending && !socket->out_blocked)
            completed += try_output(poller, socket);
        if (socket->in.pending && !socket->in_blocked)
            completed += try_input(socket);
    }
    return completed;
}

static void note_event(struct poller *poller, struct io_socket *socket, uint32_t events)
{
    if (events & (EPOLLRDHUP | EPOLLHUP | EPOLLERR))
        socket->hung_up = true;
    if (socket->hung_up || (events & EPOLLIN))
        socket->in_blocked = false;
    if (socket->out_blocked && (events & (EPOLLOUT | EPOLLHUP | EPOLLERR))) {
        socket->out_blocked = false;
        subscribe(poller, socket, EPOLL_CTL_MOD);
    }
    list_include(&poller->runnable, &socket->link);
}

static void run(struct io *self, uint64_t timeout_ns)
{
    struct poller *poller = poller_of(self);
    struct epoll_event events[EVENTS_PER_WAIT];
    int timeout_ms = try_runnable(poller) > 0 ? 0 : io_timeout_ms(timeout_ns);

    int count = epoll_wait(poller->fd, events, EVENTS_PER_WAIT, timeout_ms);
    for (int i = 0; i < count; i++)
        note_event(poller, events[i].data.ptr, events[i].events);
    try_runnable(poller);
}

static void destroy(struct io *self)
{
    close(poller_of(self)->fd);
    free(poller_of(self));
}

int io_open_epoll(struct io **out)
{
    struct poller *poller = calloc(1, sizeof(*poller));

    if (!poller || (poller->fd = epoll_create1(EPOLL_CLOEXEC)) < 0) {
        int error = errno;
        free(poller);
        return -error;
    }
    poller->io = (struct io){"epoll", add, remove_socket, start, cancel, run, destroy};
    list_init(&poller->runnable);
    list_init(&poller->pass);
    *out = &poller->io;
    return 0;
}
