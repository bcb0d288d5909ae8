#include "daemon/server/system/listener.h"

#include "daemon/server/system/log.h"
#include "proto/frame.h"

#include <errno.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <sys/socket.h>
#include <systemd/sd-daemon.h>

#define SHOWN(listener) QUOTED(text_of((listener)->address.sun_path))

static int inherit(struct listener *listener, int count)
{
    socklen_t length = sizeof(listener->address) - 1;

    if (count != 1 || sd_is_socket_unix(SD_LISTEN_FDS_START, SOCK_STREAM, 1, NULL, 0) <= 0)
        return LOG_FAILURE("systemd must pass exactly one listening Unix stream socket");
    listener->fd = SD_LISTEN_FDS_START;
    getsockname(listener->fd, (struct sockaddr *)&listener->address, &length);
    lstat(listener->address.sun_path, &listener->file);
    return 0;
}

static int choose_address(struct listener *listener, const char *path)
{
    const char *variable = getenv("HANDLED_SOCKET");
    const char *runtime = getenv("XDG_RUNTIME_DIR");
    size_t room = sizeof(listener->address.sun_path);
    char chosen[PATH_MAX];

    if (!path && variable && *variable)
        path = variable;
    if (!path && geteuid() != 0 && runtime && *runtime)
        snprintf(chosen, sizeof(chosen), "%s" USER_SOCKET_SUFFIX, runtime);
    else
        snprintf(chosen, sizeof(chosen), "%s", path ? path : SYSTEM_SOCKET_PATH);

    size_t length = strlen(chosen);
    if (length == 0 || length >= room)
        return LOG_FAILURE("the socket path %s is %s: it has %zu bytes, and the limit is %zu",
                           QUOTED(text_of(chosen)), length ? "too long" : "empty", length,
                           room - 1);
    listener->address.sun_family = AF_UNIX;
    memcpy(listener->address.sun_path, chosen, length + 1);
    mkdir(dirname(chosen), 0755);
    return 0;
}

static int take_lock(struct listener *listener)
{
    char path[sizeof(listener->lock.path)];

    snprintf(path, sizeof(path), "%s.lock", listener->address.sun_path);
    int r = lock_take(&listener->lock, path);
    if (r == -EWOULDBLOCK)
        return LOG_FAILURE("another daemon is already running on the socket %s; stop it, or choose "
                           "another --socket",
                           SHOWN(listener));
    if (r < 0)
        return LOG_FAILURE("cannot make the socket %s: %s; choose another with --socket",
                           SHOWN(listener), strerror(-r));
    return 0;
}

/* Whether nobody listens on the socket. Only a refused connection proves that: a socket that we
 * lack the permission to connect to may well be in use. */
static bool is_abandoned(const struct sockaddr_un *address)
{
    CLEANUP(close_fd) int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    return connect(probe, (const struct sockaddr *)address, sizeof(*address)) < 0 &&
           (errno == ECONNREFUSED || errno == ENOENT);
}

/* A killed daemon's listener can linger, so the socket beside a lock that was left is not probed.
 */
static int remove_leftover(struct listener *listener)
{
    struct stat status;

    if (lstat(listener->address.sun_path, &status) < 0)
        return 0;
    if (!S_ISSOCK(status.st_mode))
        return LOG_FAILURE("%s exists and is not a socket; choose another --socket",
                           SHOWN(listener));
    if (!listener->lock.was_left && !is_abandoned(&listener->address))
        return LOG_FAILURE("something is already listening on %s, perhaps handled.socket; stop it, "
                           "or choose another --socket",
                           SHOWN(listener));
    unlink(listener->address.sun_path);
    return 0;
}

/* Sets `fd`, or returns -1 with errno. A socket that replaces one gets its owner and mode. */
static int bind_and_listen(struct listener *listener)
{
    const char *path = listener->address.sun_path;
    const struct stat *old = listener->is_ours ? &listener->file : NULL;
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return -1;

    /* Anybody may connect; arenas have the access rights. */
    mode_t mask = umask(old ? ~old->st_mode & 0777 : 0111);
    int r = bind(fd, (struct sockaddr *)&listener->address, sizeof(listener->address));
    umask(mask);
    if (r == 0 && old && lchown(path, old->st_uid, old->st_gid) < 0)
        log_limited(LOG_WARNING, "cannot restore the owner of %s: %s", SHOWN(listener),
                    strerror(errno));
    if (r < 0 || listen(fd, SOMAXCONN) < 0 || lstat(path, &listener->file) < 0) {
        close(fd);
        return -1;
    }
    listener->is_ours = true;
    listener->fd = fd;
    return 0;
}

int listener_open(struct listener *listener, const char *path)
{
    int inherited = path ? 0 : sd_listen_fds(true);
    if (inherited > 0)
        return inherit(listener, inherited);
    if (choose_address(listener, path) < 0 || take_lock(listener) < 0 ||
        remove_leftover(listener) < 0)
        return -1;
    if (bind_and_listen(listener) < 0)
        return LOG_FAILURE("cannot listen on %s: %s", SHOWN(listener), strerror(errno));
    return 0;
}

/* The open socket keeps its file's inode number from being reused. */
bool listener_is_reachable(struct listener *listener)
{
    struct stat now;

    if (lstat(listener->address.sun_path, &now) < 0 || now.st_dev != listener->file.st_dev ||
        now.st_ino != listener->file.st_ino)
        return false;
    listener->file = now;
    return true;
}

const char *listener_renew(struct listener *listener)
{
    const char *path = listener->address.sun_path;
    struct stat found;

    int r = lock_renew(&listener->lock);
    if (r < 0)
        return r == -EWOULDBLOCK ? "another daemon has taken the path" : strerror(-r);
    if (listener_is_reachable(listener))
        return NULL;
    if (lstat(path, &found) == 0) {
        if (!S_ISSOCK(found.st_mode))
            return "a file that is not a socket is in its place";
        if (!is_abandoned(&listener->address))
            return "something else is listening there";
        unlink(path);
    }
    return bind_and_listen(listener) < 0 ? strerror(errno) : NULL;
}

void listener_close(struct listener *listener)
{
    if (listener->is_ours && listener_is_reachable(listener))
        unlink(listener->address.sun_path);
    listener->is_ours = false;
    close_fd(&listener->fd);
    lock_release(&listener->lock);
}
