#include "daemon/server/files.h"

#include "daemon/server/connection.h"
#include "daemon/server/presence.h"
#include "daemon/server/system/log.h"

#include <fcntl.h>
#include <sys/inotify.h>

int files_share(struct host *host, struct session *session, struct file *file, bool writable)
{
    struct server *server = CONTAINER_OF(host, struct server, host);

    /* A session that is being greeted has no presence yet. */
    int r = presence_of(session) ? connection_check_unread(presence_of(session)->connection) : 0;
    if (r < 0)
        return r;

    /* Never a dup(): flags that a client sets on it, such as O_APPEND, would be ours too. */
    int fd = shm_reopen(&server->shm, file, writable ? O_RDWR : O_RDONLY);
    if (fd < 0)
        return core_explain(&server->core, fd, file);

    /* A pipe that nobody had open has lost its contents, and it must never be empty. */
    if (file->kind == FILE_PIPE) {
        server->shm.backing.wake_pollers(&server->shm.backing, file);
        return fd;
    }

    /* Another writer may have truncated it, which would be a SIGBUS for this one. */
    if (writable && ftruncate(fd, (off_t)file->bytes) < 0)
        log_limited(LOG_WARNING, "cannot restore the size of %s", FILE_NAME(&server->core, file));
    return fd;
}

static void note_unlinked(struct server *server)
{
    if (!server->unlinked)
        log_line(LOG_WARNING,
                 "files %s were unlinked by something else (logind's RemoveIPC=?). Still serving, "
                 "but what they hold will not survive a restart",
                 shm_path(&server->shm, "*").text);
    server->unlinked = true;
}

bool files_are_unlinked(struct server *server)
{
    if (shm_is_orphaned(&server->shm))
        note_unlinked(server);
    return server->unlinked;
}

/* Notices, among other things, that something else has removed the instance's files. inotify
 * reports our own removals too, so we count those, and react only to further ones. */
static void on_inotify(struct server *server, struct source *source)
{
    _Alignas(struct inotify_event) char buffer[4096];
    const char *prefix = server->shm.prefix;
    uint64_t unlinks = 0;

    for (ssize_t size; (size = read(source->fd, buffer, sizeof(buffer))) > 0;) {
        for (const char *at = buffer; at < buffer + size;) {
            const struct inotify_event *event = (const void *)at;
            if (event->mask & IN_Q_OVERFLOW)
                server->presence_due_ns = 0;
            else if (event->mask & IN_DELETE)
                unlinks += strncmp(event->name, prefix, strlen(prefix)) == 0;
            else
                presence_on_close(server, event->wd);
            at += sizeof(*event) + event->len;
        }
    }
    if (unlinks > server->shm.own_unlinks)
        note_unlinked(server);
    server->shm.own_unlinks = 0;
}

void files_watch(struct server *server)
{
    server->inotify = (struct source){inotify_init1(IN_CLOEXEC | IN_NONBLOCK), on_inotify};
    server->shm.own_unlinks = 0;
    if (source_add(server, &server->inotify))
        inotify_add_watch(server->inotify.fd, SHM_DIRECTORY, IN_DELETE);
}
