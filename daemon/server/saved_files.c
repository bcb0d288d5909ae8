#include "daemon/server/saved_files.h"

#include "daemon/instance/instance.h"
#include "daemon/saving/restore.h"
#include "daemon/saving/write.h"
#include "daemon/server/signals.h"
#include "daemon/server/system/log.h"
#include "proto/saved/replace.h"

#include <errno.h>
#include <stdio.h>

#define PROGRESS_INTERVAL_NS (100 * NS_PER_MS)
#define CLEAR_LINE "\r\x1b[K"

static uint64_t progress_shown_ns;

static void show_progress(uint64_t read_bytes, uint64_t total_bytes)
{
    if (monotonic_ns() - progress_shown_ns < PROGRESS_INTERVAL_NS)
        return;
    progress_shown_ns = monotonic_ns();
    if (total_bytes == 0)
        fprintf(stderr, CLEAR_LINE "restoring %" PRIu64 " MiB", read_bytes / MIB);
    else
        fprintf(stderr, CLEAR_LINE "restoring %" PRIu64 " of %" PRIu64 " MiB (%" PRIu64 "%%)",
                read_bytes / MIB, total_bytes / MIB, read_bytes * 100 / total_bytes);
}

/* The directory goes first. Wherever this is killed, what is left is then still no instance. */
static void remove_remains(struct server *server)
{
    server->shm.backing.remove(&server->shm.backing, &(struct file){.kind = FILE_DIRECTORY});
    shm_purge(&server->shm);
}

/* 0 if there is no state file, or it has no magic yet. One that cannot be opened may well be sound.
 */
static uint64_t read_state_magic(struct backing *backing)
{
    struct file state = {.kind = FILE_STATE};
    uint64_t magic = 0;

    int r = backing->open(backing, &state);
    if (r == 0)
        backing->read(backing, &state, 0, &magic, sizeof(magic));
    backing->close(backing, &state);
    return r == 0 || r == -ENOENT ? magic : STATE_MAGIC;
}

bool instance_exists(struct server *server)
{
    uint64_t magic = read_state_magic(&server->shm.backing);

    if (magic == 0)
        return access(shm_path(&server->shm, "directory").text, F_OK) == 0;
    return magic != STATE_MAGIC_UNBORN && magic != STATE_MAGIC_RESTORING;
}

void instance_remove_unfinished(struct server *server)
{
    if (read_state_magic(&server->shm.backing) != STATE_MAGIC_RESTORING)
        return;
    log_line(LOG_WARNING, "a restore did not finish; removing what it left, and starting empty");
    remove_remains(server);
}

static int read_file(struct server *server, const struct core_config *config,
                     struct part_reader *parts, const char *path)
{
    parts->progress = isatty(STDERR_FILENO) ? show_progress : NULL;
    parts->stop_fd = signals_watch_for_stop();
    parts->fd =
        strcmp(path, "-") == 0 ? STDIN_FILENO : open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);

    int r = parts->fd < 0 ? parts_refuse(parts, errno, "%s", strerror(errno))
                          : core_restore(&server->core, &server->shm.backing, config, parts);
    if (parts->fd > STDIN_FILENO)
        close(parts->fd);
    close_fd(&parts->stop_fd);
    if (progress_shown_ns != 0)
        fputs(CLEAR_LINE, stderr);
    return r;
}

int instance_restore(struct server *server, const struct core_config *config, const char *path)
{
    const char *instance = server->options->instance;

    if (instance_exists(server))
        return LOG_FAILURE("the instance \"%s\" exists, and a restore never overwrites one. Start "
                           "without --restore to serve it, choose another --instance, or drop it "
                           "with --purge",
                           instance);
    remove_remains(server);

    CLEANUP(free_pointer) struct part_reader *parts = must_calloc(sizeof(*parts));
    if (read_file(server, config, parts, path) == 0) {
        log_line(LOG_INFO, "restored %u arenas and %u names from %s", server->core.arenas->count,
                 server->core.lifetimes->names.count, QUOTED(text_of(path)));
        return 0;
    }
    core_close(&server->core);
    remove_remains(server);
    return LOG_FAILURE("cannot restore %s: %s. The file is unchanged, and no instance was made",
                       QUOTED(text_of(path)), parts->fault);
}

static int write_file(struct moment *moment, const char *path, uint64_t *bytes)
{
    struct replacement file;

    int r = replacement_begin(&file, path);
    if (r < 0)
        return r;
    r = moment_write(moment, file.fd, bytes);
    if (r == 0)
        return replacement_commit(&file);
    replacement_abandon(&file);
    return r;
}

int instance_save(struct server *server, const char *path)
{
    struct moment *moment;
    uint64_t bytes = 0;

    if (moment_take(&server->core, &moment) < 0)
        return LOG_FAILURE("cannot save: %s", server->core.error);
    int r = write_file(moment, path, &bytes);
    if (r == 0)
        log_line(LOG_INFO, "saved %zu arenas in %" PRIu64 " bytes to %s", moment->arenas.count,
                 bytes, QUOTED(text_of(path)));
    moment_free(moment);
    return r < 0 ? LOG_FAILURE("cannot save to %s: %s", QUOTED(text_of(path)), strerror(-r)) : 0;
}
