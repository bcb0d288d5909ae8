/* For tests that begin on a release's daemon and end on today's. They are built in each release's
 * tree, so they may use only what the oldest release and its test harness have. */
#pragma once

#include "tests/support/witness.h"

static inline void exec_release(void)
{
    const char *program = getenv("RELEASE_DAEMON");

    if (program)
        execl(program, "handled", "--socket", test_daemon.socket, "--instance",
              test_daemon.instance, NULL);
    _exit(127);
}

/* Connects `client` too. */
static inline void start_release(void)
{
    test_daemon.before_exec = exec_release;
    test_start();
    test_daemon.before_exec = NULL;
}

/* Both today's handlectl and the release's must find nothing wrong. */
static inline void expect_clean_check(void)
{
    struct outcome check = shell("\"$TODAYS_HANDLECTL\" check && handlectl check");

    ck_assert_msg(check.status == 0, "%.1500s%.1500s", check.out, check.err);
    ck_assert_uint_eq(status_info(client).damaged_arenas, 0);
}

/* `end` is daemon_stop() or daemon_kill(). */
static inline void upgrade(void (*end)(struct daemon *))
{
    end(&test_daemon);
    daemon_start(&test_daemon);
    expect_clean_check();
}
