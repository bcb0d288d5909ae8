/* The other processes of a benchmark: private servers, and workers. All die with their parent. */
#pragma once

#include "tests/bench/bench.h"

/* Around the whole run: a directory for sockets and logs, and the removal of all that is left. */
void processes_begin(void);
void processes_clean(void);
void processes_end(void);

/* Files named /dev/shm/handled.THIS-* are removed after each group. */
const char *run_name(void);

/* In the run's directory. Lasts until the next call. */
const char *scratch_path(const char *name);

/* Starts a server, and waits until its output has `ready`. */
pid_t server_start(const char *const *argv, const char *ready);
void server_stop(pid_t pid, int signal);

/* Returns its socket, which lasts as a scratch_path() does. */
const char *redis_start(void);

struct daemon {
    pid_t pid;
    int number;
    char socket[96];
};

/* On the instance of that number, which may be one that a killed daemon left. */
struct daemon daemon_start(int number, const char *io);
hd_client *daemon_connect(const struct daemon *daemon);
hd_arena arena_create(hd_client *client, uint32_t flags);

/* The memory that the instance's files really take. */
uint64_t daemon_shared_bytes(const struct daemon *daemon);
uint64_t private_bytes(pid_t pid);

/* Both, for the daemon. */
uint64_t daemon_bytes(const struct daemon *daemon);

/* Forks a process that runs the body, with the other end of the socket that is returned. */
int worker_start(void (*body)(int fd, void *context), void *context);

/* The worker of a closed socket exits in get(). */
void put(int fd, uint64_t value);
uint64_t get(int fd);
void put_bytes(int fd, const void *bytes, size_t size);
void get_bytes(int fd, void *bytes, size_t size);

/* Waking an idle core, or fetching bytes from another, costs more than anything that a transport
 * does. Left to itself, the scheduler chooses differently from round to round. */
enum placing {
    ON_ANY_CORES,
    ON_ONE_CORE,
    ON_TWO_CORES,
};

/* For one of a pair of processes, the first or the second. 0 is this process. */
void place_process(pid_t pid, enum placing placing, bool is_second);

/* Workers that each answer a word with the number of operations that they made for it. */
struct crew {
    size_t count;
    int fds[64];
};
void crew_start(struct crew *crew, size_t count, void (*body)(int fd, void *context),
                void *context);
uint64_t crew_run(void *context);
