/* One io_uring_enter() submits a turn's sends and receives. Receives are single-shot, since a
 * multishot one can miss the end of a Unix stream on older kernels.
 *
 * The kernel counts a sleep in the ring as iowait, which makes an idle machine look stuck on its
 * disks. From Linux 6.15 a flag turns that off. On older kernels we sleep in the ring only between
 * requests that follow each other closely, and otherwise in epoll, on the sockets that the ring is
 * waiting for. The ring cannot wake us there itself: polling its descriptor misses deferred work,
 * and a registered eventfd can be signalled many milliseconds late. */
#include "daemon/server/system/io.h"

#include <errno.h>
#include <fcntl.h>
#include <liburing.h>
#include <poll.h>
#include <signal.h>
#include <sys/epoll.h>

#define RING_ENTRIES 256U
#define COMPLETION_ENTRIES 2048U
#define EVENTS_PER_WAIT 64
#define IDLE_AFTER_NS (1 * NS_PER_MS)

#ifndef IORING_FEAT_NO_IOWAIT
#define IORING_FEAT_NO_IOWAIT (1U << 17)
#define IORING_ENTER_NO_IOWAIT (1U << 7)
#endif

struct uring {
    struct io io;
    struct io_uring ring;

    /* For kernels without the flag */
    int epoll;           /* -1 on the others */
    struct list unarmed; /* sockets that epoll may not be watching for what is pending on them */
    bool is_busy;        /* the last sleep was shorter than IDLE_AFTER_NS */
};

static struct uring *uring_of(struct io *self)
{
    return CONTAINER_OF(self, struct uring, io);
}

/* One-shot, so that a socket costs nothing more until the daemon is next idle. */
static int arm(struct uring *uring, struct io_socket *socket, int operation)
{
    struct epoll_event event = {
        .events = EPOLLONESHOT | (socket->in.pending ? EPOLLIN : 0U) |
                  (socket->out.pending ? EPOLLOUT : 0U),
        .data.ptr = socket,
    };
    return epoll_ctl(uring->epoll, operation, socket->fd, &event) < 0 ? -errno : 0;
}

/* A listener from systemd may be non-blocking, which some kernels honour with EAGAIN. */
static int add(struct io *self, struct io_socket *socket)
{
    if (socket->in.kind == IO_ACCEPT)
        fcntl(socket->fd, F_SETFL, 0);
    return uring_of(self)->epoll < 0 ? 0 : arm(uring_of(self), socket, EPOLL_CTL_ADD);
}

static void remove_socket(struct io *self, struct io_socket *socket)
{
    if (uring_of(self)->epoll >= 0)
        epoll_ctl(uring_of(self)->epoll, EPOLL_CTL_DEL, socket->fd, NULL);
    list_remove(&socket->link);
}

static struct io_uring_sqe *next_entry(struct io *self)
{
    struct io_uring *ring = &uring_of(self)->ring;
    struct io_uring_sqe *entry;

    while (!(entry = io_uring_get_sqe(ring)))
        io_uring_submit(ring);
    return entry;
}

static void start(struct io *self, struct io_operation *operation)
{
    struct io_uring_sqe *entry = next_entry(self);
    struct iovec *buffer = &operation->buffer;
    int fd = operation->socket->fd;

    if (operation->kind == IO_RECEIVE) {
        io_uring_prep_recv(entry, fd, buffer->iov_base, buffer->iov_len, 0);
    } else if (operation->kind == IO_POLL) {
        io_uring_prep_poll_add(entry, fd, POLLIN);
    } else if (operation->kind == IO_ACCEPT) {
        io_uring_prep_accept(entry, fd, NULL, NULL, SOCK_CLOEXEC);
    } else if (operation->message.msg_controllen > 0) {
        io_uring_prep_sendmsg(entry, fd, &operation->message, MSG_NOSIGNAL);
    } else {
        io_uring_prep_send(entry, fd, buffer->iov_base, buffer->iov_len, MSG_NOSIGNAL);
    }
    io_uring_sqe_set_data(entry, operation);
    if (uring_of(self)->epoll >= 0)
        list_include(&uring_of(self)->unarmed, &operation->socket->link);
}

static void cancel(struct io *self, struct io_operation *operation)
{
    struct io_uring_sqe *entry = next_entry(self);

    io_uring_prep_cancel(entry, operation, 0);
    io_uring_sqe_set_data(entry, NULL);
    uring_of(self)->is_busy = true; /* epoll would not report this completion */
}

/* Polling costs no system call while the ring's flags say that there is nothing to do. */
static void submit_and_collect(struct io_uring *ring)
{
    if (io_uring_sq_ready(ring) > 0 || (__atomic_load_n(ring->sq.kflags, __ATOMIC_RELAXED) &
                                        (IORING_SQ_TASKRUN | IORING_SQ_CQ_OVERFLOW)))
        io_uring_submit_and_get_events(ring);
}

