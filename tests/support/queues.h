/* Shorthands for the tests of queues. A numbered message is eight bytes that hold its number. */
#pragma once

#include "tests/support/harness.h"

#include <handled/queue.h>

struct test_queue {
    hd_arena arena;
    hd_handle handle;
    hd_queue *end; /* of `client` */
};

/* In a new persistent arena, and in the given one. The options' size is filled in. */
struct test_queue must_make_queue(struct hd_queue_options options);
struct test_queue must_make_queue_in(hd_arena arena, struct hd_queue_options options);

hd_queue *must_open(hd_client *connection, hd_handle queue);

struct hd_message loan_number(hd_queue *end, uint64_t number);
hd_handle send_number(hd_queue *end, uint64_t number);

static inline uint64_t number_in(const struct hd_message *message)
{
    return *(const uint64_t *)message->data;
}

/* These wait up to 20 seconds. The second is done with the message too. */
struct hd_message must_receive(hd_queue *end);
uint64_t receive_number(hd_queue *end);

struct hd_queue_info queue_info(hd_handle queue);

/* Waits until the arena has this many live objects, stock aside. */
void await_objects(hd_arena arena, uint64_t count);
