/* Socket I/O as operations that complete later: io_uring's model, which the epoll backend mimics.
 */
#pragma once

#include "shm/support/list.h"

#include <limits.h>
#include <sys/socket.h>

enum io_kind {
    IO_ACCEPT,
    IO_POLL, /* until readable */
    IO_RECEIVE,
    IO_SEND,
};

/* It and its buffers must last while it is pending. To end a transfer, shut the socket down. */
struct io_operation {
    enum io_kind kind;
    struct io_socket *socket;
    void (*done)(struct io_operation *operation, int result); /* a count, or a negative errno */
    bool pending;
    struct iovec buffer;
    struct msghdr message; /* of a send; only the control part is the caller's */
};

/* At most one operation is pending in each direction. */
struct io_socket {
    int fd;
    struct io_operation in, out;

    bool in_blocked, out_blocked, hung_up; /* for the epoll backend */
    struct list link;                      /* for either backend */
};

struct io {
    const char *name;
    int (*add)(struct io *self, struct io_socket *socket);
    void (*remove)(struct io *self, struct io_socket *socket); /* with nothing pending */
    void (*start)(struct io *self, struct io_operation *operation);

    /* Makes a pending accept complete, now or soon: with -ECANCELED, unless a client came first. */
    void (*cancel)(struct io *self, struct io_operation *operation);

    /* Calls `done` of what has completed, waiting for the first up to the time-out, which may be 0
     * or NEVER. It can return early, with nothing completed. */
    void (*run)(struct io *self, uint64_t timeout_ns);
    void (*destroy)(struct io *self);
};

/* 0 or a negative errno. Tests set `as_old_kernel` to run what kernels before 6.15 need. */
int io_open_uring(struct io **out, bool as_old_kernel);
int io_open_epoll(struct io **out);

/* A time-out as epoll_wait() takes it. */
static inline int io_timeout_ms(uint64_t ns)
{
    return ns == NEVER ? -1 : (int)min_u64((ns + NS_PER_MS - 1) / NS_PER_MS, INT_MAX);
}

static inline void io_socket_init(struct io_socket *socket, int fd, enum io_kind in_kind,
                                  void (*done)(struct io_operation *, int))
{
    *socket = (struct io_socket){
        .fd = fd,
        .in = {.kind = in_kind, .socket = socket, .done = done},
        .out = {.kind = IO_SEND, .socket = socket},
    };
    socket->out.message.msg_iov = &socket->out.buffer;
    socket->out.message.msg_iovlen = 1;
    list_init(&socket->link);
}

static inline void io_start(struct io *io, struct io_operation *operation)
{
    operation->pending = true;
    io->start(io, operation);
}

static inline void io_complete(struct io_operation *operation, int result)
{
    operation->pending = false;
    operation->done(operation, result);
}
