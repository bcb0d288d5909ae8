/* Messages between two processes, or eight, through each transport. Every message is loaned,
 * written, sent, received, read and ended. */
#include "tests/bench/peer_iceoryx.h"
#include "tests/bench/processes.h"
#include "tests/bench/transport.h"

#include <handled/queue.h>
#include <string.h>
#include <sys/socket.h>

#define ROUNDS 9U
#define MAX_SAMPLES 20000U
#define CROWD 4U

/* Long enough for a receiver that spins before it sleeps to be asleep. */
#define SLEEP_GAP_US 150U

enum work {
    WORK_ECHO,   /* there and back */
    WORK_WAKE,   /* one way, now and then, to a receiver that sleeps */
    WORK_STREAM, /* one way, as fast as they go */
};

struct job {
    enum work work;
    uint32_t count;
    size_t size;
    enum placing placing;
    bool polls;
};

/* Of the times that a worker has taken, or zeroes if it took none. */
struct timing {
    double median, high;
};

/* As a worker has it. Only a pair has the way back. */
struct route {
    const struct transport *transport;
    void *there, *back;
    void *out, *in;
};

/* A small message is written whole, and a large one only in its first word. */
static void send_word(const struct route *route, size_t size, uint64_t word)
{
    uint64_t *words = route->transport->loan(route->out, size);

    for (size_t i = 0; i < (size == SMALL_MESSAGE_BYTES ? size / sizeof(*words) : 1); i++)
        words[i] = word;
    route->transport->send(route->out, words);
}

static uint64_t receive_word(const struct route *route, size_t size, bool polls)
{
    const uint64_t *words = route->transport->receive(route->in, polls);
    uint64_t word = words[0];

    INSIST(size != SMALL_MESSAGE_BYTES || words[size / sizeof(*words) - 1] == word);
    route->transport->done(route->in, words);
    return word;
}

static double samples[MAX_SAMPLES];

static size_t lead(const struct route *route, const struct job *job)
{
    for (uint32_t i = 0; i < job->count; i++) {
        if (job->work == WORK_STREAM) {
            send_word(route, job->size, i);
            continue;
        }

        if (job->work == WORK_ECHO) {
            uint64_t began = monotonic_ns();
            send_word(route, job->size, began);
            INSIST(receive_word(route, job->size, job->polls) == began);
            samples[i] = (double)(monotonic_ns() - began) / 2;
        } else {
            usleep(SLEEP_GAP_US);
            send_word(route, job->size, monotonic_ns());
        }
    }
    return job->work == WORK_ECHO ? job->count : 0;
}

static size_t follow(const struct route *route, const struct job *job)
{
    bool polls =
        job->polls || (job->work == WORK_STREAM && route->transport->streams_faster_polling);

    for (uint32_t i = 0; i < job->count; i++) {
        uint64_t word = receive_word(route, job->size, polls);
        if (job->work == WORK_ECHO)
            send_word(route, job->size, word);
        else if (job->work == WORK_WAKE)
            samples[i] = (double)(monotonic_ns() - word);
    }
    return job->work == WORK_WAKE ? job->count : 0;
}

static void serve(int fd, const struct route *route,
                  size_t (*work)(const struct route *, const struct job *))
{
    for (struct job job;;) {
        struct timing timing = {0, 0};

        get_bytes(fd, &job, sizeof(job));
        place_process(0, job.placing, work == lead);
        size_t count = work(route, &job);
        if (count > 0)
            timing =
                (struct timing){percentile(samples, count, 0.5), percentile(samples, count, 0.99)};
        put_bytes(fd, &timing, sizeof(timing));
    }
}

static void be_sender(int fd, void *context)
{
    struct route *route = context;

    route->out = route->transport->open(route->there, true);
    route->in = route->back ? route->transport->open(route->back, false) : NULL;
    put(fd, 0);
    serve(fd, route, lead);
}

static void be_receiver(int fd, void *context)
{
    struct route *route = context;

    route->in = route->transport->open(route->there, false);
    route->out = route->back ? route->transport->open(route->back, true) : NULL;
    put(fd, 0);
    serve(fd, route, follow);
}

