/* A writer of the arena can write over a queue, or cut its file short. That harms only that arena.
 * $SEED picks other scribbles. */
#include "shm/queue/layout.h"
#include "tests/support/queues.h"
#include "tests/support/witness.h"

#define ROUNDS 90U
#define CALLS_PER_ROUND 300U
#define HANDS 4U

static unsigned short random_state[3];
static unsigned long seed;
static uint64_t scribbles_noticed;

static struct test_queue bystanders_queue;
static hd_handle bystander, bystanders_message;

static uint32_t pick(uint64_t count)
{
    return (uint32_t)((uint64_t)nrand48(random_state) % count);
}

static void make_bystanders(void)
{
    bystanders_queue = must_make_queue((struct hd_queue_options){0});
    bystander = witness_new(client, bystanders_queue.arena, 64 * KIB);
    bystanders_message = send_number(bystanders_queue.end, 42);
}

static void check_bystanders(void)
{
    OK(hd_flush(client));
    EXPECT(witness_is_intact(client, bystander));
    ck_assert_uint_eq(receive_number(bystanders_queue.end), 42);
    witness_service();
}

static uint64_t any_word(const struct test_queue *queue, uint64_t old)
{
    const uint64_t words[] = {
        0,
        UINT64_MAX,
        old + 1,
        old + STATE_ONE_TURN,
        old - STATE_ONE_TURN,
        old ^ (uint64_t)1 << pick(64),
        (uint64_t)jrand48(random_state) << 32 | pick(UINT32_MAX),
        turn_make(pick(4), 0) | state_holder(pick(7), pick(3)) | pick(2) * STATE_PASSED,
        bystander,
        bystanders_message,
        bystanders_queue.handle,
        queue->handle,
    };
    return words[pick(COUNT_OF(words))];
}

static void scribble(const struct test_queue *queue, uint32_t capacity)
{
    struct queue_header *header = hd_deref(client, queue->handle);
    struct ring_header *ring = (void *)(header + 1);
    uint64_t *places = (void *)((char *)ring + ring_places_offset(capacity));
    uint64_t *const targets[] = {
        (uint64_t *)header + pick(offsetof(struct queue_header, ends) / 8 + 2),
        (uint64_t *)ring + pick(4) * APART_BYTES / 8,
        places + pick((uint64_t)capacity * 4),
        places + pick((uint64_t)capacity * 4),
    };
    uint64_t *word = targets[pick(COUNT_OF(targets))];

    *word = any_word(queue, *word);
}

static int ignore_message(void *context, const struct hd_message_info *info)
{
    (void)context, (void)info;
    return 0;
}

static int make_any_call(hd_queue *end, struct hd_message *message)
{
    if (pick(8) == 0)
        return pick(2)   ? hd_queue_depth(end, &(uint64_t){0})
               : pick(2) ? hd_queue_fd(end)
                         : hd_queue_send_fd(end);
    if (message->handle == HD_NULL)
        return pick(2) ? hd_queue_loan_within(end, pick(200), 0, message)
                       : hd_queue_receive(end, 0, message);
    if (pick(3) != 0)
        return hd_queue_send(end, message, 0);
    return pick(3) ? hd_queue_done(end, message) : hd_queue_give_back(end, message);
}

static void use_at_random(hd_queue *end, struct hd_message *message)
{
    int r = make_any_call(end, message);

    if (r < 0 && r != -EAGAIN && r != -EUCLEAN && r != -EPIPE && r != -EINVAL)
        ck_abort_msg("SEED=%lu: %s", seed, hd_last_error());
    scribbles_noticed += r == -EUCLEAN;
    if (r == -EINVAL)
        *message = (struct hd_message){0};
    if (message->handle == bystander || message->handle == bystanders_message)
        ck_abort_msg("SEED=%lu: a message is of another arena", seed);

    /* It may be the wrong message, but its bytes are there. */
    for (size_t at = 0; at < message->size; at += PAGE_BYTES)
        (void)((volatile char *)message->data)[at];
}

