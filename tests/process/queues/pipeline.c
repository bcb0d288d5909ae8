/* Kills and stops the workers of a pipeline, and the daemon, at random moments. Sources send
 * checksummed messages to relays, which send them on to sinks. No message is lost, doubled or
 * leaked, and the others go on while a worker is stopped. Nobody waits with a time-out, so a lost
 * wake-up hangs the pipeline.
 *
 * $BLOWS sets the number of kills and stops. $SEED repeats the choices, not the timing. */
#include "shm/shared.h"
#include "tests/support/queues.h"

#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <sys/mman.h>
#include <time.h>

#define DEFAULT_BLOWS 150U
#define ROUND_BLOWS 50U /* after these the pipeline is drained and checked, and made anew */
#define ROUND_MAX_MESSAGES (1U << 26)
#define WORKERS_PER_STAGE 2U

enum stage {
    SOURCE,
    RELAY,
    SINK,
    STAGES,
};

struct payload {
    uint64_t checksum; /* of all that follows */
    uint32_t number, source;
    uint64_t words[];
};

/* What one stage has done with one message. */
struct visit {
    uint8_t deliveries; /* when it was last received */
    bool was_given_back;
    bool is_passed_on; /* set after the call, so a killed worker may not have set it */
};

/* Shared by all processes of a round. */
static struct board {
    hd_handle queues[STAGES]; /* from which each stage receives */
    uint32_t numbers;         /* that sources have taken */
    uint32_t arrivals;        /* at sinks */
    uint32_t repeats;
    bool must_end;
    pid_t doomed;
    struct visit visits[ROUND_MAX_MESSAGES][STAGES];
} * board;

static struct worker {
    enum stage stage;
    uint32_t number; /* in its stage */
    uint32_t seed;
    struct child child;
} workers[STAGES * WORKERS_PER_STAGE];

static struct {
    uint64_t kills, stops, daemon_kills, daemon_stops, messages, repeats;
} totals;

static uint32_t below(size_t limit)
{
    return (uint32_t)((size_t)random() % limit);
}

/* ---- The workers ---- */

static size_t word_count(const struct hd_message *message)
{
    return (message->size - sizeof(struct payload)) / sizeof(uint64_t);
}

static uint64_t checksum_of(const struct hd_message *message)
{
    const struct payload *payload = message->data;
    uint64_t sum = (uint64_t)payload->number << 32 ^ payload->source ^ message->size << 8;

    for (size_t i = 0; i < word_count(message); i++)
        sum = sum * 31 + payload->words[i];
    return sum;
}

/* Mostly small, so that most blows fall in the library and not on a checksum. */
static size_t random_size(void)
{
    size_t limit = below(50) ? 64 : below(20) ? 4 * KIB : below(20) ? 64 * KIB : MIB;
    return sizeof(struct payload) + below(limit);
}

/* A signal from outside mostly finds a worker asleep. One from its own timer finds it at work. */
static void die_soon_if_doomed(const struct worker *worker)
{
    static bool is_dying;
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL};
    timer_t timer;

    if (is_dying || LOAD_RELAXED(board->doomed) != worker->child.pid)
        return;
    is_dying = true;
    EXPECT(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 1 + below(20000)}, NULL);
}

static void run_source(const struct worker *worker, hd_queue *out)
{
    while (!LOAD_RELAXED(board->must_end)) {
        uint32_t number = __atomic_fetch_add(&board->numbers, 1, __ATOMIC_RELAXED);
        struct hd_message message;

        EXPECT(number < ROUND_MAX_MESSAGES);
        die_soon_if_doomed(worker);
        OK(hd_queue_loan(out, random_size(), &message));
        struct payload *payload = message.data;
        *payload = (struct payload){0, number, worker->number};
        for (size_t i = 0; i < word_count(&message); i++)
            payload->words[i] = number + i;
        payload->checksum = checksum_of(&message);
        OK(hd_queue_send(out, &message, -1));
        board->visits[number][SOURCE].is_passed_on = true;
    }
}

/* One worker of each stage sleeps in the library, and the other in poll(). False at the end. */
static bool receive(const struct worker *worker, hd_queue *in, struct hd_message *message)
{
    int r;

    while ((r = hd_queue_receive(in, worker->number == 0 ? -1 : 0, message)) == -EAGAIN)
        poll(&(struct pollfd){hd_queue_fd(in), POLLIN, 0}, 1, -1);
    if (r != -EPIPE)
        OK(r);
    return r == 0;
}

