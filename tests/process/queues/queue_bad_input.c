/* Each misuse of a queue gets an error that names its cause, and loses no message. */
#include "tests/support/queues.h"

#define REFUSES(call, errno_value, words) \
    do {                                  \
        FAILS(call, errno_value);         \
        ERROR_SAYS(words);                \
    } while (0)

static void expect_empty(hd_queue *end)
{
    FAILS(hd_queue_receive(end, 0, &(struct hd_message){0}), EAGAIN);
}

static int ignore_queue(void *context, const struct hd_queue_info *info)
{
    (void)context, (void)info;
    return 0;
}

static int ignore_message(void *context, const struct hd_message_info *info)
{
    (void)context, (void)info;
    return 0;
}

static void expect_no_queue(hd_handle handle, int error)
{
    hd_queue *end;

    FAILS(hd_queue_open(client, handle, &end), error);
    EXPECT(end == NULL);
    FAILS(hd_queue_inspect(client, handle, ignore_queue, NULL), error);
    FAILS(hd_queue_list_messages(client, handle, ignore_message, NULL), error);
}

TEST_WITH(a_handle_that_is_no_queue_is_refused_however_much_it_looks_like_one, TEST_ONCE)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});
    hd_handle lookalike;
    hd_handle foreign;

    OK(hd_alloc_with(client, queue.arena, 64 * KIB, 1,
                     &(struct hd_alloc_options){.type = "hd_queue"}, &lookalike));
    memcpy(hd_deref(client, lookalike), hd_deref(client, queue.handle), 32 * KIB);
    expect_no_queue(lookalike, EINVAL);
    ERROR_SAYS("is not a queue");

    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    expect_no_queue(lookalike, EINVAL);
    expect_no_queue(send_number(queue.end, 1), EINVAL);
    OK(hd_foreign_create(client, queue.arena, 7, &foreign));
    expect_no_queue(foreign, EINVAL);
    expect_no_queue(HD_NULL, ESTALE);
    expect_no_queue(queue.arena.raw, ESTALE);
    expect_no_queue(UINT64_MAX - 1, ESTALE);
    ck_assert_uint_eq(receive_number(queue.end), 1);
    OK(hd_free(client, queue.handle));
    expect_no_queue(queue.handle, ESTALE);
}

static void expect_not_held(hd_queue *end, struct hd_message message, const char *words)
{
    REFUSES(hd_queue_send(end, &message, 0), EINVAL, words);
    REFUSES(hd_queue_done(end, &message), EINVAL, words);
    REFUSES(hd_queue_give_back(end, &message), EINVAL, words);
}

TEST_WITH(a_message_and_its_copies_are_sent_or_done_only_once, TEST_ONCE)
{
    for (uint32_t flags = 0; flags <= HD_QUEUE_BROADCAST; flags++) {
        struct test_queue queue =
            must_make_queue((struct hd_queue_options){.capacity = 1, .flags = flags});
        struct hd_message message = loan_number(queue.end, 1);
        struct hd_message copy = message;

        OK(hd_queue_send(queue.end, &message, 0));
        expect_not_held(queue.end, message, "sent or done already");
        expect_not_held(queue.end, copy, "sent or done already");

        /* Another message now has its entry in the ledger, and later its place. */
        struct hd_message next = loan_number(queue.end, 2);
        expect_not_held(queue.end, copy, "sent or done already");
        copy = message = must_receive(queue.end);
        OK(hd_queue_done(queue.end, &message));
        OK(hd_queue_send(queue.end, &next, 0));
        next = must_receive(queue.end);
        expect_not_held(queue.end, message, "sent or done already");
        expect_not_held(queue.end, copy, "sent or done already");

        OK(hd_flush(client));
        EXPECT(hd_deref(client, next.handle) && number_in(&next) == 2);
        expect_empty(queue.end);
    }
}

