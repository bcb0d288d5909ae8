#include "tests/support/child.h"

#include <check.h>
#include <dirent.h>
#include <errno.h>
#include <grp.h>
#include <libgen.h>
#include <limits.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>

struct child child_start(void (*body)(struct child *parent, void *context), void *context)
{
    int fds[2];
    ck_assert_int_eq(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, fds), 0);
    pid_t pid = fork();

    /* An assertion writes to Check's log, which a child that is killed at once would leave torn. */
    if (pid < 0)
        ck_abort_msg("cannot fork: %s", strerror(errno));

    close(fds[pid == 0 ? 0 : 1]);
    if (pid == 0) {
        body(&(struct child){getppid(), fds[1]}, context);
        _exit(0);
    }
    return (struct child){pid, fds[0]};
}

void child_send(struct child *other, uint64_t value)
{
    if (send(other->fd, &value, sizeof(value), MSG_NOSIGNAL) != sizeof(value))
        ck_abort_msg("process %d is gone", other->pid);
}

uint64_t child_receive(struct child *other)
{
    uint64_t value = 0;
    if (TEMP_FAILURE_RETRY(read(other->fd, &value, sizeof(value))) != sizeof(value))
        ck_abort_msg("process %d ended before it had sent all", other->pid);
    return value;
}

static int wait_for(pid_t pid, int options)
{
    int status;
    ck_assert_int_eq(TEMP_FAILURE_RETRY(waitpid(pid, &status, options)), pid);
    return WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
}

void child_join(struct child *child)
{
    ck_assert_int_eq(wait_for(child->pid, 0), 0);
    close_fd(&child->fd);
}

void child_kill(struct child *child)
{
    kill(child->pid, SIGKILL);
    ck_assert_int_eq(wait_for(child->pid, 0), 128 + SIGKILL);
    close_fd(&child->fd);
}

void child_stop(struct child *child)
{
    kill(child->pid, SIGSTOP);
    ck_assert_int_eq(wait_for(child->pid, WUNTRACED), SIGSTOP);
}

void become_user(uid_t uid, const gid_t *groups)
{
    size_t count = 0;
    while (groups[count] != 0)
        count++;
    ck_assert_int_eq(setgroups(count, groups), 0);
    ck_assert_int_eq(setgid(groups[0]), 0);
    ck_assert_int_eq(setuid(uid), 0);
}

const char *build_directory(void)
{
    static char path[PATH_MAX];
    if (path[0] == 0) {
        ck_assert_ptr_nonnull(realpath("/proc/self/exe", path));
        dirname(dirname(path));
    }
    return path;
}

char *read_file(const char *path, size_t *length)
{
    char *text = NULL;
    size_t size = 0;
    char piece[4096];
    FILE *from = fopen(path, "re");
    FILE *to = open_memstream(&text, &size);

    ck_assert_msg(from && to, "cannot read %s", path);
    for (size_t count; (count = fread(piece, 1, sizeof(piece), from)) > 0;)
        fwrite(piece, 1, count, to);
    fclose(from);
    fclose(to);
    if (length)
        *length = size;
    return text;
}

static const char *take_output(int fd, char **kept, size_t *length)
{
    char path[32];
    snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    free(*kept);
    *kept = read_file(path, length);
    close(fd);
    return *kept;
}

struct outcome shell(const char *format, ...)
{
    static char *kept[2];
    CLEANUP(free_pointer) char *line = NULL;
    CLEANUP(free_pointer) char *path = NULL;
    int out = memfd_create("out", MFD_CLOEXEC);
    int err = memfd_create("err", MFD_CLOEXEC);

    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&line, format, arguments);
    va_end(arguments);
    ck_assert(length >= 0 && asprintf(&path, "%s/bin:%s", build_directory(), getenv("PATH")) >= 0);

    pid_t pid = fork();
    if (pid == 0) {
        setenv("PATH", path, 1);
        dup2(out, STDOUT_FILENO);
        dup2(err, STDERR_FILENO);
        execl("/bin/sh", "sh", "-c", line, NULL);
        _exit(127);
    }
    struct outcome outcome = {.status = wait_for(pid, 0)};
    outcome.out = take_output(out, &kept[0], &outcome.out_length);
    outcome.err = take_output(err, &kept[1], NULL);
    return outcome;
}

size_t count_descriptors(pid_t pid)
{
    char path[32];
    size_t count = 0;

    snprintf(path, sizeof(path), "/proc/%d/fd", pid);
    DIR *directory = opendir(path);
    ck_assert_ptr_nonnull(directory);
    for (const struct dirent *entry; (entry = readdir(directory));)
        count += entry->d_name[0] != '.';
    closedir(directory);
    return count;
}