/* The workers of one transport, and the job that they do next. */
struct team {
    const char *name;
    size_t pairs;
    int fds[2 * CROWD];
    struct job job;
    struct series median, high;
};

static struct team team_start(const struct transport *transport, size_t pairs)
{
    struct route route = {transport, transport->create(), pairs == 1 ? transport->create() : NULL,
                          NULL, NULL};
    struct team team = {.name = transport->name, .pairs = pairs};

    for (size_t i = 0; i < 2 * pairs; i++)
        get(team.fds[i] = worker_start(i < pairs ? be_receiver : be_sender, &route));
    return team;
}

static void team_stop(const struct team *team)
{
    for (size_t i = 0; i < 2 * team->pairs; i++) {
        shutdown(team->fds[i], SHUT_WR);
        INSIST(read(team->fds[i], &(char){0}, 1) == 0);
    }
}

static uint64_t team_run(void *context)
{
    struct team *team = context;

    for (size_t i = 0; i < 2 * team->pairs; i++)
        put_bytes(team->fds[i], &team->job, sizeof(team->job));
    for (size_t i = 0; i < 2 * team->pairs; i++) {
        struct timing timing;
        get_bytes(team->fds[i], &timing, sizeof(timing));
        if (timing.median > 0) {
            series_add(&team->median, timing.median, 0);
            series_add(&team->high, timing.high, 0);
        }
    }
    return team->job.count * team->pairs;
}

/* One of the others in a row, with the most that our time divided by its time may be. */
struct rival {
    struct team *team;
    double target;
};

#define MAX_RIVALS 5U

/* The first round is for warming up. */
static void drop_first(struct series *series)
{
    memmove(series->values, series->values + 1, --series->count * sizeof(series->values[0]));
}

static void compare(const char *work, const char *high_work, struct job job, struct team *ours,
                    const struct rival rivals[MAX_RIVALS])
{
    struct team *teams[1 + MAX_RIVALS] = {ours};
    struct contender all[1 + MAX_RIVALS];
    size_t count = 1;

    for (; count <= MAX_RIVALS && rivals[count - 1].team; count++)
        teams[count] = rivals[count - 1].team;
    for (size_t i = 0; i < count; i++) {
        teams[i]->job = job;
        teams[i]->median = teams[i]->high = (struct series){.name = teams[i]->name};
        all[i] = CONTENDER(teams[i]->name, team_run, teams[i]);
    }
    race(all, count, ROUNDS);

    for (size_t i = 0; i < count && job.work != WORK_STREAM; i++) {
        drop_first(&teams[i]->median);
        drop_first(&teams[i]->high);
        all[i].series = teams[i]->median;
    }
    for (size_t i = 1; i < count; i++)
        report(work, UNIT_NS, &all[0].series, &all[i].series, rivals[i - 1].target);
    if (high_work)
        report(high_work, UNIT_NS, &ours->high, &teams[1]->high, NO_TARGET);
}

struct audience {
    hd_client *client;
    hd_handle broadcast;
    hd_queue *sender;
};

/* It has had a message, as a real receiver would have, and so has pins for the daemon to read. */
static void listen_once(int fd, void *context)
{
    const struct audience *audience = context;
    struct hd_message message;
    hd_queue *end;

    MUST(hd_queue_open(audience->client, audience->broadcast, &end));
    put(fd, 0);
    MUST(hd_queue_receive(end, -1, &message));
    MUST(hd_queue_done(end, &message));
    put(fd, 0);
    get(fd);
}

static void broadcast_many(const struct audience *audience, uint64_t count)
{
    struct hd_message message;

    for (uint64_t i = 0; i < count; i++) {
        MUST(hd_queue_loan(audience->sender, SMALL_MESSAGE_BYTES, &message));
        memset(message.data, 1, SMALL_MESSAGE_BYTES);
        MUST(hd_queue_send(audience->sender, &message, 0));
    }
}

static uint64_t run_broadcast(void *audience)
{
    broadcast_many(audience, 200000);
    return 200000;
}