/* Not through liburing's waits, which cannot pass the flag. True if something has completed. */
static bool sleep_in_ring(struct uring *uring, uint64_t timeout_ns)
{
    struct timespec time = timespec_from_ns(timeout_ns);
    struct __kernel_timespec timeout = {time.tv_sec, time.tv_nsec};
    struct io_uring_getevents_arg wait = {.ts = timeout_ns == NEVER ? 0 : (uintptr_t)&timeout};
    unsigned flags = IORING_ENTER_GETEVENTS | IORING_ENTER_EXT_ARG |
                     (uring->epoll < 0 ? IORING_ENTER_NO_IOWAIT : 0);

    io_uring_enter2((unsigned)uring->ring.ring_fd, 0, 1, flags, (sigset_t *)&wait, sizeof(wait));
    return io_uring_cq_ready(&uring->ring) > 0;
}

/* Only waits: the ring still does the work. If the ring has not caught up with a socket that epoll
 * reports, the socket is armed again and reported again, so no wake-up is lost. */
static void sleep_in_epoll(struct uring *uring, uint64_t timeout_ns)
{
    struct epoll_event events[EVENTS_PER_WAIT];
    struct io_socket *socket;

    while ((socket = LIST_FIRST(&uring->unarmed, struct io_socket, link))) {
        list_remove(&socket->link);
        if (socket->in.pending || socket->out.pending)
            arm(uring, socket, EPOLL_CTL_MOD);
    }
    int count = epoll_wait(uring->epoll, events, EVENTS_PER_WAIT, io_timeout_ms(timeout_ns));
    for (int i = 0; i < count; i++) {
        socket = events[i].data.ptr;
        list_include(&uring->unarmed, &socket->link);
    }
    submit_and_collect(&uring->ring);
}

static void sleep_without_iowait(struct uring *uring, uint64_t timeout_ns)
{
    if (uring->epoll < 0) {
        sleep_in_ring(uring, timeout_ns);
    } else if (uring->is_busy) {
        uring->is_busy = sleep_in_ring(uring, min_u64(timeout_ns, IDLE_AFTER_NS));
    } else {
        uint64_t started_ns = monotonic_ns();
        sleep_in_epoll(uring, timeout_ns);
        uring->is_busy =
            io_uring_cq_ready(&uring->ring) > 0 && monotonic_ns() - started_ns < IDLE_AFTER_NS;
    }
}

static void run(struct io *self, uint64_t timeout_ns)
{
    struct io_uring *ring = &uring_of(self)->ring;

    submit_and_collect(ring);
    if (timeout_ns > 0 && io_uring_cq_ready(ring) == 0 && io_uring_sq_ready(ring) == 0)
        sleep_without_iowait(uring_of(self), timeout_ns);
    for (unsigned left = io_uring_cq_ready(ring); left > 0; left--) {
        struct io_uring_cqe *entry;
        if (io_uring_peek_cqe(ring, &entry) != 0)
            return;
        struct io_uring_cqe completion = *entry;
        io_uring_cqe_seen(ring, entry);
        if (completion.user_data != 0) /* a cancellation has no operation of its own */
            io_complete(io_uring_cqe_get_data(&completion), completion.res);
    }
}

static void destroy(struct io *self)
{
    struct uring *uring = uring_of(self);

    io_uring_queue_exit(&uring->ring);
    close_fd(&uring->epoll);
    free(uring);
}

int io_open_uring(struct io **out, bool as_old_kernel)
{
    struct io_uring_params parameters = {
        .flags = IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN |
                 IORING_SETUP_TASKRUN_FLAG | IORING_SETUP_SUBMIT_ALL | IORING_SETUP_CQSIZE,
        .cq_entries = COMPLETION_ENTRIES,
    };
    struct uring *uring = calloc(1, sizeof(*uring));

    int r = uring ? io_uring_queue_init_params(RING_ENTRIES, &uring->ring, &parameters) : -ENOMEM;
    if (r != 0) {
        free(uring);
        return r;
    }
    uring->io = (struct io){"uring", add, remove_socket, start, cancel, run, destroy};
    list_init(&uring->unarmed);
    bool has_flag = !as_old_kernel && (parameters.features & IORING_FEAT_NO_IOWAIT);
    uring->epoll = has_flag ? -1 : epoll_create1(EPOLL_CLOEXEC);
    if (!has_flag && uring->epoll < 0) {
        r = -errno;
        destroy(&uring->io);
        return r;
    }
    *out = &uring->io;
    return 0;
}
