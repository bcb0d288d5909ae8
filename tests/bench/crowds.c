/* What many clients cost. Each row sets two daemons side by side. */
#include "tests/bench/processes.h"
#include "tests/bench/workload.h"

#include <signal.h>

#define ROUNDS 21U
#define FREES 2000U
#define BUSY_CLIENTS 64U

struct side {
    struct daemon daemon;
    struct workload workload;
    hd_handle object;
    size_t idle_clients;
    bool idle_clients_pin;
};

static struct side side_start(int number, const char *io)
{
    struct side side = {daemon_start(number, io), workload_make(500, false), HD_NULL, 0, false};

    side.workload.client = daemon_connect(&side.daemon);
    side.workload.arena = arena_create(side.workload.client, 0);
    MUST(hd_alloc(side.workload.client, side.workload.arena, 64, &side.object));
    return side;
}

/* A client that has pinned in the busy arena is the dearest kind, since scans must read it. */
static void stay_idle(int fd, void *context)
{
    const struct side *side = context;

    for (size_t i = 0; i < side->idle_clients; i++) {
        HD_SCOPE(scope, daemon_connect(&side->daemon));
        INSIST(!side->idle_clients_pin || hd_pin(&scope, side->object));
    }
    put(fd, 0);
    get(fd);
}

static void add_idle_clients(struct side *side, size_t count, bool pin)
{
    side->idle_clients_pin = pin;
    side->idle_clients = count;
    get(worker_start(stay_idle, side));
}

static uint64_t free_one_by_one(void *context)
{
    const struct workload *workload = context;
    hd_handle handles[FREES];

    MUST(hd_alloc_many(workload->client, workload->arena, 64, workload->rounds, handles));
    for (size_t i = 0; i < workload->rounds; i++)
        MUST(hd_free(workload->client, handles[i]));
    return workload->rounds;
}

static void race_sides(const char *work, struct side *sides, const char *other_name,
                       uint64_t (*run)(void *), size_t rounds, double target)
{
    struct contender all[] = {
        CONTENDER("", run, &sides[0].workload),
        CONTENDER(other_name, run, &sides[1].workload),
    };

    sides[0].workload.rounds = sides[1].workload.rounds = rounds;
    race(all, COUNT_OF(all), ROUNDS);
    report(work, UNIT_NS, &all[0].series, &all[1].series, target);
}

static void race_idle(void)
{
    struct side sides[] = {side_start(0, "auto"), side_start(1, "auto")};

    add_idle_clients(&sides[0], 1000, false);
    add_idle_clients(&sides[1], 1, true);
    race_sides("allocate and free beside 1,000 idle clients", sides, "beside 1",
               workload_on_handled, 1000, 1.11);
    add_idle_clients(&sides[0], 500, true);
    race_sides("the same, and 500 that have pinned in that arena", sides, "beside 1",
               workload_on_handled, 1000, 1.25);
    race_sides("waiting free beside all of those", sides, "beside 1", free_one_by_one, FREES, 1.5);

    /* First the daemon gives the freed pages back. */
    sleep(3);
    uint64_t cpu = others_cpu_ns();
    sleep(2);
    double used = (double)(others_cpu_ns() - cpu);
    report_once("CPU time of the daemon and those clients, all idle", UNIT_NS, used,
                "the time waited", 2e9, 0.0001);
    for (size_t i = 0; i < COUNT_OF(sides); i++)
        server_stop(sides[i].daemon.pid, SIGTERM);
}

static void stay_busy(int fd, void *context)
{
    struct workload *workload = context;

    workload->rounds = 200;
    for (;;) {
        get(fd);
        put(fd, free_one_by_one(workload));
    }
}

static void race_backends(void)
{
    struct side sides[] = {side_start(2, "uring"), side_start(3, "epoll")};
    struct crew crews[COUNT_OF(sides)];

    race_sides("waiting free on io_uring, 1 client", sides, "on epoll", free_one_by_one, FREES,
               NO_TARGET);
    for (size_t i = 0; i < COUNT_OF(sides); i++)
        crew_start(&crews[i], BUSY_CLIENTS, stay_busy, &sides[i].workload);
    struct contender all[] = {
        CONTENDER("", crew_run, &crews[0]),
        CONTENDER("on epoll", crew_run, &crews[1]),
    };
    race(all, COUNT_OF(all), ROUNDS / 2 + 1);
    report("waiting frees on io_uring, 64 busy clients", UNIT_NS, &all[0].series, &all[1].series,
           NO_TARGET);
}

void bench_crowds(void)
{
    race_idle();
    race_backends();
}
