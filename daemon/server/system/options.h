/* The command line. */
#pragma once

#include "daemon/store/core.h"

#define EXIT_USAGE 2

enum io_choice {
    IO_AUTO,
    IO_URING,
    IO_EPOLL,
};

/* Who orders a new client's pin against the daemon's scan; see shm/holds.h. */
enum fence_choice {
    FENCE_DAEMON,
    FENCE_CLIENTS,
};

struct options {
    const char *socket_path; /* NULL: systemd's, or the default */
    char instance[INSTANCE_NAME_MAX_BYTES + 1];
    enum io_choice io;
    enum fence_choice fence;
    bool as_old_kernel; /* for tests; see io_open_uring() */
    bool purge;
    const char *restore_path, *preload_path, *save_path; /* NULL: not given */
    char **command;                                      /* of --run */
    pid_t starter;                                       /* of --private-for */
    struct core_config core;
};

/* Whether the daemon makes an instance of its own, and removes it at its end. */
static inline bool is_private(const struct options *options)
{
    return options->command || options->starter;
}

/* Exits after --help, --version or wrong usage. */
void options_parse(struct options *options, int argc, char **argv);
