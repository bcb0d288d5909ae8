#include "tests/bench/processes.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <libgen.h>
#include <limits.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>

static char directory[] = "/tmp/handled-bench-XXXXXX";
static bool is_worker;
static cpu_set_t allowed_cores;

const char *run_name(void)
{
    return strchr(directory, '-') + 1;
}

void processes_begin(void)
{
    struct rlimit limit;

    INSIST(mkdtemp(directory) && getrlimit(RLIMIT_NOFILE, &limit) == 0);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(RLIMIT_NOFILE, &limit);
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    INSIST(sched_getaffinity(0, sizeof(allowed_cores), &allowed_cores) == 0);
}

const char *scratch_path(const char *name)
{
    static char path[96];
    snprintf(path, sizeof(path), "%s/%s", directory, name);
    return path;
}

static void remove_matching(const char *pattern)
{
    glob_t found = {0};

    glob(pattern, 0, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc; i++)
        unlink(found.gl_pathv[i]);
    globfree(&found);
}

void processes_clean(void)
{
    char pattern[64];

    while (wait(NULL) > 0)
        continue;
    snprintf(pattern, sizeof(pattern), "/dev/shm/handled.%s-*", run_name());
    remove_matching(pattern);
    remove_matching(scratch_path("*"));
}

void processes_end(void)
{
    rmdir(directory);
}

static pid_t fork_bound(int signal)
{
    pid_t pid = fork();

    INSIST(pid >= 0);
    if (pid == 0)
        prctl(PR_SET_PDEATHSIG, signal);
    else
        count_process(pid);
    return pid;
}

/* The pipe stays open, so that later output does not kill the server. */
pid_t server_start(const char *const *argv, const char *ready)
{
    char output[8192] = "";
    int ends[2];

    INSIST(pipe2(ends, O_CLOEXEC) == 0);
    pid_t pid = fork_bound(SIGTERM);
    if (pid == 0) {
        dup2(ends[1], STDOUT_FILENO);
        dup2(ends[1], STDERR_FILENO);
        execvp(argv[0], (char **)argv);
        give_up(argv[0], strerror(errno));
    }
    close(ends[1]);
    for (size_t length = 0; !strcasestr(output, ready);) {
        ssize_t count = read(ends[0], output + length, sizeof(output) - 1 - length);
        if (count <= 0)
            give_up(argv[0], output);
        length += (size_t)count;
    }
    return pid;
}

void server_stop(pid_t pid, int signal)
{
    kill(pid, signal);
    waitpid(pid, NULL, 0);
}

const char *redis_start(void)
{
    const char *path = scratch_path("redis");

    server_start(
        (const char *[]){"redis-server", "--port", "0", "--unixsocket", path, "--save", "", NULL},
        "ready to accept");
    return path;
}

struct daemon daemon_start(int number, const char *io)
{
    struct daemon daemon = {.number = number};
    char self[PATH_MAX];
    char program[PATH_MAX + 16];
    char instance[32];

    INSIST(realpath("/proc/self/exe", self));
    snprintf(program, sizeof(program), "%s/../bin/handled", dirname(self));
    snprintf(instance, sizeof(instance), "%s-%d", run_name(), number);
    snprintf(daemon.socket, sizeof(daemon.socket), "%s", scratch_path(instance));
    daemon.pid = server_start((const char *[]){program, "--socket", daemon.socket, "--instance",
                                               instance, "--io", io, NULL},
                              "serving");
    return daemon;
}

hd_client *daemon_connect(const struct daemon *daemon)
{
    hd_client *client;
    MUST(hd_connect(daemon->socket, &client));
    return client;
}

hd_arena arena_create(hd_client *client, uint32_t flags)
{
    hd_arena arena;
    MUST(hd_arena_create(client, &(struct hd_arena_options){.flags = flags}, &arena));
    return arena;
}

uint64_t daemon_shared_bytes(const struct daemon *daemon)
{
    char pattern[64];
    glob_t found = {0};
    struct stat status;
    uint64_t bytes = 0;

    snprintf(pattern, sizeof(pattern), "/dev/shm/handled.%s-%d.*", run_name(), daemon->number);
    glob(pattern, GLOB_NOSORT, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc; i++)
        bytes += stat(found.gl_pathv[i], &status) == 0 ? (uint64_t)status.st_blocks * 512 : 0;
    globfree(&found);
    return bytes;
}

uint64_t private_bytes(pid_t pid)
{
    static const char field[] = "Anonymous:";
    char path[48];
    char text[4096] = "";

    snprintf(path, sizeof(path), "/proc/%d/smaps_rollup", pid);
    CLEANUP(close_fd) int fd = open(path, O_RDONLY | O_CLOEXEC);
    INSIST(read(fd, text, sizeof(text) - 1) > 0 && strstr(text, field));
    return strtoull(strstr(text, field) + strlen(field), NULL, 10) * KIB;
}

uint64_t daemon_bytes(const struct daemon *daemon)
{
    return daemon_shared_bytes(daemon) + private_bytes(daemon->pid);
}

int worker_start(void (*body)(int fd, void *context), void *context)
{
    int ends[2];

    INSIST(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) == 0);
    if (fork_bound(SIGKILL) == 0) {
        is_worker = true;
        close(ends[0]);
        body(ends[1], context);
        _exit(EXIT_SUCCESS);
    }
    close(ends[1]);
    return ends[0];
}

void put_bytes(int fd, const void *bytes, size_t size)
{
    INSIST(send(fd, bytes, size, MSG_NOSIGNAL) == (ssize_t)size);
}

void get_bytes(int fd, void *bytes, size_t size)
{
    ssize_t count = recv(fd, bytes, size, MSG_WAITALL);
    if (count <= 0 && is_worker)
        _exit(EXIT_SUCCESS);
    INSIST(count == (ssize_t)size);
}

void put(int fd, uint64_t value)
{
    put_bytes(fd, &value, sizeof(value));
}

uint64_t get(int fd)
{
    uint64_t value;
    get_bytes(fd, &value, sizeof(value));
    return value;
}

void place_process(pid_t pid, enum placing placing, bool is_second)
{
    size_t skipped = placing == ON_TWO_CORES && is_second && CPU_COUNT(&allowed_cores) > 1;
    size_t core = 0;
    cpu_set_t one;

    while (!CPU_ISSET(core, &allowed_cores) || skipped-- > 0)
        core++;
    CPU_ZERO(&one);
    CPU_SET(core, &one);
    INSIST(sched_setaffinity(pid, sizeof(one), placing == ON_ANY_CORES ? &allowed_cores : &one) ==
           0);
}

void crew_start(struct crew *crew, size_t count, void (*body)(int fd, void *context), void *context)
{
    for (crew->count = 0; crew->count < count; crew->count++)
        crew->fds[crew->count] = worker_start(body, context);
}

uint64_t crew_run(void *context)
{
    const struct crew *crew = context;
    uint64_t operations = 0;

    for (size_t i = 0; i < crew->count; i++)
        put(crew->fds[i], 0);
    for (size_t i = 0; i < crew->count; i++)
        operations += get(crew->fds[i]);
    return operations;
}
