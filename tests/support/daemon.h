/* A private instance of the real daemon. */
#pragma once

#include "shm/support/basics.h"

struct daemon {
    pid_t pid; /* 0: not running */
    char instance[48];
    char directory[64]; /* for the test's own files too; any user may enter it */
    char socket[96];

    /* Set these before daemon_start(). */
    const char *io;
    const char *arguments[12];
    void (*before_exec)(void);
    bool skips_fork_handlers; /* to start it from within a library call, whose locks fork() takes */
};

extern struct daemon test_daemon;

void daemon_init(struct daemon *daemon);

/* Returns without waiting. */
void daemon_spawn(struct daemon *daemon);

/* Waits until it serves. Both work again after it has ended, on the same instance. */
void daemon_start(struct daemon *daemon);

/* SIGKILL; and SIGTERM, after which it must exit with 0. Shared memory stays. */
void daemon_kill(struct daemon *daemon);
void daemon_stop(struct daemon *daemon);

/* Fails the test if the daemon's audit finds anything. */
void daemon_audit(struct daemon *daemon);

/* Stops it if need be, and runs --purge, which must leave no file. */
void daemon_purge(struct daemon *daemon);

/* All that it has logged, across restarts. Lasts until the next call. */
const char *daemon_log(const struct daemon *daemon);

/* Its files in /dev/shm, and the memory that they really take. */
struct shm_usage {
    size_t files;
    uint64_t bytes;
};
struct shm_usage daemon_shm_usage(const struct daemon *daemon);

/* Around all tests, in the runner: the second removes what failed tests have left. */
void daemons_begin(void);
void daemons_end(void);
