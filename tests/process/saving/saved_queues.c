/* What a save makes of queues: their dead receivers' messages, broadcasts, and busy pipelines. */
#include "tests/support/queues.h"
#include "tests/support/saving.h"

#define RELAYS 3U
#define CIRCLING 40U

static void hold_a_message(struct child *parent, void *queue)
{
    must_receive(must_open(must_connect(), *(hd_handle *)queue));
    child_send(parent, 0);
    pause();
}

static void kill_a_receiver(hd_handle queue)
{
    struct child holder = child_start(hold_a_message, &queue);

    child_receive(&holder);
    child_kill(&holder);
    EVENTUALLY(queue_info(queue).ends == 1);
}

static void save_and_restore(void)
{
    must_save(NULL, NULL);
    lose_instance();
    restore_instance();
}

TEST(deaths_set_aside_messages_and_the_end_mark_are_kept)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){.max_deliveries = 2});
    hd_handle poison = send_number(queue.end, 13);

    send_number(queue.end, 1);
    send_number(queue.end, 2);
    for (int i = 0; i < 3; i++)
        kill_a_receiver(queue.handle);
    OK(hd_queue_mark_end(queue.end));
    save_and_restore();

    struct hd_queue_info info = queue_info(queue.handle);
    EXPECT(info.set_aside == 1 && info.depth == 2 && info.is_ended && info.ends == 0);
    EXPECT(info.max_deliveries == 2 && info.sent == 3 && info.received == 3);
    ck_assert_uint_eq(*(uint64_t *)hd_deref(client, poison), 13);

    hd_queue *end = must_open(client, queue.handle);
    struct hd_message message = must_receive(end);
    EXPECT(number_in(&message) == 1 && message.deliveries == 2);
    OK(hd_queue_done(end, &message));
    ck_assert_uint_eq(receive_number(end), 2);
    FAILS(hd_queue_receive(end, 0, &message), EPIPE);
    hd_queue_close(end);
    OK(hd_free(client, queue.handle));
    await_objects(queue.arena, 0);
}

TEST(a_broadcast_keeps_its_last_messages_and_goes_on_overwriting_them)
{
    struct test_queue queue =
        must_make_queue((struct hd_queue_options){.capacity = 4, .flags = HD_QUEUE_BROADCAST});
    hd_handle sent[10];

    for (size_t i = 0; i < COUNT_OF(sent); i++)
        sent[i] = send_number(queue.end, i);
    save_and_restore();
    for (size_t i = 0; i < COUNT_OF(sent); i++)
        EXPECT((hd_deref(client, sent[i]) != NULL) == (i >= 6));

    hd_queue *end = must_open(client, queue.handle);
    send_number(end, 10);
    struct hd_message message = must_receive(end);
    EXPECT(number_in(&message) == 10 && message.missed == 0);
    OK(hd_flush(client));
    EVENTUALLY(!hd_deref(client, sent[6]));
    EXPECT(hd_deref(client, sent[7]));
}

TEST(a_queue_that_is_freed_or_owned_is_left_out_with_its_messages)
{
    struct hd_queue_options growing = {.capacity = 1, .flags = HD_QUEUE_UNBOUNDED};
    struct test_queue owned = must_make_queue(growing);
    struct test_queue freed = must_make_queue_in(owned.arena, growing);

    for (uint64_t i = 0; i < 9; i++) {
        send_number(owned.end, i);
        send_number(freed.end, i);
    }
    must_receive(freed.end);
    OK(hd_adopt(client, owned.handle));
    OK(hd_free(client, freed.handle));
    save_and_restore();
    ck_assert_uint_eq(arena_info(client, owned.arena).objects, 0);
}

static void relay(struct child *parent, void *queues)
{
    hd_client *own = must_connect();
    hd_queue *from = must_open(own, ((hd_handle *)queues)[0]);
    hd_queue *to = must_open(own, ((hd_handle *)queues)[1]);

    child_send(parent, 0);
    for (;;) {
        struct hd_message message = must_receive(from);
        OK(hd_queue_send(to, &message, -1));
    }
}

/* These need no stock, so the queues never come to rest. */
TEST_WITH(messages_that_keep_circling_are_each_in_exactly_one_queue, TEST_ONCE)
{
    hd_arena arena = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_PERSISTENT});
    hd_handle queues[RELAYS + 1];
    struct child relays[RELAYS];

    for (uint32_t i = 0; i < RELAYS; i++)
        queues[i] = must_make_queue_in(arena, (struct hd_queue_options){.capacity = 32}).handle;
    queues[RELAYS] = queues[0];
    for (uint64_t i = 0; i < CIRCLING; i++)
        send_number(must_open(client, queues[i % RELAYS]), i);

    for (int round = 0; round < 3; round++) {
        uint64_t seen = 0;

        for (uint32_t i = 0; i < RELAYS; i++) {
            relays[i] = child_start(relay, &queues[i]);
            child_receive(&relays[i]);
        }
        must_save(NULL, NULL);
        for (uint32_t i = 0; i < RELAYS; i++)
            child_kill(&relays[i]);
        lose_instance();
        restore_instance();

        for (uint32_t i = 0; i < RELAYS; i++) {
            hd_queue *end = must_open(client, queues[i]);
            for (struct hd_message message; hd_queue_receive(end, 0, &message) == 0;) {
                EXPECT(!(seen >> number_in(&message) & 1));
                seen |= 1ULL << number_in(&message);
            }
            hd_queue_close(end);
        }
        ck_assert_uint_eq(seen, (1ULL << CIRCLING) - 1);
    }
}

static void produce(struct child *parent, void *queue)
{
    hd_queue *end = must_open(must_connect(), *(hd_handle *)queue);

    child_send(parent, 0);
    for (uint64_t i = 0;; i++) {
        struct hd_message message = loan_number(end, i);
        OK(hd_queue_send(end, &message, -1));
    }
}

static void consume(struct child *parent, void *queue)
{
    hd_queue *end = must_open(must_connect(), *(hd_handle *)queue);

    for (;;)
        if (receive_number(end) == 5000)
            child_send(parent, 0);
}

TEST(a_busy_queue_is_saved_without_a_gap_or_a_stray_object)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});
    struct child producer = child_start(produce, &queue.handle);
    struct child consumer = child_start(consume, &queue.handle);
    struct hd_message message;

    child_receive(&producer);
    child_receive(&consumer);
    must_save(NULL, NULL);
    child_kill(&producer);
    child_kill(&consumer);
    lose_instance();
    restore_instance();

    hd_queue *end = must_open(client, queue.handle);
    ck_assert_uint_eq(arena_info(client, queue.arena).objects, queue_info(queue.handle).depth + 1);
    for (uint64_t last = 0; hd_queue_receive(end, 0, &message) == 0;) {
        EXPECT(last == 0 ? number_in(&message) >= 5000 : number_in(&message) == last + 1);
        last = number_in(&message);
        OK(hd_queue_done(end, &message));
    }
}