TEST_WITH(a_copy_of_a_message_that_was_given_back_cannot_end_it, TEST_ONCE)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});
    hd_queue *other = must_open(client, queue.handle);

    send_number(queue.end, 1);
    struct hd_message message = must_receive(queue.end);
    struct hd_message copy = message;
    OK(hd_queue_give_back(queue.end, &message));
    expect_not_held(queue.end, copy, "sent or done already");
    copy = must_receive(other);
    hd_queue_close(other);
    expect_not_held(queue.end, copy, "not from an open end");
    ck_assert_uint_eq(receive_number(queue.end), 1);
}

TEST_WITH(a_message_from_elsewhere_is_refused_and_stays_its_holders, TEST_ONCE)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});
    struct test_queue far = must_make_queue((struct hd_queue_options){0});
    struct test_queue broadcast =
        must_make_queue_in(queue.arena, (struct hd_queue_options){.flags = HD_QUEUE_BROADCAST});
    hd_client *stranger = must_connect();
    struct hd_message message = loan_number(queue.end, 1);

    expect_not_held(far.end, message, "from another arena");
    expect_not_held(must_open(stranger, queue.handle), message, "of this connection");
    expect_not_held(queue.end, (struct hd_message){.handle = must_alloc(client, queue.arena, 8)},
                    "not from an open end");
    REFUSES(hd_queue_give_back(queue.end, &message), EINVAL, "not received from a work queue");
    OK(hd_queue_send(queue.end, &message, 0));

    message = must_receive(queue.end);
    expect_not_held(far.end, message, "from another arena");
    REFUSES(hd_queue_send(broadcast.end, &message, 0), EINVAL, "copy it into a loan");
    OK(hd_queue_done(queue.end, &message));

    send_number(broadcast.end, 2);
    message = must_receive(broadcast.end);
    REFUSES(hd_queue_send(queue.end, &message, 0), EINVAL, "copy it into a loan");
    REFUSES(hd_queue_give_back(broadcast.end, &message), EINVAL, "not received from a work queue");
    OK(hd_queue_done(broadcast.end, &message));
    expect_empty(queue.end);
    expect_empty(far.end);
    hd_disconnect(stranger);
}

TEST_WITH(a_size_that_can_never_fit_is_refused_at_once, TEST_ONCE)
{
    const size_t sizes[] = {MIB - 4096, MIB, 1ULL << 40, SIZE_MAX / 2, SIZE_MAX - 8, SIZE_MAX};
    hd_arena arena = must_create(client, &(struct hd_arena_options){.max_bytes = MIB});
    struct test_queue queue = must_make_queue_in(arena, (struct hd_queue_options){0});
    struct hd_message message;

    must_open(client, queue.handle);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        REFUSES(hd_queue_loan(queue.end, sizes[i], &message), ERANGE, "can never fit");
        REFUSES(hd_queue_loan_within(queue.end, sizes[i], -1, &message), ERANGE, "max_bytes");
    }

    /* Whatever is not refused does fit. */
    size_t size = MIB;
    while (hd_queue_loan_within(queue.end, size, 0, &message) == -ERANGE)
        size -= 1024;
    EXPECT(message.handle != HD_NULL && size > MIB - 64 * KIB);
    message.size++;
    REFUSES(hd_queue_send(queue.end, &message, 0), ERANGE, "it has only");
    message.size = 0;
    OK(hd_queue_send(queue.end, &message, 0));
    ck_assert_uint_eq(must_receive(queue.end).size, 0);
}

static int create_with(hd_arena arena, struct hd_queue_options options)
{
    hd_handle handle;

    options.struct_size = options.struct_size ? options.struct_size : sizeof(options);
    int r = hd_queue_create(client, arena, &options, &handle);
    EXPECT((r < 0) == (handle == HD_NULL));
    return r;
}
#define CREATE(arena, ...) create_with(arena, (struct hd_queue_options){__VA_ARGS__})