static void scribble_and_use(struct test_queue queue, uint32_t capacity)
{
    hd_queue *ends[] = {queue.end, must_open(client, queue.handle)};
    struct hd_message hands[HANDS] = {0};

    for (uint32_t calls = 0; calls < CALLS_PER_ROUND; calls++) {
        if (pick(20) == 0)
            scribble(&queue, capacity);
        use_at_random(ends[pick(2)], &hands[pick(HANDS)]);
    }
    queue_info(queue.handle);
    OK(hd_queue_list_messages(client, queue.handle, ignore_message, NULL));
    if (pick(30) == 0) {
        daemon_kill(&test_daemon);
        daemon_start(&test_daemon);
    }
    hd_queue_close(ends[0]);
    hd_queue_close(must_open(client, queue.handle));
    OK(hd_free(client, queue.handle));
    hd_queue_close(ends[1]);
}

TEST_WITH(a_scribbled_queue_gives_errors_and_harms_no_other_arena, TEST_ONCE)
{
    const char *chosen = getenv("SEED");

    seed = chosen ? strtoul(chosen, NULL, 10) : 1;
    memcpy(random_state, &seed, sizeof(random_state));
    make_bystanders();
    for (uint32_t round = 0; round < ROUNDS; round++) {
        struct hd_queue_options options = {.capacity = 1 + pick(9), .flags = round % 3};
        hd_arena arena = must_create(client, &(struct hd_arena_options){.max_bytes = 4 * MIB});

        scribble_and_use(must_make_queue_in(arena, options), options.capacity);
        OK(hd_arena_destroy(client, arena));
    }
    ck_assert_uint_gt(scribbles_noticed, 0);
    EVENTUALLY(status_info(client).arenas == 1);
    check_bystanders();
}

/* Each place claims to be two turns ahead of where the one before leaves a walk. */
TEST_WITH(a_ring_that_has_no_end_is_reported, TEST_ONCE)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){.capacity = 2});
    struct hd_message message = loan_number(queue.end, 1);
    char *ring = (char *)hd_deref(client, queue.handle) + sizeof(struct queue_header);
    struct ring_place *places = (void *)(ring + ring_places_offset(2));

    places[0].state = turn_make(100, 0);
    places[1].state = turn_make(200, 0);
    FAILS(hd_queue_send(queue.end, &message, -1), EUCLEAN);
    OK(hd_queue_done(queue.end, &message));
    FAILS(hd_queue_receive(queue.end, -1, &message), EUCLEAN);
    ERROR_SAYS("written over");
}

static void hold_messages(struct child *parent, void *handle)
{
    hd_queue *end = must_open(must_connect(), *(hd_handle *)handle);

    send_number(end, 1);
    send_number(end, 2);
    must_receive(end);
    loan_number(end, 3);
    child_send(parent, 0);
    pause();
}

/* This process leaves the arena's bytes alone: touching what is cut off is SIGBUS, in any arena. */
TEST(the_daemon_closes_the_ends_of_a_truncated_queue_and_frees_it)
{
    hd_arena arena = must_create(client, NULL);
    hd_handle queue;

    make_bystanders();
    OK(hd_queue_create(client, arena, NULL, &queue));
    struct child holders[] = {child_start(hold_messages, &queue),
                              child_start(hold_messages, &queue)};
    for (size_t i = 0; i < COUNT_OF(holders); i++)
        child_receive(&holders[i]);

    for (size_t i = 0; i < COUNT_OF(holders); i++) {
        EXPECT(truncate(instance_file("%u.data", hd_arena_id(arena)).path, 0) == 0);
        child_kill(&holders[i]);
        EVENTUALLY(queue_info(queue).ends <= 1 - i);
        OK(hd_queue_list_messages(client, queue, ignore_message, NULL));
    }
    OK(hd_free(client, queue));
    EVENTUALLY(arena_info(client, arena).held_objects == 0);
    OK(hd_arena_destroy(client, arena));
    EVENTUALLY(status_info(client).arenas == 1);
    check_bystanders();
}
