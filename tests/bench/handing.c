/* A producer fills a buffer and hands it to a consumer, which reads all of it and answers with the
 * sum, over a socket. One buffer is under way at a time. */
#include "tests/bench/peer_iceoryx.h"
#include "tests/bench/processes.h"
#include "tests/bench/transport.h"

#include <stdio.h>
#include <string.h>

#define LARGEST_BYTES (64 * MIB)
#define ROUNDS 9U

static hd_client *client;
static hd_arena arena;

struct route {
    void (*hand)(const struct route *route);
    int fd;
    size_t size, count;

    const struct transport *transport; /* NULL if the buffer, or its handle, goes over the socket */
    void *channel, *port;
    pid_t consumer;
};

/* The first word is the size, and each other is 0x0101010101010101. */
static void fill(void *buffer, size_t size)
{
    memset(buffer, 1, size);
    *(uint64_t *)buffer = size;
}

static uint64_t sum_of(const uint64_t *words)
{
    uint64_t sums[4] = {0};

    for (size_t i = 0, count = words[0] / sizeof(*words); i < count; i += COUNT_OF(sums))
        for (size_t lane = 0; lane < COUNT_OF(sums); lane++)
            sums[lane] += words[i + lane];
    return sums[0] + sums[1] + sums[2] + sums[3];
}

static void await_sum(int fd, size_t size)
{
    INSIST(get(fd) == size + (size / sizeof(uint64_t) - 1) * 0x0101010101010101U);
}

static void consume_handles(int fd, void *context)
{
    (void)context;
    for (;;) {
        HD_SCOPE(scope, client);
        const uint64_t *words = hd_pin(&scope, get(fd));
        INSIST(words);
        uint64_t sum = sum_of(words);
        hd_scope_close(&scope);
        put(fd, sum);
    }
}

/* A large buffer is freed at once, so that its pages serve the next. */
static void hand_by_handle(const struct route *route)
{
    size_t size = route->size;
    int fd = route->fd;
    hd_handle handle;

    MUST(hd_alloc(client, arena, size, &handle));
    fill(hd_deref(client, handle), size);
    put(fd, handle);
    await_sum(fd, size);
    MUST(size < MIB ? hd_free_later(client, handle) : hd_free(client, handle));
}

static void consume_copies(int fd, void *context)
{
    CLEANUP(free_pointer) uint64_t *words = must_allocate(LARGEST_BYTES);

    (void)context;
    for (;; put(fd, sum_of(words))) {
        get_bytes(fd, words, 4 * KIB);
        if (words[0] > 4 * KIB)
            get_bytes(fd, (char *)words + 4 * KIB, words[0] - 4 * KIB);
    }
}

static void hand_by_copy(const struct route *route)
{
    static char *buffer;
    size_t size = route->size;
    int fd = route->fd;

    buffer = buffer ? buffer : must_allocate(LARGEST_BYTES);
    fill(buffer, size);
    put_bytes(fd, buffer, size);
    await_sum(fd, size);
}

static void consume_messages(int fd, void *context)
{
    const struct route *route = context;
    void *port = route->transport->open(route->channel, false);

    for (put(fd, (uint64_t)getpid());;) {
        const void *message = route->transport->receive(port, false);
        uint64_t sum = sum_of(message);
        route->transport->done(port, message);
        put(fd, sum);
    }
}

static void hand_as_message(const struct route *route)
{
    void *message = route->transport->loan(route->port, route->size);

    fill(message, route->size);
    route->transport->send(route->port, message);
    await_sum(route->fd, route->size);
}

static struct route route_through(const struct transport *transport)
{
    struct route route = {hand_as_message, .transport = transport, .channel = transport->create()};

    route.fd = worker_start(consume_messages, &route);
    route.consumer = (pid_t)get(route.fd);
    route.port = transport->open(route.channel, true);
    return route;
}

static uint64_t run_route(void *context)
{
    const struct route *route = context;

    for (size_t i = 0; i < route->count; i++)
        route->hand(route);
    return route->count;
}

/* Reports the first route against the second. */
static void compare(const char *work, struct route *ours, struct route *other,
                    const char *other_name, double target)
{
    struct contender all[] = {CONTENDER("", run_route, ours),
                              CONTENDER(other_name, run_route, other)};

    race(all, COUNT_OF(all), ROUNDS);
    report(work, UNIT_NS, &all[0].series, &all[1].series, target);
}

static void compare_placed(const char *size, enum placing placing, struct route *queue,
                           struct route *iceoryx)
{
    char work[96];

    snprintf(work, sizeof(work), "%s through a queue, filled and read, on %s", size,
             placing == ON_ONE_CORE ? "one core" : "two cores");
    place_process(0, placing, false);
    place_process(queue->consumer, placing, true);
    place_process(iceoryx->consumer, placing, true);
    compare(work, queue, iceoryx, "iceoryx", 1.05);
    place_process(0, ON_ANY_CORES, false);
}

void bench_handing(void)
{
    static const struct {
        const char *name, *by_handle;
        size_t size, count;
        double copy_target;
    } loads[] = {
        {"4 KiB", "4 KiB by a handle sent over a socket", 4 * KIB, 2000, NO_TARGET},
        {"1 MiB", "1 MiB by a handle sent over a socket", MIB, 200, 1},
        {"64 MiB", "64 MiB by a handle sent over a socket", LARGEST_BYTES, 4, 1},
    };
    struct daemon daemon = daemon_start(0, "auto");

    client = daemon_connect(&daemon);
    arena = arena_create(client, 0);
    queue_transport_use(client, arena_create(client, 0));
    iceoryx_start();
    struct route by_handle = {hand_by_handle, .fd = worker_start(consume_handles, NULL)};
    struct route by_copy = {hand_by_copy, .fd = worker_start(consume_copies, NULL)};
    struct route queue = route_through(&queue_transport);
    struct route iceoryx = route_through(&iceoryx_transport);

    for (size_t load = 0; load < COUNT_OF(loads); load++) {
        by_handle.size = by_copy.size = queue.size = iceoryx.size = loads[load].size;
        by_handle.count = by_copy.count = queue.count = iceoryx.count = loads[load].count;
        compare_placed(loads[load].name, ON_TWO_CORES, &queue, &iceoryx);
        compare_placed(loads[load].name, ON_ONE_CORE, &queue, &iceoryx);
        compare(loads[load].by_handle, &by_handle, &by_copy, "socket copy",
                loads[load].copy_target);
    }
    iceoryx_stop();
}