static struct visit *note_visit(enum stage stage, const struct hd_message *message)
{
    const struct payload *payload = message->data;

    EXPECT(message->size >= sizeof(*payload) && payload->checksum == checksum_of(message));
    struct visit *visits = board->visits[payload->number];
    struct visit *visit = &visits[stage];

    EXPECT(!visit->is_passed_on && (stage == SINK || visits[SINK].deliveries == 0));
    EXPECT(message->deliveries > visit->deliveries ||
           (visit->was_given_back && message->deliveries == 1));
    visit->deliveries = (uint8_t)message->deliveries;
    if (message->deliveries > 1)
        __atomic_add_fetch(&board->repeats, 1, __ATOMIC_RELAXED);
    return visit;
}

static void run_receiver(const struct worker *worker, hd_queue *in, hd_queue *out)
{
    uint32_t next_numbers[WORKERS_PER_STAGE] = {0};
    struct hd_message message;

    while (receive(worker, in, &message)) {
        const struct payload *payload = message.data;
        struct visit *visit = note_visit(worker->stage, &message);
        bool is_new = message.deliveries == 1 && !visit->was_given_back;

        die_soon_if_doomed(worker);
        if (is_new && worker->stage == RELAY) {
            EXPECT(payload->number >= next_numbers[payload->source]);
            next_numbers[payload->source] = payload->number + 1;
        }
        if (is_new && below(16) == 0) {
            visit->was_given_back = true;
            OK(hd_queue_give_back(in, &message));
            continue;
        }
        OK(out ? hd_queue_send(out, &message, -1) : hd_queue_done(in, &message));
        visit->is_passed_on = true;
        if (!out)
            __atomic_add_fetch(&board->arrivals, 1, __ATOMIC_RELAXED);
    }
}

static void work(struct child *parent, void *context)
{
    struct worker *worker = context;
    enum stage stage = worker->stage;
    hd_client *own;

    (void)parent;
    worker->child.pid = getpid();
    srandom(worker->seed);
    while (hd_connect(NULL, &own) < 0)
        usleep(1000);

    hd_queue *in = stage == SOURCE ? NULL : must_open(own, board->queues[stage]);
    hd_queue *out = stage == SINK ? NULL : must_open(own, board->queues[stage + 1]);
    if (in)
        run_receiver(worker, in, out);
    else
        run_source(worker, out);
}

/* ---- The blows ---- */

static void start(struct worker *worker)
{
    worker->seed = (uint32_t)random();
    worker->child = child_start(work, worker);
}

static void await_arrivals(uint32_t count)
{
    uint32_t before = LOAD_RELAXED(board->arrivals);

    for (time_t end = time(NULL) + 20; LOAD_RELAXED(board->arrivals) - before < count; usleep(100))
        if (time(NULL) > end)
            ck_abort_msg("the pipeline stands still");
}

static void kill_worker(struct worker *worker)
{
    struct pollfd hang_up = {worker->child.fd, POLLIN, 0};

    STORE_RELAXED(board->doomed, worker->child.pid);
    poll(&hang_up, 1, 2);
    STORE_RELAXED(board->doomed, 0);
    child_kill(&worker->child);
    totals.kills++;
}

/* More messages than the queues hold, so they must go round the stopped worker's places. */
static void stop_worker(struct worker *worker, uint32_t places)
{
    child_stop(&worker->child);
    totals.stops++;
    await_arrivals(2 * places);
    kill(worker->child.pid, SIGCONT);
}

/* Kills a worker just before the daemon, which may be rescuing its messages, or while it is down.
 */
static void kill_daemon(struct worker *worker)
{
    bool is_worker_first = below(3) != 0;

    if (is_worker_first) {
        kill_worker(worker);
        usleep(below(200));
    }
    daemon_kill(&test_daemon);
    totals.daemon_kills++;
    if (!is_worker_first)
        kill_worker(worker);
    daemon_start(&test_daemon);
}

static void stop_daemon(struct worker *worker)
{
    kill(test_daemon.pid, SIGSTOP);
    totals.daemon_stops++;
    kill_worker(worker);
    usleep(below(2000));
    kill(test_daemon.pid, SIGCONT);
}