TEST_WITH(bad_options_make_no_queue, TEST_ONCE)
{
    hd_arena arena = must_create(client, &(struct hd_arena_options){.max_bytes = MIB});
    hd_arena values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});

    REFUSES(CREATE(arena, .capacity = HD_QUEUE_MAX_CAPACITY + 1), ERANGE, "capacity is at most");
    REFUSES(CREATE(arena, .capacity = UINT32_MAX), ERANGE, "capacity is at most");
    REFUSES(CREATE(arena, .capacity = HD_QUEUE_MAX_CAPACITY), ENOSPC, "max_bytes");
    REFUSES(CREATE(arena, .flags = 0x80), EINVAL, "unknown queue flags 0x80");
    REFUSES(CREATE(arena, .flags = HD_QUEUE_BROADCAST | HD_QUEUE_UNBOUNDED), EINVAL,
            "cannot be unbounded");
    REFUSES(CREATE(arena, .reserved = 1), EINVAL, "reserved");
    REFUSES(CREATE(arena, .struct_size = 3), EINVAL, "struct_size");
    REFUSES(CREATE(values, 0), EINVAL, "values");
    FAILS(CREATE((hd_arena){0}, 0), ESTALE);
    ck_assert_uint_eq(arena_info(client, arena).objects, 0);
}

TEST_WITH(a_queue_cannot_be_cloned, TEST_ONCE)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});
    hd_handle clone;

    send_number(queue.end, 1);
    REFUSES(hd_clone(client, queue.handle, &clone), EINVAL, "queue");
    ck_assert_uint_eq(receive_number(queue.end), 1);
}

TEST_WITH(a_message_that_is_freed_by_its_handle_is_passed_over, TEST_ONCE)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){.capacity = 2});

    OK(hd_free(client, send_number(queue.end, 1)));
    send_number(queue.end, 2);
    ck_assert_uint_eq(receive_number(queue.end), 2);
    send_number(queue.end, 3);
    send_number(queue.end, 4);
}

TEST_WITH(loans_stop_at_their_limit, TEST_ONCE)
{
    struct test_queue queue = must_make_queue((struct hd_queue_options){0});
    struct hd_message last;

    for (uint32_t number = 1; number <= HD_QUEUE_MAX_LOANS; number++)
        last = loan_number(queue.end, number);
    REFUSES(hd_queue_loan(queue.end, 8, &(struct hd_message){0}), ENOSPC, "65528 loans");
    OK(hd_queue_send(queue.end, &last, 0));
    loan_number(queue.end, 0);
    ck_assert_uint_eq(receive_number(queue.end), HD_QUEUE_MAX_LOANS);
    hd_queue_close(queue.end);
    await_objects(queue.arena, 1);
}

TEST_WITH(ends_stop_at_their_limit_and_all_of_them_work, TEST_ONCE)
{
    static hd_queue *ends[HD_QUEUE_MAX_ENDS];
    struct test_queue queue =
        must_make_queue((struct hd_queue_options){.capacity = HD_QUEUE_MAX_ENDS});
    hd_client *other = must_connect();
    hd_queue *extra;

    ends[0] = queue.end;
    for (size_t i = 1; i < HD_QUEUE_MAX_ENDS; i++)
        ends[i] = must_open(client, queue.handle);
    REFUSES(hd_queue_open(client, queue.handle, &extra), ENOSPC, "this connection has 4096 ends");
    REFUSES(hd_queue_open(other, queue.handle, &extra), ENOSPC, "has 4096 ends open");

    for (size_t i = 0; i < HD_QUEUE_MAX_ENDS; i++)
        send_number(ends[i], i);
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    ck_assert_uint_eq(queue_info(queue.handle).ends, HD_QUEUE_MAX_ENDS);
    for (size_t i = 0; i < HD_QUEUE_MAX_ENDS; i++) {
        struct hd_message message = must_receive(ends[i]);
        EXPECT(number_in(&message) == i);
    }

    hd_queue_close(ends[1234]);
    EVENTUALLY(hd_queue_open(other, queue.handle, &extra) == 0);
    ck_assert_uint_eq(receive_number(extra), 1234);
    hd_disconnect(other);
}
