/* Allocate, write and free, from one client and from several. */
#include "tests/bench/peer_iceoryx.h"
#include "tests/bench/processes.h"
#include "tests/bench/transport.h"
#include "tests/bench/workload.h"

#include <pthread.h>

#define ROUNDS 15U
#define THREADS 8U
#define BOOST "Boost.Interprocess"

static struct workload common;

static struct workload make(size_t rounds, bool is_mixed)
{
    struct workload workload = workload_make(rounds, is_mixed);

    workload.client = common.client;
    workload.arena = arena_create(common.client, 0);
    workload.segment = common.segment;
    return workload;
}

/* A publisher may hold only eight chunks, so each is returned at once. */
static void loan_on_iceoryx(int fd, void *context)
{
    const uint64_t loans = 20000;

    (void)context;
    void *port = iceoryx_transport.open(iceoryx_transport.create(), true);
    for (;; put(fd, loans)) {
        get(fd);
        for (uint64_t i = 0; i < loans; i++) {
            volatile uint64_t *chunk = iceoryx_transport.loan(port, 64);
            *chunk = i;
            iceoryx_transport.done(port, (void *)chunk);
        }
    }
}

static void race_small(void)
{
    const char *work = "allocate, write, free: 64 bytes";
    struct workload workload = make(500, false);
    struct workload flushing = workload;
    struct crew publisher;

    flushing.flushes_each_round = true;
    crew_start(&publisher, 1, loan_on_iceoryx, NULL);
    struct contender all[] = {
        CONTENDER("", workload_on_handled, &workload),
        CONTENDER(BOOST, workload_on_boost, &workload),
        CONTENDER("iceoryx", crew_run, &publisher),
        CONTENDER("glibc malloc", workload_on_malloc, &workload),
        CONTENDER("", workload_on_handled, &flushing),
    };
    race(all, COUNT_OF(all), ROUNDS);
    report(work, UNIT_NS, &all[0].series, &all[1].series, 0.2);
    report(work, UNIT_NS, &all[0].series, &all[2].series, NO_TARGET);
    report(work, UNIT_NS, &all[0].series, &all[3].series, NO_TARGET);
    report("the same, with a flush after every 1,000", UNIT_NS, &all[4].series, &all[1].series, 1);
}

static void race_mixed(void)
{
    const char *work = "16 to 1,024 bytes, freed at random";
    struct workload workload = make(300, true);
    struct contender all[] = {
        CONTENDER("", workload_on_handled, &workload),
        CONTENDER(BOOST, workload_on_boost, &workload),
        CONTENDER("glibc malloc", workload_on_malloc, &workload),
    };

    race(all, COUNT_OF(all), ROUNDS);
    report(work, UNIT_NS, &all[0].series, &all[1].series, 0.25);
    report(work, UNIT_NS, &all[0].series, &all[2].series, NO_TARGET);
}

static void serve_turns(int fd, void *context)
{
    const struct contender *contender = context;

    for (;;) {
        get(fd);
        put(fd, contender->run(contender->context));
    }
}

static void *run_thread(void *context)
{
    const struct contender *contender = context;
    contender->run(contender->context);
    return NULL;
}

static uint64_t run_threads(void *context)
{
    const struct workload *workload = ((const struct contender *)context)->context;
    pthread_t threads[THREADS];

    for (size_t i = 0; i < THREADS; i++)
        INSIST(pthread_create(&threads[i], NULL, run_thread, context) == 0);
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    return THREADS * workload->rounds * ROUND_OBJECTS;
}

/* All in one arena, or one segment. With no processes, threads. */
static void race_together(const char *work, size_t processes)
{
    struct workload workload = make(800 / (processes ? processes : THREADS), false);
    struct contender each[] = {
        CONTENDER("", workload_on_handled, &workload),
        CONTENDER(BOOST, workload_on_boost, &workload),
    };
    struct contender all[COUNT_OF(each)];
    struct crew crews[COUNT_OF(each)];

    for (size_t i = 0; i < COUNT_OF(each); i++) {
        crew_start(&crews[i], processes, serve_turns, &each[i]);
        all[i] = processes ? CONTENDER(each[i].series.name, crew_run, &crews[i])
                           : CONTENDER(each[i].series.name, run_threads, &each[i]);
    }
    race(all, COUNT_OF(all), ROUNDS / 2);
    report(work, UNIT_NS, &all[0].series, &all[1].series, 0.1);
}

void bench_allocating(void)
{
    struct daemon daemon = daemon_start(0, "auto");

    common.client = daemon_connect(&daemon);
    common.segment = boost_segment_create();
    iceoryx_start();
    race_small();
    race_mixed();
    race_together("allocate, write, free: 64 bytes, from 2 processes", 2);
    race_together("allocate, write, free: 64 bytes, from 8 processes", 8);
    race_together("allocate, write, free: 64 bytes, from 8 threads", 0);
    iceoryx_stop();
}