static struct audience audience_start(hd_client *client, size_t receivers)
{
    struct hd_queue_options options = {sizeof(options), .flags = HD_QUEUE_BROADCAST};
    struct audience audience = {.client = client};
    CLEANUP(free_pointer) int *fds = must_allocate(receivers * sizeof(*fds));

    MUST(hd_queue_create(client, arena_create(client, 0), &options, &audience.broadcast));
    for (size_t i = 0; i < receivers; i++)
        get(fds[i] = worker_start(listen_once, &audience));
    MUST(hd_queue_open(client, audience.broadcast, &audience.sender));
    broadcast_many(&audience, 1);
    for (size_t i = 0; i < receivers; i++)
        get(fds[i]);
    return audience;
}

static void compare_broadcasts(hd_client *client)
{
    struct audience many = audience_start(client, 100), one = audience_start(client, 1);
    struct contender all[] = {
        CONTENDER("", run_broadcast, &many),
        CONTENDER("with one", run_broadcast, &one),
    };

    race(all, COUNT_OF(all), ROUNDS);
    report("broadcast 64 bytes, with 100 idle receivers", UNIT_NS, &all[0].series, &all[1].series,
           1.25);
}

#define RIVALS(...) ((const struct rival[MAX_RIVALS]){__VA_ARGS__})

void bench_queues(void)
{
    struct daemon daemon = daemon_start(0, "auto");
    hd_client *client = daemon_connect(&daemon);

    queue_transport_use(client, arena_create(client, 0));
    iceoryx_start();
    struct team ours = team_start(&queue_transport, 1), iceoryx = team_start(&iceoryx_transport, 1);
    struct team ring = team_start(&ring_transport, 1), socket = team_start(&socket_transport, 1);
    struct team boost = team_start(&boost_transport, 1), zeromq = team_start(&zeromq_transport, 1);

    compare("64 bytes one way, polling: median", "the same: 99th percentile",
            (struct job){WORK_ECHO, MAX_SAMPLES, SMALL_MESSAGE_BYTES, ON_ANY_CORES, true}, &ours,
            RIVALS({&iceoryx, 0.3}, {&ring, 2.5}));
    compare("1 MiB one way, polling, one word touched: median", "the same: 99th percentile",
            (struct job){WORK_ECHO, 2000, MIB, ON_ANY_CORES, true}, &ours, RIVALS({&iceoryx, 1}));
    compare(
        "64 bytes one way, with calls that wait, back to back: median", NULL,
        (struct job){WORK_ECHO, 1000, SMALL_MESSAGE_BYTES, ON_ANY_CORES, false}, &ours,
        RIVALS({&socket, 0.75}, {&iceoryx, NO_TARGET}, {&boost, NO_TARGET}, {&zeromq, NO_TARGET}));
    compare("64 bytes to a receiver that sleeps on the same core: median", NULL,
            (struct job){WORK_WAKE, 200, SMALL_MESSAGE_BYTES, ON_ONE_CORE, false}, &ours,
            RIVALS({&socket, 0.75}, {&iceoryx, NO_TARGET}, {&boost, NO_TARGET}));
    compare("64 bytes to a receiver that sleeps on another core: median", NULL,
            (struct job){WORK_WAKE, 200, SMALL_MESSAGE_BYTES, ON_TWO_CORES, false}, &ours,
            RIVALS({&socket, 0.75}, {&iceoryx, NO_TARGET}, {&boost, NO_TARGET}));
    compare("a stream of 64-byte messages", NULL,
            (struct job){WORK_STREAM, 50000, SMALL_MESSAGE_BYTES, ON_ANY_CORES, false}, &ours,
            RIVALS({&iceoryx, 0.125}, {&boost, 1}, {&zeromq, 1}, {&socket, NO_TARGET},
                   {&ring, NO_TARGET}));
    team_stop(&iceoryx);
    iceoryx_stop();

    ours = team_start(&queue_transport, CROWD);
    boost = team_start(&boost_transport, CROWD);
    compare("the same, with 4 senders and 4 receivers", NULL,
            (struct job){WORK_STREAM, 25000, SMALL_MESSAGE_BYTES, ON_ANY_CORES, false}, &ours,
            RIVALS({&boost, 1}));
    compare_broadcasts(client);
}
