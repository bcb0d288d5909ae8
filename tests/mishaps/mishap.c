#include "tests/mishaps/mishap.h"

#include "tests/support/harness.h"

#include <linux/sockios.h>
#include <poll.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>

/* Defines a function of libc's, under another name in this file. */
#define REPLACES(name) __asm__(#name) __attribute__((visibility("default")))

ssize_t our_send(int fd, const void *bytes, size_t count, int flags) REPLACES(send);
ssize_t our_recvmsg(int fd, struct msghdr *message, int flags) REPLACES(recvmsg);
int our_ppoll(struct pollfd *fds, nfds_t count, const struct timespec *timeout,
              const sigset_t *mask) REPLACES(ppoll);
int our_nanosleep(const struct timespec *time, struct timespec *left) REPLACES(nanosleep);
int our_clock_gettime(clockid_t clock, struct timespec *now) REPLACES(clock_gettime);

static struct mishap plan;
static unsigned requests;
static bool is_counting, is_stalled, has_interleaved;
static time_t skipped_seconds;

static void interleave(void)
{
    if (plan.interleave && !has_interleaved)
        plan.interleave();
    has_interleaved = true;
}

static void await(int fd, short events)
{
    EXPECT(poll(&(struct pollfd){fd, events, 0}, 1, 20000) == 1);
}

/* Whole, so that every send() that we count is one request. */
static ssize_t send_frame(int fd, const char *bytes, size_t count, int flags)
{
    for (size_t sent = 0; sent < count;) {
        ssize_t more = sendto(fd, bytes + sent, count - sent, flags, NULL, 0);
        if (more >= 0)
            sent += (size_t)more;
        else if (errno == EAGAIN)
            await(fd, POLLOUT);
        else
            return -1;
    }
    return (ssize_t)count;
}

static void await_reply(int fd)
{
    int unread = 0;

    while (ioctl(fd, SIOCOUTQ, &unread) == 0 && unread > 0)
        usleep(50);
    await(fd, POLLIN);
}

static void kill_and_lose_replies(int fd)
{
    char lost[4096];

    daemon_kill(&test_daemon);
    while (recv(fd, lost, sizeof(lost), MSG_DONTWAIT) > 0)
        continue;
}

static ssize_t strike(int fd, const void *bytes, size_t count, int flags)
{
    enum mishap_kind kind = plan.kind;
    bool is_applied = kind == MISHAP_NONE || kind == MISHAP_APPLIED ||
                      kind == MISHAP_RESTART_AFTER || kind == MISHAP_OUTAGE_AFTER;

    if (plan.moment == BEFORE_REQUEST || (plan.moment == BEFORE_REPLY && !is_applied))
        interleave();
    if (kind == MISHAP_UNSENT) {
        is_stalled = true;
        errno = EAGAIN;
        return -1;
    }

    if (!is_applied)
        child_stop(&(struct child){.pid = test_daemon.pid});
    ssize_t sent = send_frame(fd, bytes, count, flags);
    if (is_applied)
        await_reply(fd);
    if (plan.moment == BEFORE_REPLY)
        interleave();
    if (kind >= MISHAP_RESTART_BEFORE)
        kill_and_lose_replies(fd);
    if (kind == MISHAP_RESTART_BEFORE || kind == MISHAP_RESTART_AFTER)
        daemon_start(&test_daemon);
    is_stalled = mishap_stalls(kind);
    return sent;
}

ssize_t our_send(int fd, const void *bytes, size_t count, int flags)
{
    if (is_stalled && plan.kind == MISHAP_UNSENT) {
        errno = EAGAIN;
        return -1;
    }
    if (!is_counting)
        return sendto(fd, bytes, count, flags, NULL, 0);
    if (requests++ < plan.request)
        return send_frame(fd, bytes, count, flags);
    is_counting = false;
    return strike(fd, bytes, count, flags);
}

/* In an outage the library may see the end of the socket, and try to connect. */
ssize_t our_recvmsg(int fd, struct msghdr *message, int flags)
{
    if (!is_stalled || test_daemon.pid == 0)
        return syscall(SYS_recvmsg, fd, message, flags);
    errno = EAGAIN;
    return -1;
}

int our_ppoll(struct pollfd *fds, nfds_t count, const struct timespec *timeout,
              const sigset_t *mask)
{
    struct timespec left = timeout ? *timeout : (struct timespec){0};

    if (!is_stalled)
        return (int)syscall(SYS_ppoll, fds, count, timeout ? &left : NULL, mask, _NSIG / 8);
    skipped_seconds++;
    return 0;
}

int our_nanosleep(const struct timespec *time, struct timespec *left)
{
    if (!is_stalled)
        return (int)syscall(SYS_nanosleep, time, left);
    skipped_seconds++;
    return 0;
}

int our_clock_gettime(clockid_t clock, struct timespec *now)
{
    int r = (int)syscall(SYS_clock_gettime, clock, now);

    if (r == 0 && clock == CLOCK_MONOTONIC)
        now->tv_sec += skipped_seconds;
    return r;
}

bool mishap_interrupt_check(void *context)
{
    (void)context;
    return is_stalled && plan.interrupts;
}

void mishap_begin(struct mishap mishap)
{
    plan = mishap;
    requests = 0;
    has_interleaved = false;
    is_counting = true;
}

unsigned mishap_end(void)
{
    is_counting = is_stalled = false;
    if (test_daemon.pid == 0)
        daemon_start(&test_daemon);
    kill(test_daemon.pid, SIGCONT);
    interleave();
    return requests;
}
