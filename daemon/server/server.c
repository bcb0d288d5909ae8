#include "daemon/server/server.h"

#include "daemon/instance/layers.h"
#include "daemon/server/acceptor.h"
#include "daemon/server/connection.h"
#include "daemon/server/files.h"
#include "daemon/server/presence.h"
#include "daemon/server/saves.h"
#include "daemon/server/signals.h"
#include "daemon/server/socket_path.h"
#include "daemon/server/system/log.h"

#include <errno.h>
#include <handled/base.h>
#include <malloc.h>
#include <sys/epoll.h>
#include <systemd/sd-daemon.h>

#define SOURCES_PER_TURN 64
#define HEAP_TRIM_MIN_BYTES (16 * MIB)

bool source_add(struct server *server, struct source *source)
{
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = source};

    if (source->fd >= 0 && epoll_ctl(server->sources.fd, EPOLL_CTL_ADD, source->fd, &event) < 0)
        close_fd(&source->fd);
    return source->fd >= 0;
}

void source_close(struct server *server, struct source *source)
{
    if (source->fd >= 0)
        epoll_ctl(server->sources.fd, EPOLL_CTL_DEL, source->fd, NULL);
    close_fd(&source->fd);
}

/* One at a time, since serving one source may close another. */
static void on_sources(struct io_operation *operation, int result)
{
    struct server *server = CONTAINER_OF(operation, struct server, sources.in);
    struct epoll_event event;

    (void)result;
    server->core.now_ns = monotonic_ns();
    for (int i = 0; i < SOURCES_PER_TURN && epoll_wait(server->sources.fd, &event, 1, 0) > 0; i++) {
        struct source *source = event.data.ptr;
        source->ready(server, source);
    }
    io_start(server->io, operation);
}

static void describe(struct host *self, Wire__Status *status)
{
    struct server *server = CONTAINER_OF(self, struct server, host);

    status->version = string_to_wire(HD_VERSION);
    status->instance = string_to_wire(server->options->instance);
    status->io = string_to_wire(server->io->name);
    status->pid = (uint64_t)getpid();
    status->uptime_ms = (monotonic_ns() - server->started_ns) / NS_PER_MS;
    status->unlinked = files_are_unlinked(server);
}

static const char *uring_remedy(int error)
{
    if (error == -ENOMEM)
        return "raise the memlock limit (ulimit -l)";
    if (error == -EPERM || error == -ENOSYS)
        return "a seccomp profile or kernel.io_uring_disabled forbids it";
    return error == -EINVAL ? "it needs Linux 6.1" : "check the daemon's limits";
}

static int open_io(struct server *server)
{
    enum io_choice choice = server->options->io;

    if (choice != IO_EPOLL) {
        int r = io_open_uring(&server->io, server->options->as_old_kernel);
        if (r == 0)
            return 0;
        if (choice == IO_URING)
            return LOG_FAILURE("io_uring is not available (%s): %s; or use --io auto", strerror(-r),
                               uring_remedy(r));
        log_line(LOG_NOTICE, "io_uring is not available (%s): %s; falling back to epoll",
                 strerror(-r), uring_remedy(r));
    }
    int r = io_open_epoll(&server->io);
    return r < 0 ? LOG_FAILURE("cannot set up epoll: %s", strerror(-r)) : 0;
}

static void init_scratch(struct scratch *scratch)
{
    *scratch = (struct scratch){must_calloc(DISPATCH_SCRATCH_BYTES), DISPATCH_SCRATCH_BYTES, 0};
}

int server_open(struct server *server, struct listener *listener)
{
    uint64_t watchdog_us = 0;

    if (open_io(server) < 0)
        return -1;
    server->host = (struct host){.share_file = files_share,
                                 .open_doorbell = connection_open_doorbell,
                                 .is_connected = presence_is_connected,
                                 .describe = describe,
                                 .begin_save = saves_begin,
                                 .end_save = saves_end};
    server->core.now_ns = server->started_ns = monotonic_ns();
    server->signals.fd = server->inotify.fd = server->spare_fd = -1;
    list_init(&server->connections);
    list_init(&server->turns);
    list_init(&server->saves);
    list_init(&server->ready_connections);
    init_scratch(&server->request_scratch);
    init_scratch(&server->reply_scratch);
    bool has_watchdog = sd_watchdog_enabled(false, &watchdog_us) > 0;
    server->watchdog_interval_ns = watchdog_us * NS_PER_US / 3;
    server->watchdog_due_ns = has_watchdog ? 0 : NEVER;

    io_socket_init(&server->sources, epoll_create1(EPOLL_CLOEXEC), IO_POLL, on_sources);
    if (server->sources.fd < 0 || server->io->add(server->io, &server->sources) < 0 ||
        !signals_open(server) || acceptor_open(server, listener->fd) < 0)
        return LOG_FAILURE("cannot set up the event loop: %s; check ulimit -n", strerror(errno));
    io_start(server->io, &server->sources.in);
    files_watch(server);
    socket_path_watch(server, listener);
    presence_check_all(server);
    return 0;
}

