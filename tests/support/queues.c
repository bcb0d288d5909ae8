#include "tests/support/queues.h"

#include <inttypes.h>

struct test_queue must_make_queue(struct hd_queue_options options)
{
    struct hd_arena_options persistent = {.flags = HD_ARENA_PERSISTENT};
    return must_make_queue_in(must_create(client, &persistent), options);
}

struct test_queue must_make_queue_in(hd_arena arena, struct hd_queue_options options)
{
    struct test_queue queue = {.arena = arena};

    options.struct_size = sizeof(options);
    OK(hd_queue_create(client, arena, &options, &queue.handle));
    queue.end = must_open(client, queue.handle);
    return queue;
}

hd_queue *must_open(hd_client *connection, hd_handle queue)
{
    hd_queue *end;

    OK(hd_queue_open(connection, queue, &end));
    return end;
}

struct hd_message loan_number(hd_queue *end, uint64_t number)
{
    struct hd_message message;

    OK(hd_queue_loan(end, sizeof(number), &message));
    memcpy(message.data, &number, sizeof(number));
    return message;
}

hd_handle send_number(hd_queue *end, uint64_t number)
{
    struct hd_message message = loan_number(end, number);
    hd_handle handle = message.handle;

    OK(hd_queue_send(end, &message, 20000));
    return handle;
}

struct hd_message must_receive(hd_queue *end)
{
    struct hd_message message;

    OK(hd_queue_receive(end, 20000, &message));
    return message;
}

uint64_t receive_number(hd_queue *end)
{
    struct hd_message message = must_receive(end);
    uint64_t number = number_in(&message);

    OK(hd_queue_done(end, &message));
    return number;
}

static int copy_info(void *out, const struct hd_queue_info *info)
{
    *(struct hd_queue_info *)out = *info;
    return 0;
}

struct hd_queue_info queue_info(hd_handle queue)
{
    struct hd_queue_info info = {0};

    OK(hd_queue_inspect(client, queue, copy_info, &info));
    return info;
}

void await_objects(hd_arena arena, uint64_t count)
{
    for (int tries = 0; arena_info(client, arena).objects != count; tries++, usleep(1000))
        ck_assert_msg(tries < 10000, "the arena has %" PRIu64 " objects, not %" PRIu64,
                      arena_info(client, arena).objects, count);
}
