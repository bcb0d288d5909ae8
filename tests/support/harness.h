/* What every process test is made of. A test program is one file of TEST()s; main() is here.
 *
 * Each test runs in a process of its own, with a daemon of its own, once on io_uring and once on
 * epoll (for most, in `make test-epoll`). Afterwards the daemon must pass its audit and stop
 * cleanly, and the test must be left with the descriptors and shared memory files that it began
 * with. CK_RUN_CASE=name picks one test. */
#pragma once

#include "tests/support/child.h"
#include "tests/support/daemon.h"

#include <check.h>
#include <errno.h>
#include <handled/admin.h>
#include <stdio.h>
#include <string.h>

/* Connected to `test_daemon`, which $HANDLED_SOCKET names too. */
extern hd_client *client;

enum test_flag {
    TEST_NO_DAEMON = 0x1, /* the test sets `test_daemon` up, and calls test_start() if it likes */
    TEST_ONCE = 0x2,      /* on epoll only in `make test-epoll` */
    TEST_ROOT = 0x4,      /* skipped without root; gets a mount namespace and /dev/shm of its own */
    TEST_UNSANITIZED = 0x8, /* skipped under a sanitizer */
};

#define TEST(name) TEST_WITH(name, 0)
#define TEST_WITH(name, flags)                                     \
    static void name(void);                                        \
    __attribute__((constructor)) static void register_##name(void) \
    {                                                              \
        test_register(#name, __FILE__, __LINE__, name, flags);     \
    }                                                              \
    static void name(void)

void test_register(const char *name, const char *file, int line, void (*body)(void), int flags);

/* Starts `test_daemon` and connects `client`. */
void test_start(void);

/* Says visibly that the test cannot run here, and ends it. */
_Noreturn void test_skip(const char *reason);

/* For a library call. */
#define OK(call) FAILS(call, 0)
#define FAILS(call, errno_value)                                                    \
    do {                                                                            \
        long result_ = (call);                                                      \
        if (result_ != -(errno_value))                                              \
            ck_abort_msg("%s gave %ld, not %d: %s", #call, result_, -(errno_value), \
                         hd_last_error());                                          \
    } while (0)

/* As ck_assert(), but without its write() on success, so it can stand in a hot loop. */
#define EXPECT(condition)                             \
    do {                                              \
        if (!(condition))                             \
            ck_abort_msg("not true: %s", #condition); \
    } while (0)

#define CONTAINS(text, part) \
    ck_assert_msg(strstr(text, part) != NULL, "\"%s\" is not in: %.2000s", part, text)
#define ERROR_SAYS(part) CONTAINS(hd_last_error(), part)

/* Waits for a condition that some other process brings about. */
#define EVENTUALLY(condition)                                  \
    for (int tries_ = 0; !(condition); tries_++, usleep(1000)) \
    ck_assert_msg(tries_ < 20000, "never came true: %s", #condition)

/* Shorthands that fail the test rather than return an error. */
hd_client *must_connect(void);
hd_arena must_create(hd_client *connection, const struct hd_arena_options *options);
hd_handle must_alloc(hd_client *connection, hd_arena arena, size_t size);

/* Without their strings. */
struct hd_arena_info arena_info(hd_client *connection, hd_arena arena);
struct hd_status_info status_info(hd_client *connection);
