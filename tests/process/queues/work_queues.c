/* Work queues, as long as nobody dies. */
#include "tests/support/queues.h"

#include <pthread.h>

#define OPTIONS(...) ((struct hd_queue_options){.struct_size = 0, __VA_ARGS__})

TEST(messages_of_any_size_come_in_order_and_are_freed_when_done)
{
    static const size_t sizes[] = {0, 1, 64, 8192, 8193, 100000, 3 * MIB + 1, 40 * MIB, 17};
    struct test_queue queue = must_make_queue(OPTIONS());
    hd_client *other = must_connect();
    hd_queue *receiver = must_open(other, queue.handle);
    struct hd_message message;

    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        OK(hd_queue_loan(queue.end, sizes[i], &message));
        memset(message.data, (int)i + 1, sizes[i]);
        OK(hd_queue_send(queue.end, &message, 0));
        EXPECT(message.handle == HD_NULL);
    }
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        message = must_receive(receiver);
        ck_assert_uint_eq(message.size, sizes[i]);
        ck_assert_uint_eq(message.deliveries, 1);
        ck_assert_ptr_eq(message.data, hd_deref(other, message.handle));
        for (size_t at = 0; at < sizes[i]; at++)
            EXPECT(((const uint8_t *)message.data)[at] == i + 1);
        OK(hd_queue_done(receiver, &message));
    }
    FAILS(hd_queue_receive(receiver, 0, &message), EAGAIN);
    FAILS(hd_queue_receive(receiver, 5, &message), ETIMEDOUT);

    /* With no flush, and no further call by the receiver. */
    await_objects(queue.arena, 1);
    struct hd_queue_info info = queue_info(queue.handle);
    EXPECT(info.sent == COUNT_OF(sizes) && info.received == COUNT_OF(sizes) && info.depth == 0);
    hd_disconnect(other);
}

TEST(a_full_queue_holds_its_sender_back_and_the_message_stays_the_callers)
{
    struct test_queue queue = must_make_queue(OPTIONS(.capacity = 3));
    uint64_t depth;

    for (uint64_t number = 0; number < 3; number++)
        send_number(queue.end, number);
    OK(hd_queue_depth(queue.end, &depth));
    EXPECT(depth == 3 && queue_info(queue.handle).depth == 3);

    struct hd_message fourth = loan_number(queue.end, 3);
    FAILS(hd_queue_send(queue.end, &fourth, 0), EAGAIN);
    FAILS(hd_queue_send(queue.end, &fourth, 5), ETIMEDOUT);
    ERROR_SAYS("full");
    ck_assert_uint_eq(receive_number(queue.end), 0);
    OK(hd_queue_send(queue.end, &fourth, 0));
    for (uint64_t number = 1; number < 4; number++)
        ck_assert_uint_eq(receive_number(queue.end), number);
}

TEST(a_message_that_is_kept_does_not_stop_the_queue_going_round)
{
    struct test_queue queue = must_make_queue(OPTIONS(.capacity = 4));

    send_number(queue.end, 1000);
    struct hd_message kept = must_receive(queue.end);
    for (uint64_t number = 0; number < 300; number += 3) {
        for (uint64_t i = 0; i < 3; i++)
            send_number(queue.end, number + i);
        for (uint64_t i = 0; i < 3; i++)
            ck_assert_uint_eq(receive_number(queue.end), number + i);
    }
    ck_assert_uint_eq(queue_info(queue.handle).in_hands, 1);

    send_number(queue.end, 1001);
    OK(hd_queue_give_back(queue.end, &kept));
    kept = must_receive(queue.end);
    EXPECT(number_in(&kept) == 1000 && kept.deliveries == 1);
    ck_assert_uint_eq(receive_number(queue.end), 1001);
}

TEST(closing_an_end_gives_its_messages_back_and_frees_its_loans)
{
    struct test_queue queue = must_make_queue(OPTIONS());
    hd_queue *other = must_open(client, queue.handle);

    send_number(queue.end, 7);
    must_receive(other);
    hd_handle loan = loan_number(other, 8).handle;
    hd_queue_close(other);

    struct hd_message message = must_receive(queue.end);
    EXPECT(number_in(&message) == 7 && message.deliveries == 1);
    EVENTUALLY(!hd_deref(client, loan));
    ck_assert_uint_eq(queue_info(queue.handle).ends, 1);
}

