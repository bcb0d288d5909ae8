#include "tests/support/daemon.h"

#include "tests/support/harness.h"

#include <fcntl.h>
#include <ftw.h>
#include <glob.h>
#include <limits.h>
#include <signal.h>
#include <sys/stat.h>
#include <sys/wait.h>

struct daemon test_daemon;

static char run_directory[] = "/tmp/handled-test-XXXXXX";

static const char *run_name(void)
{
    return strchr(run_directory, '-') + 1;
}

void daemons_begin(void)
{
    if (!mkdtemp(run_directory) || chmod(run_directory, 0755) < 0)
        abort();
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    (void)status, (void)kind, (void)place;
    remove(path);
    return 0;
}

static glob_t find_shm_files(const char *instance, char separator)
{
    char pattern[96];
    glob_t found = {0};
    snprintf(pattern, sizeof(pattern), "/dev/shm/handled.%s%c*", instance, separator);
    glob(pattern, 0, NULL, &found);
    return found;
}

void daemons_end(void)
{
    glob_t found = find_shm_files(run_name(), '-');
    for (size_t i = 0; i < found.gl_pathc; i++)
        unlink(found.gl_pathv[i]);
    globfree(&found);
    nftw(run_directory, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
}

void daemon_init(struct daemon *daemon)
{
    static int made;

    *daemon = (struct daemon){.io = "auto"};
    snprintf(daemon->instance, sizeof(daemon->instance), "%s-%d-%d", run_name(), getpid(), ++made);
    snprintf(daemon->directory, sizeof(daemon->directory), "%s/%d-%d", run_directory, getpid(),
             made);
    snprintf(daemon->socket, sizeof(daemon->socket), "%s/socket", daemon->directory);
    ck_assert(mkdir(daemon->directory, 0) == 0 && chmod(daemon->directory, 01777) == 0);
}

static const char *log_path(const struct daemon *daemon)
{
    static char path[96];
    snprintf(path, sizeof(path), "%s/log", daemon->directory);
    return path;
}

const char *daemon_log(const struct daemon *daemon)
{
    static char *log;
    free(log);
    log = access(log_path(daemon), F_OK) == 0 ? read_file(log_path(daemon), NULL) : strdup("");
    return log;
}

void daemon_spawn(struct daemon *daemon)
{
    char path[PATH_MAX + 16];
    const char *argv[8 + COUNT_OF(daemon->arguments)] = {
        "handled", "--socket", daemon->socket, "--instance", daemon->instance, "--io", daemon->io,
    };

    memcpy(argv + 7, daemon->arguments, sizeof(daemon->arguments));
    snprintf(path, sizeof(path), "%s/bin/handled", build_directory());
    daemon->pid = daemon->skips_fork_handlers ? _Fork() : fork();
    ck_assert_int_ge(daemon->pid, 0);
    if (daemon->pid != 0)
        return;

    /* Opened first, since the hook may change to a user who cannot reach the build. */
    int program = open(path, O_RDONLY | O_CLOEXEC);
    dup2(open(log_path(daemon), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0644), STDERR_FILENO);
    if (daemon->before_exec)
        daemon->before_exec();
    fexecve(program, (char **)argv, environ);
    _exit(127);
}

static size_t count_starts(const struct daemon *daemon)
{
    size_t count = 0;
    for (const char *at = daemon_log(daemon); (at = strstr(at, "serving instance")); at++)
        count++;
    return count;
}

void daemon_start(struct daemon *daemon)
{
    size_t starts = count_starts(daemon);

    daemon_spawn(daemon);
    while (count_starts(daemon) == starts) {
        if (waitpid(daemon->pid, NULL, WNOHANG) != 0)
            ck_abort_msg("the daemon did not start: %.2000s", daemon_log(daemon));
        usleep(500);
    }
}

static void end_with(struct daemon *daemon, int signal, int expected_status)
{
    int status;

    /* In this order: the leak checker stops an exiting process, and hangs if that is undone. */
    kill(daemon->pid, SIGCONT);
    kill(daemon->pid, signal);
    ck_assert_int_eq(waitpid(daemon->pid, &status, 0), daemon->pid);
    daemon->pid = 0;
    if (status != expected_status)
        ck_abort_msg("the daemon ended with status 0x%x: %.3000s", status, daemon_log(daemon));
}

void daemon_kill(struct daemon *daemon)
{
    end_with(daemon, SIGKILL, W_EXITCODE(0, SIGKILL));
}

void daemon_stop(struct daemon *daemon)
{
    end_with(daemon, SIGTERM, W_EXITCODE(0, 0));
}

static int fail_on_problem(void *context, const char *problem)
{
    (void)context;
    ck_abort_msg("the audit found: %s", problem);
    return 0;
}

void daemon_audit(struct daemon *daemon)
{
    hd_client *auditor;
    if (hd_connect(daemon->socket, &auditor) < 0)
        ck_abort_msg("%s; the daemon said: %.3000s", hd_last_error(), daemon_log(daemon));
    OK(hd_check(auditor, fail_on_problem, NULL));
    hd_disconnect(auditor);
}

void daemon_purge(struct daemon *daemon)
{
    if (daemon->pid != 0)
        daemon_stop(daemon);
    if (daemon_shm_usage(daemon).files == 0)
        return;
    struct outcome purge = shell("handled --instance %s --purge", daemon->instance);
    ck_assert_msg(purge.status == 0, "%s", purge.err);
    ck_assert_uint_eq(daemon_shm_usage(daemon).files, 0);
}

struct shm_usage daemon_shm_usage(const struct daemon *daemon)
{
    glob_t found = find_shm_files(daemon->instance, '.');
    struct shm_usage usage = {found.gl_pathc, 0};
    struct stat status;

    for (size_t i = 0; i < found.gl_pathc; i++)
        if (stat(found.gl_pathv[i], &status) == 0)
            usage.bytes += (uint64_t)status.st_blocks * 512;
    globfree(&found);
    return usage;
}
