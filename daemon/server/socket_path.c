/* inotify watches the files and folders themselves, not the folders' contents, so that what else
 * goes on in a place like /tmp does not wake the daemon. A timer runs only while something keeps us
 * from making the socket, or from watching it. */
#include "daemon/server/socket_path.h"

#include "daemon/server/acceptor.h"
#include "daemon/server/system/log.h"

#include <errno.h>
#include <stdio.h>
#include <sys/inotify.h>

/* Lets an `rm -r` finish, which would fail on a folder that we had filled again. */
#define SETTLE_NS (50 * NS_PER_MS)
#define RETRY_NS (1 * NS_PER_SECOND)

#define PATH_BYTES sizeof((struct sockaddr_un){0}.sun_path)
#define FOLDER_EVENTS (IN_MOVE_SELF | IN_DELETE_SELF)
#define FILE_EVENTS (FOLDER_EVENTS | IN_ATTRIB) /* unlinking an open file is an IN_ATTRIB */

/* One of the folders on the way to the socket. */
struct folder {
    char path[PATH_BYTES];
    struct stat status; /* when the socket was last seen in it */
};

struct socket_path {
    struct listener *listener;
    struct source inotify;
    bool is_lost;      /* and that has been logged */
    char obstacle[96]; /* the last one that was logged */
    size_t folder_count;
    struct folder folders[PATH_BYTES / 2]; /* the outermost first */
};

#define SHOWN(self) QUOTED(text_of((self)->listener->address.sun_path))

static void on_inotify(struct server *server, struct source *source)
{
    _Alignas(struct inotify_event) char events[1024];

    while (read(source->fd, events, sizeof(events)) > 0)
        continue;
    server->socket_path_due_ns =
        min_u64(server->socket_path_due_ns, server->core.now_ns + SETTLE_NS);
}

/* False if a change to the socket or its lock could go unnoticed. Watching a file twice does
 * nothing, and a watch ends with its file. A folder that we may not read goes unwatched. */
static bool add_watches(struct server *server, struct socket_path *self)
{
    const struct listener *listener = self->listener;

    if (self->inotify.fd < 0) {
        self->inotify.fd = inotify_init1(IN_CLOEXEC | IN_NONBLOCK);
        if (!source_add(server, &self->inotify))
            return false;
    }
    int fd = self->inotify.fd;
    for (size_t i = 0; i < self->folder_count; i++) {
        inotify_add_watch(fd, self->folders[i].path, FOLDER_EVENTS);
        inotify_add_watch(fd, self->folders[i].path, FOLDER_EVENTS | IN_DONT_FOLLOW);
    }
    return inotify_add_watch(fd, listener->address.sun_path, FILE_EVENTS | IN_DONT_FOLLOW) >= 0 &&
           (!listener->is_ours ||
            inotify_add_watch(fd, listener->lock.path, FILE_EVENTS | IN_DONT_FOLLOW) >= 0);
}

/* A folder's owner and mode may be what keeps other users from the socket, so they come back too.
 * Returns NULL, or what is in the way. */
static const char *restore_folder(const struct folder *folder)
{
    const struct stat *old = &folder->status;
    struct stat now;

    if (stat(folder->path, &now) == 0) {
        bool is_trusted = now.st_uid == old->st_uid || now.st_uid == geteuid() || now.st_uid == 0;
        return is_trusted ? NULL : "its folder is now another user's";
    }
    if (mkdir(folder->path, 0700) < 0)
        return strerror(errno);
    CLEANUP(close_fd) int fd = open(folder->path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        return strerror(errno);

    /* The old group's rights must not go to another group. */
    bool has_owner = fchown(fd, old->st_uid, old->st_gid) == 0;
    mode_t mode = old->st_mode & (has_owner ? 07777 : 01707);
    return fchmod(fd, mode) < 0 ? strerror(errno) : NULL;
}

static const char *restore(struct server *server, struct socket_path *self)
{
    int old_fd = self->listener->fd;
    const char *obstacle = NULL;

    for (size_t i = 0; self->is_lost && !obstacle && i < self->folder_count; i++)
        obstacle = restore_folder(&self->folders[i]);
    if (!obstacle)
        obstacle = listener_renew(self->listener);
    if (self->listener->fd != old_fd) {
        log_limited(LOG_NOTICE, "made the socket %s anew", SHOWN(self));
        acceptor_replace(server, self->listener->fd);
    }
    return obstacle;
}

static void note_loss(struct socket_path *self)
{
    if (!self->is_lost)
        log_limited(LOG_WARNING, "the socket %s was removed or replaced%s", SHOWN(self),
                    self->listener->is_ours ? ""
                                            : ", so no client can connect. It is systemd's: run "
                                              "`systemctl restart handled.socket`");
    self->is_lost = true;
}

static void note_obstacle(struct socket_path *self, const char *obstacle)
{
    if (strcmp(obstacle, self->obstacle) != 0)
        log_limited(LOG_ERR, "cannot restore the socket %s or its lock: %s; trying every second",
                    SHOWN(self), obstacle);
    snprintf(self->obstacle, sizeof(self->obstacle), "%s", obstacle);
}

static void note_health(struct socket_path *self)
{
    self->is_lost = false;
    self->obstacle[0] = 0;
    for (size_t i = 0; i < self->folder_count; i++)
        stat(self->folders[i].path, &self->folders[i].status);
}

void socket_path_check(struct server *server)
{
    struct socket_path *self = server->socket_path;
    struct listener *listener = self->listener;

    server->socket_path_due_ns = server->core.now_ns + RETRY_NS;
    if (server->next_listener_fd >= 0)
        return; /* the acceptor has yet to take the last new socket */

    /* Watch first, then look, so that no change falls in between. */
    bool is_watched = add_watches(server, self);
    bool is_reachable = listener_is_reachable(listener);
    if (is_reachable && (!listener->is_ours || lock_is_named(&listener->lock))) {
        note_health(self);
        if (is_watched)
            server->socket_path_due_ns = NEVER;
        return;
    }

    if (!is_reachable)
        note_loss(self);
    else if (listener->lock.fd >= 0)
        log_limited(LOG_WARNING, "the lock of the socket %s was removed or replaced", SHOWN(self));
    if (!listener->is_ours) {
        server->socket_path_due_ns = NEVER;
        return;
    }
    const char *obstacle = restore(server, self);
    if (obstacle) {
        note_obstacle(self, obstacle);
    } else {
        self->is_lost = false;
        server->socket_path_due_ns = server->core.now_ns + SETTLE_NS; /* to watch the new files */
    }
}

void socket_path_watch(struct server *server, struct listener *listener)
{
    const char *path = listener->address.sun_path;

    server->socket_path_due_ns = NEVER;
    if (!S_ISSOCK(listener->file.st_mode))
        return; /* systemd's, and abstract or out of our sight */

    struct socket_path *self = server->socket_path = must_calloc(sizeof(*self));
    self->listener = listener;
    self->inotify = (struct source){-1, on_inotify};
    for (size_t end = 1; path[end] != 0; end++)
        if (path[end] == '/' && path[end - 1] != '/')
            memcpy(self->folders[self->folder_count++].path, path, end);
    note_health(self);
    socket_path_check(server);
}

void socket_path_close(struct server *server)
{
    if (server->socket_path)
        close_fd(&server->socket_path->inotify.fd);
    free(server->socket_path);
    server->socket_path = NULL;
}
