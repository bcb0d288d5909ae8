/* Saving and restoring, with the files on a tmpfs so that no disk decides. Both are timed as an
 * administrator runs them: whole commands, and a restore until its instance could serve. */
#include "tests/bench/processes.h"

#include <hiredis/hiredis.h>
#include <libgen.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>

#define ROUNDS 3U
#define LARGE_BYTES (4 * MIB)
#define SMALL_OBJECTS 10000000U
#define SMALL_BYTES 64U
#define PROBE_INTERVAL_US 200U

struct path {
    char text[PATH_MAX + 16];
};

/* The run's files in /dev/shm all start alike, and are removed at its end. */
static struct path instance_named(const char *name)
{
    struct path path;
    snprintf(path.text, sizeof(path.text), "%s-%s", run_name(), name);
    return path;
}

static struct path tmpfs_file(const char *name)
{
    struct path path;
    snprintf(path.text, sizeof(path.text), "/dev/shm/handled.%s-%s", run_name(), name);
    return path;
}

static struct path built(const char *name)
{
    char self[PATH_MAX];
    struct path path;

    INSIST(realpath("/proc/self/exe", self));
    snprintf(path.text, sizeof(path.text), "%s/../bin/%s", dirname(self), name);
    return path;
}

static pid_t start(const char *const *argv)
{
    pid_t pid = fork();

    if (pid == 0) {
        dup2(open("/dev/null", O_WRONLY), STDERR_FILENO);
        execvp(argv[0], (char **)argv);
        _exit(EXIT_FAILURE);
    }
    return pid;
}

static double time_command(const char *const *argv)
{
    uint64_t began = monotonic_ns();
    int status = 1;

    waitpid(start(argv), &status, 0);
    INSIST(status == 0);
    return (double)(monotonic_ns() - began);
}

#define COMMAND(...) ((const char *const[]){__VA_ARGS__, NULL})
#define SAVE(daemon) \
    COMMAND(built("handlectl").text, "--socket", (daemon)->socket, "save", tmpfs_file("saved").text)

static double time_save(const struct daemon *daemon)
{
    unlink(tmpfs_file("saved").text);
    return time_command(SAVE(daemon));
}

static double time_restore(void)
{
    struct path daemon = built("handled");
    struct path instance = instance_named("restored");

    double ns = time_command(
        COMMAND(daemon.text, "--instance", instance.text, "--preload", tmpfs_file("saved").text));
    INSIST(access(tmpfs_file("restored.state").text, F_OK) == 0);
    time_command(COMMAND(daemon.text, "--instance", instance.text, "--purge"));
    return ns;
}

/* One more save, while another client makes requests, and the daemon's memory is watched. */
static void watch_save(const char *what, const struct daemon *daemon, hd_client *client,
                       uint64_t data_bytes, uint64_t table_bytes)
{
    hd_arena arena = arena_create(client, 0);
    uint64_t before = private_bytes(daemon->pid);
    uint64_t most = before;
    uint64_t longest_ns = 0;
    char work[96];
    int status = 1;

    unlink(tmpfs_file("saved").text);
    uint64_t began = monotonic_ns();
    pid_t saver = start(SAVE(daemon));
    for (uint32_t i = 0; waitpid(saver, &status, WNOHANG) == 0; i++) {
        uint64_t asked = monotonic_ns();
        MUST(hd_arena_chmod(client, arena, 0600));
        longest_ns = max_u64(longest_ns, monotonic_ns() - asked);
        if (i % 256 == 64)
            most = max_u64(most, private_bytes(daemon->pid));
        usleep(PROBE_INTERVAL_US);
    }
    INSIST(status == 0);
    snprintf(work, sizeof(work), "longest wait of a request while saving %s", what);
    report_once(work, UNIT_NS, (double)longest_ns, "the save", (double)(monotonic_ns() - began),
                NO_TARGET);
    snprintf(work, sizeof(work), "the daemon's further memory while saving %s", what);
    report_once(work, UNIT_BYTES, (double)(most - before), "a tenth of the data, and the tables",
                (double)data_bytes / 10 + (double)table_bytes, 1);
}

static int note_table_bytes(void *bytes, const struct hd_arena_info *info)
{
    *(uint64_t *)bytes += info->table_bytes;
    return 0;
}

static uint64_t table_bytes_of(hd_client *client)
{
    uint64_t bytes = 0;

    MUST(hd_arena_list(client, note_table_bytes, &bytes));
    return bytes;
}

static void fill_randomly(uint64_t *words, size_t bytes, uint64_t *state)
{
    for (size_t i = 0; i < bytes / sizeof(*words); i++)
        words[i] = random_next(state) << 33 ^ *state;
}

