#include "client/lib/queues/bell.h"

#include "client/lib/base/futex.h"
#include "client/lib/queues/end.h"
#include "shm/queue/pipe.h"

#include <limits.h>
#include <sys/epoll.h>

#define QUEUE_SPIN_NS (20 * NS_PER_US)
#define SPIN_LOOKS_PER_CLOCK 16U
#define ARENA_RETRY_NS (100 * NS_PER_MS)

/* The kernel would resume a sleep without any time-out after a handler that has SA_RESTART. */
#define LONGEST_SLEEP_NS (86400 * NS_PER_SECOND)

void bell_init(struct end_bell *bell)
{
    *bell = (struct end_bell){.poll_fds = {-1, -1}};
}

int bell_take_pipe(struct end_bell *bell, struct bell_pipe *shared, int fd)
{
    if (!bell->pipe) {
        if (!(bell->pipe = shared ? shared : calloc(1, sizeof(*bell->pipe)))) {
            close(fd);
            return fail_no_memory();
        }
        if (bell->pipe->users++ == 0)
            bell->pipe->descriptor.fd = -1;
    }

    /* If the program has closed ours, the new one may have the same number. */
    if (bell->pipe->descriptor.fd != fd && own_fd_is_ours(&bell->pipe->descriptor))
        close(fd);
    else
        own_fd_take(&bell->pipe->descriptor, fd);
    return 0;
}

/* Only a set that holds the pipe accepts this. It also makes the set readable. */
static bool renew_edge(const struct end_bell *bell, int poll_fd)
{
    return epoll_ctl(poll_fd, EPOLL_CTL_MOD, bell->pipe->descriptor.fd,
                     &(struct epoll_event){.events = EPOLLIN | EPOLLET}) == 0;
}

static bool has_poll_fd(const struct end_bell *bell, enum wish wish)
{
    return bell->poll_fds[wish] >= 0 && own_fd_is_ours(&bell->pipe->descriptor) &&
           renew_edge(bell, bell->poll_fds[wish]);
}

void bell_close(struct end_bell *bell)
{
    for (enum wish wish = 0; wish < WISHES; wish++)
        if (has_poll_fd(bell, wish))
            close(bell->poll_fds[wish]);
    if (bell->pipe && --bell->pipe->users == 0) {
        own_fd_close(&bell->pipe->descriptor);
        free(bell->pipe);
    }
    bell_init(bell);
}

static bool has_pipe(hd_queue *queue)
{
    return own_fd_is_ours(&queue->bell.pipe->descriptor) || end_open(queue) == 0;
}

static void ring_pipe(hd_queue *queue)
{
    DEFER_CANCELLATION;

    if (has_pipe(queue))
        bell_pipe_ring(queue->bell.pipe->descriptor.fd);
}

