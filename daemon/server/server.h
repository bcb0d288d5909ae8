/* The event loop around the core. One thread does everything. */
#pragma once

#include "daemon/requests/dispatch.h"
#include "daemon/server/system/io.h"
#include "daemon/server/system/listener.h"
#include "daemon/server/system/options.h"
#include "daemon/server/system/shm_backing.h"
#include "proto/steps.h"
#include "shm/support/spin.h"

struct server;

/* A descriptor other than a socket. All of them are in one epoll set, which the I/O backend polls.
 */
struct source {
    int fd;
    void (*ready)(struct server *server, struct source *source);
};

struct server {
    struct core core;
    struct shm_backing shm;
    struct host host;
    const struct options *options;
    struct scratch request_scratch, reply_scratch;
    uint64_t started_ns;
    uint64_t peak_bytes; /* of shared memory, since the heap was last trimmed */

    struct io *io;
    struct io_socket listener, sources;
    struct spin spin;
    struct source signals, inotify;
    pid_t child; /* of --run */
    int exit_status;
    bool stopping;
    uint64_t watchdog_interval_ns, watchdog_due_ns;

    /* acceptor.c */
    int spare_fd;
    int next_listener_fd; /* -1, unless it is about to replace `listener` */
    uint64_t accept_due_ns;
    struct map sockets_by_user;

    /* socket_path.c */
    struct socket_path *socket_path;
    uint64_t socket_path_due_ns;

    /* connection.c */
    struct list connections, ready_connections, turns;
    struct steps steps;

    /* presence.c */
    struct map presence_by_watch;
    uint64_t presence_due_ns;

    /* saves.c */
    struct list saves;

    /* files.c */
    bool unlinked;
};

/* The core is open. These return -1 after logging; close the server in any case. */
int server_open(struct server *server, struct listener *listener);

/* Until a signal stops it, or the child of --run exits. */
void server_run(struct server *server);
void server_close(struct server *server);

/* On failure the descriptor is closed. */
bool source_add(struct server *server, struct source *source);
void source_close(struct server *server, struct source *source);
