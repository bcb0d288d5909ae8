/* Broadcasts: every receiver sees every message, or learns how many it has missed. */
#include "tests/support/queues.h"

#include <poll.h>

static struct test_queue make_broadcast(uint32_t capacity)
{
    return must_make_queue(
        (struct hd_queue_options){.capacity = capacity, .flags = HD_QUEUE_BROADCAST});
}

TEST(every_receiver_gets_every_message_from_its_opening_on)
{
    struct test_queue queue = make_broadcast(8);
    hd_queue *early = must_open(client, queue.handle);
    struct hd_message message;

    send_number(queue.end, 1);
    hd_queue *late = must_open(client, queue.handle);
    send_number(queue.end, 2);
    OK(hd_queue_mark_end(queue.end));

    ck_assert_uint_eq(receive_number(early), 1);
    ck_assert_uint_eq(receive_number(early), 2);
    message = must_receive(late);
    EXPECT(number_in(&message) == 2 && message.missed == 0);
    FAILS(hd_queue_give_back(late, &message), EINVAL);
    FAILS(hd_queue_receive(late, -1, &message), EPIPE);
}

TEST(a_slow_receiver_learns_what_it_missed_and_keeps_what_it_holds)
{
    struct test_queue queue = make_broadcast(4);
    hd_queue *slow = must_open(client, queue.handle);

    send_number(queue.end, 0);
    struct hd_message kept = must_receive(slow);
    for (uint64_t number = 1; number <= 50000; number++)
        send_number(queue.end, number);
    await_objects(queue.arena, 1 + 4);
    ck_assert_uint_eq(number_in(&kept), 0);
    OK(hd_queue_done(slow, &kept));

    struct hd_message next = must_receive(slow);
    ck_assert_uint_eq(number_in(&next), 49997);
    ck_assert_uint_eq(next.missed, 49996);
}

TEST(the_oldest_message_makes_room_in_a_full_arena)
{
    hd_arena arena = must_create(client, &(struct hd_arena_options){.max_bytes = 4 * MIB});
    struct test_queue queue =
        must_make_queue_in(arena, (struct hd_queue_options){.flags = HD_QUEUE_BROADCAST});
    hd_queue *receiver = must_open(client, queue.handle);
    struct hd_message message;

    for (uint64_t number = 1; number <= 10; number++) {
        OK(hd_queue_loan_within(queue.end, MIB, 0, &message));
        memcpy(message.data, &number, sizeof(number));
        OK(hd_queue_send(queue.end, &message, 0));
    }
    message = must_receive(receiver);
    EXPECT(number_in(&message) == 8 && message.missed == 7);
}

static hd_queue *open_read_only(hd_handle queue)
{
    struct hd_connect_options options = {sizeof(options), .flags = HD_CONNECT_READ_ONLY};
    hd_client *reader;

    OK(hd_connect_with(&options, &reader));
    return must_open(reader, queue);
}

static void follow_read_only(struct child *parent, void *handle)
{
    hd_queue *end = open_read_only(*(hd_handle *)handle);
    struct hd_message message;

    FAILS(hd_queue_loan(end, 8, &message), EACCES);
    FAILS(hd_queue_mark_end(end), EACCES);
    child_send(parent, 0);
    ck_assert_uint_eq(receive_number(end), 1);

    struct pollfd readable = {hd_queue_fd(end), POLLIN, 0};
    ck_assert_int_eq(poll(&readable, 1, 0), 0);
    child_send(parent, 0);
    ck_assert_int_eq(poll(&readable, 1, 20000), 1);
    ck_assert_uint_eq(receive_number(end), 2);
}

TEST(a_receiver_that_may_only_read_is_woken)
{
    struct test_queue queue = make_broadcast(8);
    struct child reader = child_start(follow_read_only, &queue.handle);

    for (uint64_t number = 1; number <= 2; number++) {
        child_receive(&reader);
        usleep(20000);
        send_number(queue.end, number);
    }
    child_join(&reader);
}
