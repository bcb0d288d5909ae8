/* handled's ways to run: as a service, around one command, for one process, and to purge, preload
 * or save an instance that nobody serves. */
#include "daemon/instance/instance.h"
#include "daemon/server/saved_files.h"
#include "daemon/server/server.h"
#include "daemon/server/signals.h"
#include "daemon/server/starter.h"
#include "daemon/server/system/listener.h"
#include "daemon/server/system/log.h"

#include <errno.h>
#include <stdio.h>
#include <sys/resource.h>

#define EXIT_NOT_RUNNABLE 126
#define EXIT_NOT_FOUND 127

#define IS_SERVED 1 /* no failure, where the instance only has to exist */

static struct server server;
static struct rlimit inherited_fd_limit;

static int lock_instance(struct lock *lock)
{
    const char *instance = server.options->instance;

    int r = lock_take(lock, shm_path(&server.shm, "lock").text);
    if (r == -EWOULDBLOCK && server.options->preload_path)
        return IS_SERVED;
    if (r == -EWOULDBLOCK && server.options->save_path)
        return LOG_FAILURE("a daemon is running on the instance \"%s\"; use `handlectl save`",
                           instance);
    if (r == -EWOULDBLOCK)
        return LOG_FAILURE("another daemon is already running on the instance \"%s\"; stop it%s",
                           instance,
                           server.options->purge ? " first" : ", or choose another --instance");
    if (r < 0)
        return LOG_FAILURE("cannot lock %s: %s%s", lock->path, strerror(-r),
                           r == -EACCES ? "; the instance is another user's" : "");
    return 0;
}

/* From the file, unless `restore_path` is NULL. */
static int open_core(const char *restore_path)
{
    struct core_config config = server.options->core;

    config.membarrier = server.shm.membarrier;
    server.core.now_ns = monotonic_ns();
    if (restore_path)
        return instance_restore(&server, &config, restore_path);
    instance_remove_unfinished(&server);
    if (core_open(&server.core, &server.shm.backing, &config) < 0)
        return LOG_FAILURE("%s", server.core.error);
    LIST_FOR_EACH (struct arena, arena, &server.core.arenas->all, link)
        if (arena->damage)
            log_line(LOG_ERR, "%s", arena->damage);
    return 0;
}

static int start_command(char **command, const char *socket_path)
{
    server.child = fork();
    if (server.child != 0)
        return server.child < 0 ? LOG_FAILURE("cannot fork: %s", strerror(errno)) : 0;

    signals_restore();
    setrlimit(RLIMIT_NOFILE, &inherited_fd_limit);
    setenv("HANDLED_SOCKET", socket_path, true);
    execvp(command[0], command);
    int error = errno;
    log_line(LOG_ERR, "cannot run %s: %s", QUOTED(text_of(command[0])), strerror(error));
    _exit(error == ENOENT ? EXIT_NOT_FOUND : EXIT_NOT_RUNNABLE);
}

static int serve(void)
{
    const struct options *options = server.options;
    struct listener listener = LISTENER_NONE;
    const char *path = listener.address.sun_path;

    int r = listener_open(&listener, options->socket_path);
    if (r == 0)
        r = open_core(options->restore_path);
    if (r == 0)
        r = server_open(&server, &listener);
    if (r == 0 && options->command)
        r = start_command(options->command, path);
    if (r == 0 && options->starter)
        r = starter_report(&server, path);
    if (r == 0) {
        log_line(LOG_INFO, "serving instance \"%s\" on %s with %s: %u arenas, %u clients",
                 options->instance, QUOTED(text_of(path)), server.io->name,
                 server.core.arenas->count, server.core.lifetimes->session_count);
        server_run(&server);
        if (options->starter)
            starter_end_arenas(&server.core);
    }
    listener_close(&listener);
    server_close(&server);
    return r;
}

static int purge(void)
{
    int removed = shm_purge(&server.shm);
    if (removed >= 0)
        log_line(LOG_INFO, "purged the instance \"%s\": %d files removed", server.options->instance,
                 removed);
    return removed < 0 ? -1 : 0;
}

static int preload(const char *path)
{
    if (instance_exists(&server) || (access(path, F_OK) < 0 && errno == ENOENT))
        return 0;
    return open_core(path);
}

/* Without an instance there is nothing to save, and an earlier file must stay. */
static int save(const char *path)
{
    if (!instance_exists(&server)) {
        log_line(LOG_NOTICE, "the instance \"%s\" does not exist, so nothing was saved",
                 server.options->instance);
        return 0;
    }
    int r = open_core(NULL);
    return r < 0 ? r : instance_save(&server, path);
}

static int run_locked(const struct options *options)
{
    if (options->preload_path)
        return preload(options->preload_path);
    if (options->save_path)
        return save(options->save_path);
    return options->purge ? purge() : serve();
}

static int run_instance(const struct options *options)
{
    struct lock lock = {.fd = -1};

    server.options = options;
    shm_backing_init(&server.shm, options->instance);
    int r = lock_instance(&lock);
    if (r == 0)
        r = run_locked(options);
    core_close(&server.core);
    if (lock.fd >= 0 && is_private(options))
        purge();
    lock_release(&lock);
    return r < 0 ? EXIT_FAILURE : server.exit_status;
}

/* $TMPDIR is passed over if it leaves no room in a socket's address. */
static int run_privately(struct options *options)
{
    const char *temporary = getenv("TMPDIR");
    char directory[96];
    char socket_path[sizeof(directory) + 8];

    if (!temporary || temporary[0] != '/' || strlen(temporary) > sizeof(directory) - 24)
        temporary = "/tmp";
    snprintf(directory, sizeof(directory), "%s/handled-XXXXXX", temporary);
    if (!mkdtemp(directory)) {
        log_line(LOG_ERR, "cannot make a directory in %s: %s", QUOTED(text_of(temporary)),
                 strerror(errno));
        return EXIT_FAILURE;
    }
    snprintf(socket_path, sizeof(socket_path), "%s/socket", directory);
    snprintf(options->instance, sizeof(options->instance), "run-%08x%08x", arc4random(),
             arc4random());
    options->socket_path = socket_path;

    int status = run_instance(options);
    options->socket_path = NULL;
    rmdir(directory);
    return status;
}

int main(int argc, char **argv)
{
    static struct options options;

    options_parse(&options, argc, argv);
    log_open(options.starter ? LOG_WARNING : options.command ? LOG_NOTICE : LOG_INFO);
    signals_block();
    if (options.starter && starter_detach(options.starter) < 0)
        return EXIT_FAILURE;
    getrlimit(RLIMIT_NOFILE, &inherited_fd_limit);
    setrlimit(RLIMIT_NOFILE,
              &(struct rlimit){inherited_fd_limit.rlim_max, inherited_fd_limit.rlim_max});
    return is_private(&options) ? run_privately(&options) : run_instance(&options);
}
