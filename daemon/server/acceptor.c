#include "daemon/server/acceptor.h"

#include "daemon/arenas/budget.h"
#include "daemon/server/connection.h"
#include "daemon/server/system/log.h"

#include <errno.h>
#include <fcntl.h>

#define PAUSE_NS (100 * NS_PER_MS)

/* Beyond the quota of sessions: sockets of clients that have left may not be closed yet. */
#define SOCKETS_SLACK 16U

/* One descriptor is kept spare, so that a client can be told that the others have run out. */
static bool take_spare(struct server *server)
{
    if (server->spare_fd < 0)
        server->spare_fd = fcntl(server->sources.fd, F_DUPFD_CLOEXEC, 0);
    return server->spare_fd >= 0;
}

static int check_admission(struct server *server, const struct ucred *peer)
{
    struct core *core = &server->core;
    const struct map_entry *sockets = map_find(&server->sockets_by_user, (uint64_t)peer->uid + 1);
    uint64_t limit = user_of(core, peer->uid)->limit.connections;

    if (!take_spare(server))
        return core_explain(core, -EMFILE, NULL);
    if (sockets && sockets->number >= SOCKETS_SLACK && sockets->number - SOCKETS_SLACK >= limit)
        return REFUSE(core, EDQUOT,
                      "user %u has too many sockets open for the quota of %" PRIu64 " connections",
                      peer->uid, limit);
    return 0;
}

static void admit(struct server *server, int fd)
{
    struct ucred peer;
    socklen_t length = sizeof(peer);

    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &length) < 0) {
        close(fd);
        return;
    }
    int r = check_admission(server, &peer);
    if (r == 0)
        r = connection_open(server, fd, &peer);
    if (r == 0) {
        must_put(&server->sockets_by_user, (uint64_t)peer.uid + 1)->number++;
        return;
    }
    connection_send_refusal(server, fd, &peer, r);
    close(fd);
    take_spare(server);
}

void acceptor_forget(struct server *server, uint32_t uid)
{
    struct map_entry *sockets = map_find(&server->sockets_by_user, (uint64_t)uid + 1);
    if (--sockets->number == 0)
        map_remove(&server->sockets_by_user, sockets->key);
}

static void pause_accepting(struct server *server, int error)
{
    log_limited(LOG_WARNING, "cannot accept connections for now: %s", strerror(error));
    server->accept_due_ns = monotonic_ns() + PAUSE_NS;
}

/* Deals with the result of one accept. False: accepting has to pause. */
static bool take_result(struct server *server, int result)
{
    if (result >= 0) {
        admit(server, result);
    } else if ((result == -EMFILE || result == -ENFILE) && server->spare_fd >= 0) {
        close_fd(&server->spare_fd);
    } else if (result != -ECONNABORTED && result != -EINTR && result != -ECANCELED) {
        pause_accepting(server, -result);
        return false;
    }
    return true;
}

/* After the shutdown no client can join the queue, so none is in it when it is closed. */
static bool drain_listener(struct server *server)
{
    int fd = server->listener.fd;

    shutdown(fd, SHUT_RD);
    fcntl(fd, F_SETFL, O_NONBLOCK);
    for (int accepted; (accepted = accept4(fd, NULL, NULL, SOCK_CLOEXEC)) >= 0 || errno != EAGAIN;)
        if (!take_result(server, accepted < 0 ? -errno : accepted))
            return false;
    return true;
}

static bool switch_listener(struct server *server)
{
    struct io_socket *listener = &server->listener;

    if (listener->fd >= 0) {
        if (!drain_listener(server))
            return false;
        server->io->remove(server->io, listener);
        close(listener->fd);
    }
    listener->fd = server->next_listener_fd;
    int r = server->io->add(server->io, listener);
    if (r < 0) {
        listener->fd = -1;
        pause_accepting(server, -r);
        return false;
    }
    server->next_listener_fd = -1;
    return true;
}

void acceptor_resume(struct server *server)
{
    server->accept_due_ns = NEVER;
    if (server->next_listener_fd < 0 || switch_listener(server))
        io_start(server->io, &server->listener.in);
}

static void on_accept(struct io_operation *operation, int result)
{
    struct server *server = CONTAINER_OF(operation, struct server, listener.in);

    if (server->stopping)
        close_fd(&result);
    else if (take_result(server, result))
        acceptor_resume(server);
}

void acceptor_replace(struct server *server, int listener_fd)
{
    server->next_listener_fd = listener_fd;
    if (server->listener.in.pending)
        server->io->cancel(server->io, &server->listener.in);
}

int acceptor_open(struct server *server, int listener_fd)
{
    server->next_listener_fd = -1;
    io_socket_init(&server->listener, listener_fd, IO_ACCEPT, on_accept);
    if (!take_spare(server) || server->io->add(server->io, &server->listener) < 0)
        return -1;
    acceptor_resume(server);
    return 0;
}