static void strike(uint32_t places)
{
    struct worker *worker = &workers[below(COUNT_OF(workers))];
    uint32_t choice = below(20);

    await_arrivals(1 + below(200));
    if (choice < 8) {
        stop_worker(worker, places);
        return;
    }
    if (choice < 17)
        kill_worker(worker);
    else if (choice < 19)
        kill_daemon(worker);
    else
        stop_daemon(worker);
    start(worker);
}

static uint64_t blows(void)
{
    return totals.kills + totals.stops + totals.daemon_kills + totals.daemon_stops;
}

/* ---- Rounds ---- */

/* At least three places, since a stopped worker and a killed one can each have one. */
static uint32_t make_queue(hd_arena arena, enum stage stage)
{
    static const uint32_t capacities[] = {3, 4, 7, 64, 200};
    struct hd_queue_options options = {.struct_size = sizeof(options),
                                       .capacity = capacities[below(COUNT_OF(capacities))],
                                       .max_deliveries = UINT8_MAX};

    OK(hd_queue_create(client, arena, &options, &board->queues[stage]));
    return options.capacity;
}

static void drain(void)
{
    STORE_RELAXED(board->must_end, true);
    for (enum stage stage = SOURCE; stage < STAGES; stage++) {
        if (stage != SOURCE) {
            hd_queue *end = must_open(client, board->queues[stage]);
            OK(hd_queue_mark_end(end));
            hd_queue_close(end);
        }
        for (uint32_t i = 0; i < WORKERS_PER_STAGE; i++)
            child_join(&workers[stage * WORKERS_PER_STAGE + i].child);
    }
}

/* A kill can hide the end of one message from the board, and cause one repeat. */
static void check_visits(uint64_t kills)
{
    uint64_t unfinished = 0;

    for (uint32_t number = 0; number < board->numbers; number++) {
        const struct visit *visits = board->visits[number];
        bool was_sent = visits[SOURCE].is_passed_on || visits[RELAY].deliveries > 0;

        if (was_sent && visits[SINK].deliveries == 0)
            ck_abort_msg("message %u was lost", number);
        unfinished += !visits[SINK].is_passed_on;
    }
    ck_assert_uint_le(unfinished + board->repeats, kills);
    totals.messages += board->arrivals;
    totals.repeats += board->repeats;
}

static void run_round(hd_arena arena, uint64_t until_blows)
{
    uint64_t kills_before = totals.kills;

    board = mmap(NULL, sizeof(*board), PROT_READ | PROT_WRITE,
                 MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    EXPECT(board != MAP_FAILED);
    uint32_t places = make_queue(arena, RELAY) + make_queue(arena, SINK);
    for (uint32_t i = 0; i < COUNT_OF(workers); i++) {
        workers[i] = (struct worker){.stage = i / WORKERS_PER_STAGE, i % WORKERS_PER_STAGE};
        start(&workers[i]);
    }

    while (blows() < until_blows)
        strike(places);
    drain();
    check_visits(totals.kills - kills_before);
    await_objects(arena, 2);

    OK(hd_free_many(client, &board->queues[RELAY], 2));
    await_objects(arena, 0);
    EVENTUALLY(arena_info(client, arena).held_objects == 0);
    daemon_audit(&test_daemon);
    munmap(board, sizeof(*board));
}

static uint64_t number_from(const char *variable, uint64_t otherwise)
{
    const char *text = getenv(variable);
    return text ? strtoull(text, NULL, 10) : otherwise;
}

TEST_WITH(a_pipeline_loses_nothing_whoever_is_killed_or_stopped, TEST_ONCE)
{
    hd_arena arena = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_PERSISTENT});
    uint64_t wanted = number_from("BLOWS", DEFAULT_BLOWS);
    uint32_t seed = (uint32_t)number_from("SEED", (uint64_t)getpid());

    fprintf(stderr, "SEED=%u\n", seed);
    srandom(seed);
    while (blows() < wanted)
        run_round(arena, min_u64(wanted, blows() + ROUND_BLOWS));
    fprintf(stderr,
            "workers: %" PRIu64 " kills, %" PRIu64 " stops; daemon: %" PRIu64 " kills, %" PRIu64
            " stops; %" PRIu64 " messages, %" PRIu64 " repeats\n",
            totals.kills, totals.stops, totals.daemon_kills, totals.daemon_stops, totals.messages,
            totals.repeats);
}
