#include "daemon/server/signals.h"

#include "daemon/server/system/log.h"

#include <signal.h>
#include <sys/signalfd.h>
#include <sys/wait.h>

static const int caught[] = {SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGCHLD};
static const int ignored[] = {SIGPIPE, SIGXFSZ};

static sigset_t caught_set, inherited_mask;
static sighandler_t inherited_handlers[COUNT_OF(ignored)];

void signals_block(void)
{
    for (size_t i = 0; i < COUNT_OF(caught); i++)
        sigaddset(&caught_set, caught[i]);
    sigprocmask(SIG_BLOCK, &caught_set, &inherited_mask);
    for (size_t i = 0; i < COUNT_OF(ignored); i++)
        inherited_handlers[i] = signal(ignored[i], SIG_IGN);
    signal(SIGCHLD, SIG_DFL); /* if it were ignored, the command's status would be lost */

    /* As under nohup. */
    struct sigaction hangup;
    if (sigaction(SIGHUP, NULL, &hangup) == 0 && hangup.sa_handler == SIG_IGN)
        sigdelset(&caught_set, SIGHUP);
}

void signals_restore(void)
{
    for (size_t i = 0; i < COUNT_OF(ignored); i++)
        signal(ignored[i], inherited_handlers[i]);
    sigprocmask(SIG_SETMASK, &inherited_mask, NULL);
}

int signals_watch_for_stop(void)
{
    sigset_t stopping = caught_set;

    sigdelset(&stopping, SIGCHLD);
    return fd_above_stdio(signalfd(-1, &stopping, SFD_CLOEXEC));
}

static void reap_child(struct server *server)
{
    int status;

    if (server->child == 0 || waitpid(server->child, &status, WNOHANG) != server->child)
        return;
    server->exit_status = WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
    server->stopping = true;
}

static void on_signal(struct server *server, struct source *source)
{
    struct signalfd_siginfo info;

    if (read(source->fd, &info, sizeof(info)) != sizeof(info) || server->stopping)
        return;
    if (info.ssi_signo == SIGCHLD) {
        reap_child(server);
    } else if (server->child == 0) {
        log_line(LOG_INFO, "stopping on SIG%s; the instance stays in shared memory",
                 sigabbrev_np((int)info.ssi_signo));
        server->stopping = true;
    } else if (info.ssi_code != SI_KERNEL || info.ssi_signo == SIGHUP) {
        kill(server->child, (int)info.ssi_signo); /* the terminal's Ctrl-C has reached it already */
    }
}

bool signals_open(struct server *server)
{
    server->signals =
        (struct source){signalfd(-1, &caught_set, SFD_CLOEXEC | SFD_NONBLOCK), on_signal};
    return source_add(server, &server->signals);
}
