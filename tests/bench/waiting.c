/* One request and its reply, each timed. */
#include "tests/bench/processes.h"

#include <hiredis/hiredis.h>
#include <sys/socket.h>

#define CALLS 4000U
#define ROUNDS 15U
#define ECHO_BYTES 32U

struct caller {
    const char *name;
    void (*prepare)(struct caller *self);
    void (*call)(struct caller *self, size_t index);
    int fd;
    struct series median, tail;
};

static hd_client *client;
static hd_arena arena;
static hd_handle handles[CALLS];
static redisContext *redis;

static void allocate_objects(struct caller *self)
{
    (void)self;
    MUST(hd_alloc_many(client, arena, 64, CALLS, handles));
}

static void free_object(struct caller *self, size_t index)
{
    (void)self;
    MUST(hd_free(client, handles[index]));
}

static void set_keys(struct caller *self)
{
    static const char value[64];
    void *reply;

    (void)self;
    for (unsigned i = 0; i < CALLS; i++)
        redisAppendCommand(redis, "SET key:%u %b", i, value, sizeof(value));
    for (unsigned i = 0; i < CALLS; i++) {
        INSIST(redisGetReply(redis, &reply) == REDIS_OK);
        freeReplyObject(reply);
    }
}

static void delete_key(struct caller *self, size_t index)
{
    redisReply *reply = redisCommand(redis, "DEL key:%u", (unsigned)index);

    (void)self;
    INSIST(reply && reply->integer == 1);
    freeReplyObject(reply);
}

static void poll_for(int fd, char *message)
{
    while (recv(fd, message, ECHO_BYTES, MSG_DONTWAIT) != ECHO_BYTES)
        continue;
}

/* It sleeps between turns, and polls, if it does, for the calls of one turn. */
static void echo(int fd, void *polls)
{
    char message[ECHO_BYTES];

    for (size_t i = 0;; i++) {
        if (polls && i % CALLS != 0)
            poll_for(fd, message);
        else
            get_bytes(fd, message, sizeof(message));
        put_bytes(fd, message, sizeof(message));
    }
}

static void call_echo(struct caller *self, size_t index)
{
    char message[ECHO_BYTES] = {(char)index};
    put_bytes(self->fd, message, sizeof(message));
    get_bytes(self->fd, message, sizeof(message));
}

static void call_polling_echo(struct caller *self, size_t index)
{
    char message[ECHO_BYTES] = {(char)index};
    put_bytes(self->fd, message, sizeof(message));
    poll_for(self->fd, message);
}

static void take_turn(struct caller *caller)
{
    static double times[CALLS];

    if (caller->prepare)
        caller->prepare(caller);
    usleep(1000);
    uint64_t cpu = cpu_ns();
    for (size_t i = 0; i < CALLS; i++) {
        uint64_t began = monotonic_ns();
        caller->call(caller, i);
        times[i] = (double)(monotonic_ns() - began);
    }
    usleep(1000);
    double cpu_each = (double)(cpu_ns() - cpu) / CALLS;
    caller->median.name = caller->tail.name = caller->name;
    series_add(&caller->median, percentile(times, CALLS, 0.5), cpu_each);
    series_add(&caller->tail, percentile(times, CALLS, 0.99), 0);
}

static void start_redis(void)
{
    redis = redisConnectUnix(redis_start());
    INSIST(redis && redis->err == 0);
}

void bench_waiting(void)
{
    struct daemon daemon = daemon_start(0, "auto");
    struct caller all[] = {
        {.name = "", .prepare = allocate_objects, .call = free_object},
        {.name = "socket echo", .call = call_echo, .fd = worker_start(echo, NULL)},
        {.name = "Redis DEL", .prepare = set_keys, .call = delete_key},
        {.name = "socket echo, polling",
         .call = call_polling_echo,
         .fd = worker_start(echo, &daemon)},
    };
    const double targets[] = {[1] = 1.2, [2] = 1, [3] = NO_TARGET};

    client = daemon_connect(&daemon);
    arena = arena_create(client, 0);
    start_redis();
    for (size_t turn = 0; turn < ROUNDS * COUNT_OF(all); turn++)
        take_turn(&all[turn % COUNT_OF(all)]);
    for (size_t i = 1; i < COUNT_OF(all); i++)
        report("waiting free, median", UNIT_NS, &all[0].median, &all[i].median, targets[i]);
    for (size_t i = 1; i < COUNT_OF(all); i++)
        report("waiting free, 99th percentile", UNIT_NS, &all[0].tail, &all[i].tail, targets[i]);
}
