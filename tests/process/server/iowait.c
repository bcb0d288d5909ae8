/* An idle daemon on io_uring must not count as waiting for I/O. Unless delay accounting is on for
 * the whole machine, the kernel does not show that for one process. It does show the system call
 * that the process sleeps in, with its flags, and those decide it. */
#include "tests/support/harness.h"

#include <sys/syscall.h>

#define ENTER_NO_IOWAIT (1UL << 7)
#define ENTER_FLAGS_ARGUMENT 4

#ifndef SYS_epoll_wait
#define SYS_epoll_wait SYS_epoll_pwait
#endif

enum sleep {
    AWAKE,
    IN_RING_AS_IOWAIT,
    IN_RING,
    IN_EPOLL,
};

static enum sleep how_it_sleeps(void)
{
    char path[48];
    char *at;
    unsigned long flags = 0;

    snprintf(path, sizeof(path), "/proc/%d/syscall", test_daemon.pid);
    CLEANUP(free_pointer) char *text = read_file(path, NULL);
    long number = strtol(text, &at, 10);
    if (number != SYS_io_uring_enter)
        return number == SYS_epoll_wait ? IN_EPOLL : AWAKE;
    for (int i = 0; i < ENTER_FLAGS_ARGUMENT; i++)
        flags = strtoul(at, &at, 16);
    return flags & ENTER_NO_IOWAIT ? IN_RING : IN_RING_AS_IOWAIT;
}

static void start_on_uring(void)
{
    test_start();
    if (!strstr(daemon_log(&test_daemon), "with uring"))
        test_skip("needs io_uring");
}

TEST_WITH(an_idle_daemon_is_not_in_iowait, TEST_NO_DAEMON | TEST_ONCE)
{
    start_on_uring();
    must_create(client, NULL);
    EVENTUALLY(how_it_sleeps() == IN_RING || how_it_sleeps() == IN_EPOLL);
}

TEST_WITH(on_an_old_kernel_it_leaves_the_ring_after_every_burst, TEST_NO_DAEMON | TEST_ONCE)
{
    setenv("HANDLED_TEST_OLD_URING", "1", true);
    start_on_uring();
    for (int burst = 1; burst < 1000; burst *= 3) {
        for (int i = 0; i < burst; i++)
            status_info(client);
        EVENTUALLY(how_it_sleeps() == IN_EPOLL);
    }
}

/* The pauses straddle the moment at which it changes over. A lost wake-up would be a time-out. */
TEST_WITH(on_an_old_kernel_no_request_is_slept_through, TEST_NO_DAEMON | TEST_ONCE)
{
    setenv("HANDLED_TEST_OLD_URING", "1", true);
    start_on_uring();
    for (unsigned pause_us = 0; pause_us < 1300; pause_us += 3) {
        status_info(client);
        status_info(client);
        usleep(pause_us);
    }
}
