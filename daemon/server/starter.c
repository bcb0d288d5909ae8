#include "daemon/server/starter.h"

#include "daemon/lifetimes/destroy.h"
#include "daemon/server/system/log.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/pidfd.h>

static void on_exit_of_starter(struct server *server, struct source *source)
{
    (void)source;
    server->stopping = true;
}

static struct source process = {-1, on_exit_of_starter};
static int real_stderr = -1;

/* A pipe or a lock that the starter let us inherit would otherwise stay open for as long as we run.
 * Standard descriptors that it had closed are filled, so that no other file gets their numbers. */
static void drop_inherited_descriptors(void)
{
    closefrom(STDERR_FILENO + 1);
    close(STDIN_FILENO);

    int fd = open("/dev/null", O_RDWR);
    while (fd >= 0 && fd <= STDERR_FILENO)
        fd = open("/dev/null", O_RDWR);
    close_fd(&fd);
}

int starter_detach(pid_t starter)
{
    drop_inherited_descriptors();
    real_stderr = dup(STDERR_FILENO);
    dup2(STDOUT_FILENO, STDERR_FILENO);
    if ((process.fd = pidfd_open(starter, 0)) < 0)
        return LOG_FAILURE("cannot watch process %d: %s", starter, strerror(errno));

    /* As nobody's child and in a session of its own, the daemon is spared when the starter's
     * children or its process group are killed, and lives to remove the files. */
    pid_t child = fork();
    if (child < 0)
        return LOG_FAILURE("cannot fork: %s", strerror(errno));
    if (child > 0)
        _exit(EXIT_SUCCESS);
    setsid();
    return chdir("/") < 0 ? LOG_FAILURE("cannot go to /: %s", strerror(errno)) : 0;
}

int starter_report(struct server *server, const char *socket_path)
{
    if (!source_add(server, &process))
        return LOG_FAILURE("cannot watch the starter: %s", strerror(errno));

    /* If this fails the starter has gone, or has given up, and nobody can know of this daemon. */
    if (dprintf(STDOUT_FILENO, "ready %d %s %s\n", getpid(), server->options->instance,
                socket_path) < 0)
        return -1;
    dup2(STDIN_FILENO, STDOUT_FILENO);
    dup2(real_stderr, STDERR_FILENO);
    close_fd(&real_stderr);
    return 0;
}

static bool has_live_handles(const struct core *core)
{
    LIST_FOR_EACH (struct arena_life, life, &core->lifetimes->ending_arenas, ending_link)
        if (life->ending == ENDING_REVOKING)
            return true;
    return false;
}

void starter_end_arenas(struct core *core)
{
    LIST_FOR_EACH (struct arena, arena, &core->arenas->all, link)
        if (!arena->damage)
            arena_begin_destroy(core, arena);
    while (has_live_handles(core))
        destroy_step(core);
}