TEST(the_end_mark_is_seen_once_the_queue_is_drained)
{
    struct test_queue queue = must_make_queue(OPTIONS());
    hd_queue *other = must_open(client, queue.handle);
    struct hd_message message, late = loan_number(queue.end, 2);

    send_number(queue.end, 1);
    OK(hd_queue_mark_end(queue.end));
    FAILS(hd_queue_send(queue.end, &late, 0), EPIPE);
    OK(hd_queue_done(queue.end, &late));

    struct hd_message last = must_receive(other);
    FAILS(hd_queue_receive(queue.end, 0, &message), EAGAIN); /* it might come again */
    OK(hd_queue_done(other, &last));
    FAILS(hd_queue_receive(queue.end, -1, &message), EPIPE);
    EXPECT(queue_info(queue.handle).is_ended);
}

TEST(a_message_is_sent_on_without_a_copy)
{
    struct test_queue first = must_make_queue(OPTIONS(.capacity = 1));
    struct test_queue second = must_make_queue_in(first.arena, OPTIONS(.capacity = 1));
    hd_handle handle = send_number(first.end, 5);
    struct hd_message message = must_receive(first.end);

    OK(hd_queue_send(second.end, &message, 0));
    send_number(first.end, 6);
    message = must_receive(second.end);
    EXPECT(message.handle == handle && number_in(&message) == 5);
}

TEST(an_unbounded_queue_grows_and_keeps_its_order)
{
    struct test_queue queue = must_make_queue(OPTIONS(.capacity = 2, .flags = HD_QUEUE_UNBOUNDED));
    hd_queue *receiver = must_open(client, queue.handle);

    for (uint64_t number = 0; number < 5000; number++)
        send_number(queue.end, number);
    ck_assert_uint_eq(queue_info(queue.handle).depth, 5000);
    for (uint64_t number = 0; number < 2500; number++)
        EXPECT(receive_number(receiver) == number);

    hd_queue_close(receiver);
    hd_queue_close(queue.end);
    OK(hd_free(client, queue.handle));
    await_objects(queue.arena, 0);
}

static void receive_slowly(struct child *parent, void *handle)
{
    hd_queue *end = must_open(must_connect(), *(hd_handle *)handle);

    child_send(parent, 0);
    for (uint64_t number = 0; number < 50; number++) {
        usleep(500);
        EXPECT(receive_number(end) == number);
    }
}

TEST(a_full_arena_holds_its_senders_back)
{
    hd_arena arena = must_create(client, &(struct hd_arena_options){.max_bytes = 4 * MIB});
    struct test_queue queue = must_make_queue_in(arena, OPTIONS());
    struct hd_message message, loans[3];

    FAILS(hd_queue_loan(queue.end, 4 * MIB, &message), ERANGE);
    ERROR_SAYS("can never fit");
    for (size_t i = 0; i < COUNT_OF(loans); i++)
        OK(hd_queue_loan(queue.end, MIB, &loans[i]));
    FAILS(hd_queue_loan(queue.end, MIB, &message), ENOSPC);
    FAILS(hd_queue_loan_within(queue.end, MIB, 0, &message), EAGAIN);
    for (size_t i = 0; i < COUNT_OF(loans); i++)
        OK(hd_queue_done(queue.end, &loans[i]));

    struct child receiver = child_start(receive_slowly, &queue.handle);
    child_receive(&receiver);
    for (uint64_t number = 0; number < 50; number++) {
        OK(hd_queue_loan(queue.end, MIB, &message));
        memcpy(message.data, &number, sizeof(number));
        OK(hd_queue_send(queue.end, &message, -1));
    }
    child_join(&receiver);
}

#define WORKERS 4U
#define EACH_SENDS 50000U

struct worker {
    hd_handle queue;
    uint64_t id, count, sum;
};