/* Every fifth object is freed again, and must not be in the file. */
void bench_saving(void)
{
    struct daemon daemon = daemon_start(0, "auto");
    hd_client *client = daemon_connect(&daemon);
    hd_arena arena = arena_create(client, HD_ARENA_PERSISTENT);
    hd_handle handles[GIB / LARGE_BYTES / 4 * 5];
    struct series saves = {0};
    struct series restores = {0};
    struct series copies = {.name = "cp"};
    struct stat file;
    uint64_t state = 1;

    for (size_t i = 0; i < COUNT_OF(handles); i++) {
        MUST(hd_alloc(client, arena, LARGE_BYTES, &handles[i]));
        fill_randomly(hd_deref(client, handles[i]), LARGE_BYTES, &state);
    }
    for (size_t i = 0; i < COUNT_OF(handles); i += 5)
        MUST(hd_free(client, handles[i]));

    for (size_t round = 0; round < ROUNDS; round++) {
        series_add(&saves, time_save(&daemon), 0);
        series_add(&copies,
                   time_command(COMMAND("cp", tmpfs_file("saved").text, tmpfs_file("copy").text)),
                   0);
        unlink(tmpfs_file("copy").text);
        series_add(&restores, time_restore(), 0);
    }
    report("saving 1 GiB of large objects", UNIT_NS, &saves, &copies, 2);
    report("restoring them", UNIT_NS, &restores, &copies, 2);
    INSIST(stat(tmpfs_file("saved").text, &file) == 0);
    report_once("their file, from an arena with a fifth free", UNIT_BYTES, (double)file.st_size,
                "the objects", (double)GIB, 1.01);
    watch_save("them", &daemon, client, GIB, table_bytes_of(client));
}

static redisContext *start_redis(pid_t *pid)
{
    struct path file = tmpfs_file("redis");
    const char *path = scratch_path("redis");

    *pid = server_start(COMMAND("redis-server", "--port", "0", "--unixsocket", path, "--save", "",
                                "--dir", "/dev/shm", "--dbfilename", strrchr(file.text, '/') + 1,
                                "--rdbcompression", "no", "--enable-debug-command", "yes"),
                        "ready to accept");
    redisContext *redis = redisConnectUnix(path);
    INSIST(redis && redis->err == 0);
    return redis;
}

static long long ask_redis(redisContext *redis, redisReply *reply)
{
    INSIST(reply && reply->type != REDIS_REPLY_ERROR && redis->err == 0);
    long long number = reply->integer;
    freeReplyObject(reply);
    return number;
}

/* Both sides hold what Redis's DEBUG POPULATE makes: "value:N", padded with zeroes. Redis does not
 * compress, which is its faster setting. One round, since Redis takes many seconds. */
void bench_saving_small(void)
{
    struct daemon daemon = daemon_start(0, "auto");
    hd_client *client = daemon_connect(&daemon);
    hd_arena arena = arena_create(client, HD_ARENA_PERSISTENT);
    hd_handle handle;
    pid_t pid;
    redisContext *redis = start_redis(&pid);

    redisAppendCommand(redis, "DEBUG POPULATE %u k %u", SMALL_OBJECTS, SMALL_BYTES);
    redisBufferWrite(redis, &(int){0});
    for (uint32_t i = 0; i < SMALL_OBJECTS; i++) {
        MUST(hd_alloc(client, arena, SMALL_BYTES, &handle));
        snprintf(hd_deref(client, handle), SMALL_BYTES, "value:%u", i);
    }
    void *reply = NULL;
    redisGetReply(redis, &reply);
    ask_redis(redis, reply);

    double save_ns = time_save(&daemon);
    uint64_t began = monotonic_ns();
    ask_redis(redis, redisCommand(redis, "SAVE"));
    report_once("saving 10 million objects of 64 bytes", UNIT_NS, save_ns, "Redis SAVE",
                (double)(monotonic_ns() - began), 1);

    server_stop(pid, SIGKILL);
    double restore_ns = time_restore();
    began = monotonic_ns();
    redis = start_redis(&pid);
    report_once("restoring them", UNIT_NS, restore_ns, "Redis restart",
                (double)(monotonic_ns() - began), 1);
    INSIST(ask_redis(redis, redisCommand(redis, "DBSIZE")) == SMALL_OBJECTS);
    server_stop(pid, SIGKILL);
    watch_save("them", &daemon, client, (uint64_t)SMALL_OBJECTS * SMALL_BYTES,
               table_bytes_of(client));
}