void bell_wake(hd_queue *queue, struct bell *bell, uint32_t armed, uint32_t waiters)
{
    if (waiters & BELL_SLEEPERS) {
        __atomic_add_fetch(&bell->rings, 1, __ATOMIC_SEQ_CST);
        syscall(SYS_futex, &bell->rings, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
    }
    if (waiters & BELL_POLLERS)
        ring_pipe(queue);
    if (armed & BELL_WAITERS)
        __atomic_compare_exchange_n(&bell->armed, &armed, armed & ~(uint32_t)BELL_WAITERS, false,
                                    __ATOMIC_SEQ_CST, __ATOMIC_RELAXED);
}

static struct bell *bell_for(const hd_queue *queue, enum wish wish)
{
    return wish == WISH_MESSAGE ? &queue->header->arrivals : &queue->header->departures;
}

static void arm(const hd_queue *queue, enum wish wish, uint32_t bit)
{
    struct bell *bell = bell_for(queue, wish);
    uint32_t armed = LOAD_RELAXED(bell->armed);

    while (queue->writes &&
           !__atomic_compare_exchange_n(&bell->armed, &armed, (armed + BELL_ARMED_AGAIN) | bit,
                                        true, __ATOMIC_SEQ_CST, __ATOMIC_RELAXED))
        continue;
}

/* Makes the descriptor unreadable until the next ring. The caller looks at the queue afterwards. */
static void rest_poll_fd(hd_queue *queue, enum wish wish)
{
    DEFER_CANCELLATION;

    epoll_wait(queue->bell.poll_fds[wish], &(struct epoll_event){0}, 1, 0);
    arm(queue, wish, BELL_POLLERS);
}

static int make_poll_fd(hd_queue *queue, enum wish wish)
{
    HOLD_LOCK(queue->client);
    int fd = fd_above_stdio(epoll_create1(EPOLL_CLOEXEC));

    if (fd < 0 || epoll_ctl(fd, EPOLL_CTL_ADD, queue->bell.pipe->descriptor.fd,
                            &(struct epoll_event){.events = EPOLLIN | EPOLLET}) < 0) {
        int error = errno;
        close_fd(&fd);
        return fail_system(error, "make a descriptor for the queue");
    }
    queue->bell.poll_fds[wish] = fd;
    return 0;
}

int bell_poll_fd(hd_queue *queue, enum wish wish, bool (*may_be_met)(hd_queue *queue))
{
    struct end_bell *bell = &queue->bell;

    if (!has_poll_fd(bell, wish)) {
        /* An end that cannot arm the bell has the daemon keep it armed. */
        bell->is_polled = true;
        int r = queue->writes && own_fd_is_ours(&bell->pipe->descriptor) ? 0 : end_open(queue);
        if (r < 0 || (r = make_poll_fd(queue, wish)) < 0)
            return r;
    }
    rest_poll_fd(queue, wish);
    if (may_be_met(queue))
        renew_edge(bell, bell->poll_fds[wish]);
    return bell->poll_fds[wish];
}

static int attempt(hd_queue *queue, const struct wait *wait)
{
    return queue_is_live(queue) ? wait->attempt(queue, wait->context) : fail_queue_freed(queue);
}

static int give_up_at_once(hd_queue *queue, const struct wait *wait)
{
    struct end_bell *bell = &queue->bell;
    int r = -EAGAIN;

    if (bell->poll_fds[wait->wish] >= 0 && own_fd_is_ours(&bell->pipe->descriptor)) {
        rest_poll_fd(queue, wait->wish);
        if ((r = attempt(queue, wait)) != -EAGAIN)
            renew_edge(bell, bell->poll_fds[wait->wish]);
    }
    return r == -EAGAIN ? fail_constant(EAGAIN, wait->obstacle) : r;
}

static int spin(hd_queue *queue, const struct wait *wait, uint64_t now)
{
    int r = -EAGAIN;

    if (wait->needs_arena || !spin_is_worthwhile(&queue->bell.spin))
        return r;
    do {
        for (uint32_t looks = 0; r == -EAGAIN && looks < SPIN_LOOKS_PER_CLOCK; looks++) {
            spin_pause();
            r = attempt(queue, wait);
        }
    } while (r == -EAGAIN && monotonic_ns() < now + QUEUE_SPIN_NS);
    spin_record(&queue->bell.spin, r != -EAGAIN);
    return r;
}

static int fail_interrupted(void)
{
    return FAIL(EINTR, "interrupted while waiting on the queue");
}

int bell_wait(hd_queue *queue, const struct wait *wait)
{
    if (wait->timeout_ms == 0)
        return give_up_at_once(queue, wait);

    const hd_client *client = queue->client;
    const uint32_t *rings = &bell_for(queue, wait->wish)->rings;
    uint64_t now = monotonic_ns();
    uint64_t end = wait->timeout_ms < 0 ? NEVER : now + (uint64_t)wait->timeout_ms * NS_PER_MS;
    uint64_t check_ns = client->interrupt_check ? now + INTERRUPT_INTERVAL_NS : NEVER;
    int r = spin(queue, wait, now);

    while (r == -EAGAIN) {
        uint32_t seen = LOAD_ACQUIRE(*rings);
        arm(queue, wait->wish, BELL_SLEEPERS);
        if ((r = attempt(queue, wait)) != -EAGAIN)
            break;
        if ((now = monotonic_ns()) >= end)
            return FAIL(ETIMEDOUT, "timed out after %d ms: %s", wait->timeout_ms, wait->obstacle);
        if (now >= check_ns) {
            uint64_t serial = queue->serial;
            if (client->interrupt_check(client->interrupt_context) || queue->serial != serial)
                return fail_interrupted();
            check_ns = now + INTERRUPT_INTERVAL_NS;
        }

        uint64_t longest_ns = wait->needs_arena ? ARENA_RETRY_NS : LONGEST_SLEEP_NS;
        uint64_t sleep_ns = min_u64(min_u64(end, check_ns) - now, longest_ns);
        if (futex_wait(rings, seen, true, sleep_ns) == EINTR)
            return fail_interrupted();

        /* Before arming again, which would cost the next ringer a system call. */
        r = wait->needs_arena ? r : attempt(queue, wait);
    }
    return r;
}
