/* Stops and kills a process in single steps, while it takes one message through two queues. Each
 * trial lets it get further: by one change to a ring, or with $EVERY_INSTRUCTION, by one
 * instruction.
 */
#include "shm/queue/layout.h"
#include "tests/support/queues.h"

#include <signal.h>
#include <sys/mman.h>
#include <sys/ptrace.h>
#include <sys/wait.h>

#define CAPACITY 3U
#define TRACED_NUMBER 1000U

/* On some processors a single step breaks every atomic operation, so the journey never ends. */
#define MAX_INSTRUCTIONS 10000U

enum stretch {
    UNSENT, /* or in the middle of being sent */
    IN_FIRST,
    BEING_SENT_ON,
    IN_SECOND,
    BEING_FINISHED,
    FINISHED,
};

static struct test_queue queues[2];
static volatile enum stretch *stretch; /* shared with the traveller */

static void travel(hd_queue *first, hd_queue *second)
{
    struct hd_message message;

    send_number(first, TRACED_NUMBER);
    *stretch = IN_FIRST;
    message = must_receive(first);
    OK(hd_queue_give_back(first, &message));
    message = must_receive(first);
    *stretch = BEING_SENT_ON;
    OK(hd_queue_send(second, &message, 0));
    *stretch = IN_SECOND;
    message = must_receive(second);
    *stretch = BEING_FINISHED;
    OK(hd_queue_done(second, &message));
    *stretch = FINISHED;
}

/* The first journeys fetch stock, so that the traced one needs no request. */
static void run_traveller(struct child *parent, void *unused)
{
    hd_client *own = must_connect();
    hd_queue *first = must_open(own, queues[0].handle), *second = must_open(own, queues[1].handle);

    (void)unused;
    for (int i = 0; i < 20; i++)
        travel(first, second);
    OK(hd_flush(own));
    *stretch = UNSENT;
    child_send(parent, ptrace(PTRACE_TRACEME, 0, NULL, NULL) == 0);
    kill(getpid(), SIGSTOP);
    travel(first, second);
    pause();
}

static uint64_t digest_of_rings(void)
{
    uint64_t digest = 0;

    for (int i = 0; i < 2; i++) {
        const struct queue_header *header = hd_deref(client, queues[i].handle);
        const uint64_t *words = (const void *)(header + 1);
        for (size_t at = 0; at < ring_bytes(CAPACITY) / sizeof(*words); at++)
            digest = digest * 1000003 + words[at];
    }
    return digest;
}

static struct child start_and_step(uint32_t steps)
{
    bool counts_instructions = getenv("EVERY_INSTRUCTION");
    struct child traveller = child_start(run_traveller, NULL);
    int status;

    if (!child_receive(&traveller)) {
        child_kill(&traveller);
        test_skip("processes may not be traced here");
    }
    EXPECT(waitpid(traveller.pid, &status, WUNTRACED) == traveller.pid);
    for (uint32_t instructions = 0; steps > 0 && *stretch != FINISHED; instructions++) {
        uint64_t digest = digest_of_rings();

        if (instructions == MAX_INSTRUCTIONS) {
            child_kill(&traveller);
            test_skip("the journey cannot be made in single steps here");
        }
        EXPECT(ptrace(PTRACE_SINGLESTEP, traveller.pid, NULL, NULL) == 0);
        EXPECT(waitpid(traveller.pid, &status, 0) == traveller.pid && WIFSTOPPED(status));
        steps -= counts_instructions || digest_of_rings() != digest;
    }
    return traveller;
}

/* Counts the traveller's message, and returns how many others there were. */
static uint32_t drain(hd_queue *end, uint32_t *found)
{
    struct hd_message message;
    uint32_t others = 0;

    while (hd_queue_receive(end, 0, &message) == 0) {
        ++*(number_in(&message) == TRACED_NUMBER ? found : &others);
        OK(hd_queue_done(end, &message));
    }
    return others;
}

/* Every place but the traveller's can be used, lap after lap. */
static void go_round(hd_queue *end, uint32_t *found)
{
    for (int lap = 0; lap < 3; lap++) {
        for (uint32_t i = 0; i < CAPACITY - 1; i++)
            send_number(end, i);
        EXPECT(drain(end, found) == CAPACITY - 1);
    }
}

static void check_found(const uint32_t found[2], uint32_t steps)
{
    bool may_be_gone = *stretch == UNSENT || *stretch >= BEING_FINISHED;
    bool is_right = found[0] <= (*stretch <= BEING_SENT_ON) &&
                    found[1] <= (*stretch >= BEING_SENT_ON && *stretch != FINISHED) &&
                    (found[0] + found[1] == 1 || (found[0] + found[1] == 0 && may_be_gone));

    if (!is_right)
        ck_abort_msg("after %u steps, in stretch %d, the queues had it %u and %u times", steps,
                     *stretch, found[0], found[1]);
}

static void try_every_step(bool others_go_round)
{
    struct hd_queue_options options = {.capacity = CAPACITY};

    stretch = mmap(NULL, PAGE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    queues[0] = must_make_queue(options);
    queues[1] = must_make_queue_in(queues[0].arena, options);

    for (uint32_t steps = 0; *stretch != FINISHED; steps++) {
        struct child traveller = start_and_step(steps);
        uint32_t found[2] = {0};

        for (int i = 0; i < 2 && others_go_round; i++)
            go_round(queues[i].end, &found[i]);
        child_kill(&traveller);
        EVENTUALLY(status_info(client).clients == 1 && queue_info(queues[0].handle).ends == 1 &&
                   queue_info(queues[1].handle).ends == 1);
        for (int i = 0; i < 2; i++)
            EXPECT(drain(queues[i].end, &found[i]) == 0);
        check_found(found, steps);
        OK(hd_flush(client));
        await_objects(queues[0].arena, 2);
    }
}

TEST_WITH(a_process_is_killed_at_any_step, TEST_ONCE | TEST_UNSANITIZED)
{
    try_every_step(false);
}

TEST_WITH(the_queues_go_round_a_process_that_is_stopped_at_any_step, TEST_ONCE | TEST_UNSANITIZED)
{
    try_every_step(true);
}

static void send_second_number(struct child *parent, void *handle)
{
    (void)parent;
    send_number(must_open(must_connect(), *(hd_handle *)handle), 2);
}

/* The places are set by hand to what a killed sender and a stopped receiver would leave. */
TEST(a_receiver_that_stops_just_after_taking_leaves_no_sender_asleep_beside_a_free_place)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){.capacity = 2});
    struct queue_header *header = hd_deref(client, queue.handle);
    struct ring_place *places = ring_at(header + 1, 2).places;
    struct hd_message message;

    send_number(queue.end, 1);
    STORE_RELEASE(places[1].state, STATE_ONE_TURN | PLACE_EMPTY);
    struct child sender = child_start(send_second_number, &queue.handle);
    EVENTUALLY(LOAD_ACQUIRE(header->departures.armed) & BELL_SLEEPERS);
    usleep(10000);

    STORE_RELEASE(places[0].state, STATE_ONE_TURN | STATE_PASSED | state_holder(PLACE_TAKEN, 9));
    OK(hd_queue_receive(queue.end, 5000, &message));
    ck_assert_uint_eq(number_in(&message), 2);
    child_join(&sender);
}