static void notify(const struct server *server, const char *state)
{
    const struct core *core = &server->core;
    sd_notifyf(false, "%s\nSTATUS=%u arenas, %u clients, %" PRIu64 " of %" PRIu64 " MiB%s", state,
               core->arenas->count, core->lifetimes->session_count,
               core->arenas->reserved_bytes / MIB, core->config.max_bytes / MIB,
               server->unlinked ? "; files were unlinked" : "");
}

static void run_timers(struct server *server)
{
    uint64_t now = server->core.now_ns;

    if (now >= server->accept_due_ns)
        acceptor_resume(server);
    if (now >= server->presence_due_ns)
        presence_check_all(server);
    if (now >= server->socket_path_due_ns)
        socket_path_check(server);
    if (now >= server->watchdog_due_ns) {
        notify(server, "WATCHDOG=1");
        server->watchdog_due_ns = now + server->watchdog_interval_ns;
    }
}

static uint64_t due_ns(const struct server *server)
{
    if (!list_is_empty(&server->ready_connections))
        return 0;
    uint64_t due = min_u64(core_due_ns(&server->core), server->watchdog_due_ns);
    due = min_u64(due, min_u64(server->accept_due_ns, server->presence_due_ns));
    return min_u64(due, server->socket_path_due_ns);
}

/* Polls for a short while instead of sleeping. The first poll also sends the replies, so the time
 * is counted from its end. */
static void spin_for_request(struct server *server)
{
    struct io *io = server->io;

    io->run(io, 0);
    uint64_t until = monotonic_ns() + SPIN_NS;
    while (list_is_empty(&server->ready_connections) && monotonic_ns() < until)
        io->run(io, 0);
    spin_record(&server->spin, !list_is_empty(&server->ready_connections));
}

static void wait_for_work(struct server *server, bool has_served)
{
    uint64_t due = due_ns(server);
    uint64_t now = server->core.now_ns;

    if (due > now && has_served && spin_is_worthwhile(&server->spin)) {
        spin_for_request(server);
        return;
    }
    server->io->run(server->io, due == NEVER ? NEVER : saturating_sub(due, now));
}

/* Gives the daemon's own free heap back to the system, once it is idle and shared memory has shrunk
 * to half its peak. Private tables grow with shared memory, so they have shrunk too. */
static void trim_heap(struct server *server)
{
    uint64_t bytes = server->core.arenas->reserved_bytes;

    server->peak_bytes = max_u64(server->peak_bytes, bytes);
    if (server->peak_bytes / 2 > bytes + HEAP_TRIM_MIN_BYTES &&
        core_due_ns(&server->core) == NEVER) {
        malloc_trim(0);
        server->peak_bytes = bytes;
    }
}

void server_run(struct server *server)
{
    struct core *core = &server->core;
    bool has_served = false;

    if (server->child == 0)
        notify(server, "READY=1");
    while (!server->stopping) {
        wait_for_work(server, has_served);
        core->now_ns = monotonic_ns();
        has_served = connections_serve(server);
        run_timers(server);
        if (core_due_ns(core) <= core->now_ns) {
            server->io->run(server->io, 0); /* the replies do not wait for background work */
            core_step(core);
        }
        connections_ring_doorbells(server);
        trim_heap(server);
    }
    if (server->child == 0)
        notify(server, "STOPPING=1");
}

void server_close(struct server *server)
{
    if (!server->io)
        return;
    connections_close(server);
    presence_close(server);
    socket_path_close(server);
    server->io->destroy(server->io);
    close_fd(&server->signals.fd);
    close_fd(&server->inotify.fd);
    close_fd(&server->sources.fd);
    close_fd(&server->spare_fd);
    map_free(&server->sockets_by_user);
    free(server->request_scratch.bytes);
    free(server->reply_scratch.bytes);
}