static void *send_all(void *argument)
{
    struct worker *worker = argument;
    hd_queue *end = must_open(client, worker->queue);

    for (uint64_t number = 1; number <= EACH_SENDS; number++)
        send_number(end, worker->id << 32 | number);
    hd_queue_close(end);
    return NULL;
}

static void *receive_all(void *argument)
{
    struct worker *worker = argument;
    hd_queue *end = must_open(client, worker->queue);
    uint32_t last[WORKERS] = {0};
    struct hd_message message;

    while (hd_queue_receive(end, -1, &message) == 0) {
        uint64_t number = number_in(&message);
        EXPECT((uint32_t)number > last[number >> 32]);
        last[number >> 32] = (uint32_t)number;
        worker->count++;
        worker->sum += (uint32_t)number;
        OK(hd_queue_done(end, &message));
    }
    ERROR_SAYS("has ended");
    hd_queue_close(end);
    return NULL;
}

TEST_WITH(many_senders_and_receivers_pass_each_message_once_and_in_order, TEST_ONCE)
{
    struct test_queue queue = must_make_queue(OPTIONS(.capacity = 64));
    struct worker workers[2 * WORKERS];
    pthread_t threads[2 * WORKERS];
    uint64_t count = 0, sum = 0;

    for (uint32_t i = 0; i < 2 * WORKERS; i++) {
        workers[i] = (struct worker){queue.handle, i, 0, 0};
        pthread_create(&threads[i], NULL, i < WORKERS ? send_all : receive_all, &workers[i]);
    }
    for (uint32_t i = 0; i < 2 * WORKERS; i++) {
        if (i == WORKERS)
            OK(hd_queue_mark_end(queue.end));
        pthread_join(threads[i], NULL);
        count += workers[i].count;
        sum += workers[i].sum;
    }
    ck_assert_uint_eq(count, (uint64_t)WORKERS * EACH_SENDS);
    ck_assert_uint_eq(sum, (uint64_t)WORKERS * EACH_SENDS * (EACH_SENDS + 1) / 2);
    await_objects(queue.arena, 1);
}

static void wait_until_freed(struct child *parent, void *handle)
{
    hd_queue *end = must_open(must_connect(), *(hd_handle *)handle);
    struct hd_message message, kept = must_receive(end);

    child_send(parent, 0);
    FAILS(hd_queue_receive(end, -1, &message), ESTALE);
    child_send(parent, 0);
    child_receive(parent);
    ck_assert_uint_eq(number_in(&kept), 1);
}

TEST(freeing_a_queue_wakes_its_waiters_and_frees_its_messages)
{
    struct test_queue queue = must_make_queue(OPTIONS());
    struct test_queue full = must_make_queue_in(queue.arena, OPTIONS());

    send_number(queue.end, 1);
    send_number(full.end, 2);
    struct child waiter = child_start(wait_until_freed, &queue.handle);
    child_receive(&waiter);
    usleep(20000);
    OK(hd_free(client, queue.handle));
    OK(hd_free(client, full.handle));
    child_receive(&waiter);
    await_objects(queue.arena, 1); /* the one in its hands */

    child_send(&waiter, 0);
    child_join(&waiter);
    await_objects(queue.arena, 0);
    hd_queue_close(queue.end);
    hd_queue_close(full.end);
    EVENTUALLY(arena_info(client, queue.arena).held_objects == 0);
}

TEST(an_end_outlives_its_arena)
{
    struct test_queue queue = must_make_queue(OPTIONS());
    struct hd_message message;

    send_number(queue.end, 1);
    struct hd_message kept = must_receive(queue.end);
    OK(hd_arena_destroy(client, queue.arena));
    hd_arena_destroy(client, must_create(client, NULL));
    FAILS(hd_queue_receive(queue.end, -1, &message), ESTALE);
    FAILS(hd_queue_loan(queue.end, 8, &message), ESTALE);
    OK(hd_queue_done(queue.end, &kept));
    hd_queue_close(queue.end);
    EVENTUALLY(status_info(client).arenas == 0);
}
