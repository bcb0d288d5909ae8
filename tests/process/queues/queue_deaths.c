/* What becomes of messages when their holders, or the daemon, die. */
#include "tests/support/queues.h"

static void hold_one_of_each(struct child *parent, void *handle)
{
    hd_queue *end = must_open(must_connect(), *(hd_handle *)handle);

    must_receive(end);
    child_send(parent, loan_number(end, 99).handle);
    pause();
}

static void kill_a_holder(hd_handle queue)
{
    struct child holder = child_start(hold_one_of_each, &queue);
    hd_handle loan = child_receive(&holder);

    child_kill(&holder);
    EVENTUALLY(!hd_deref(client, loan));
}

TEST(a_dead_receivers_message_comes_again_and_its_loan_goes)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});

    send_number(queue.end, 1);
    kill_a_holder(queue.handle);
    struct hd_message message = must_receive(queue.end);
    EXPECT(number_in(&message) == 1 && message.deliveries == 2);
    ck_assert_uint_eq(queue_info(queue.handle).repeats, 1);
    await_objects(queue.arena, 2);
}

static int note_message(void *out, const struct hd_message_info *info)
{
    *(struct hd_message_info *)out = *info;
    return 0;
}

TEST(a_message_that_keeps_killing_is_set_aside_and_can_be_read)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){.max_deliveries = 3});
    hd_handle poison = send_number(queue.end, 13);
    struct hd_message_info listed = {0};
    struct hd_message message;

    for (int deaths = 0; deaths < 3; deaths++)
        kill_a_holder(queue.handle);
    EVENTUALLY(queue_info(queue.handle).set_aside == 1);
    FAILS(hd_queue_receive(queue.end, 0, &message), EAGAIN);

    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    OK(hd_queue_list_messages(client, queue.handle, note_message, &listed));
    EXPECT(listed.handle == poison && listed.state == HD_MESSAGE_SET_ASIDE);
    ck_assert_uint_eq(*(uint64_t *)hd_deref(client, poison), 13);
    OK(hd_free(client, queue.handle));
    await_objects(queue.arena, 0);
}

static void send_and_pause(struct child *parent, void *handle)
{
    send_number(must_open(must_connect(), *(hd_handle *)handle), 5);
    child_send(parent, 0);
    pause();
}

TEST(a_message_outlives_its_sender)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});
    struct child sender = child_start(send_and_pause, &queue.handle);

    child_receive(&sender);
    child_kill(&sender);
    EVENTUALLY(status_info(client).clients == 1);
    ck_assert_uint_eq(receive_number(queue.end), 5);
}

TEST(messages_flow_while_the_daemon_is_down_and_a_death_meanwhile_is_repaired)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});

    for (uint64_t number = 0; number < 2000; number++) {
        send_number(queue.end, number);
        receive_number(queue.end);
    }
    send_number(queue.end, 1);
    struct child holder = child_start(hold_one_of_each, &queue.handle);
    child_receive(&holder);

    daemon_kill(&test_daemon);
    child_kill(&holder);
    for (uint64_t number = 0; number < 500; number++) {
        send_number(queue.end, number);
        EXPECT(receive_number(queue.end) == number);
    }
    daemon_start(&test_daemon);

    struct hd_message message = must_receive(queue.end);
    EXPECT(number_in(&message) == 1 && message.deliveries == 2);
    await_objects(queue.arena, 2);
}

TEST_WITH(a_long_queue_is_drained_while_the_daemon_is_down, TEST_ONCE)
{
    const uint32_t count = 60000;
    struct test_queue queue = must_make_queue((struct hd_queue_options){.capacity = count});

    for (uint64_t number = 0; number < count; number++)
        send_number(queue.end, number);
    daemon_kill(&test_daemon);
    for (uint64_t number = 0; number < count; number++)
        EXPECT(receive_number(queue.end) == number);
    daemon_start(&test_daemon);
    await_objects(queue.arena, 1);
}

static void use_inherited_end(struct child *parent, void *queue)
{
    (void)parent;
    send_number(((struct test_queue *)queue)->end, 2);
}

TEST(a_forked_child_opens_the_end_anew_and_has_none_of_its_parents_messages)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});

    send_number(queue.end, 1);
    struct hd_message kept = must_receive(queue.end);
    struct child child = child_start(use_inherited_end, &queue);
    child_join(&child);
    EVENTUALLY(queue_info(queue.handle).ends == 1);
    ck_assert_uint_eq(receive_number(queue.end), 2);
    OK(hd_queue_done(queue.end, &kept));
}
