/* queue create, send, receive and end.
 *
 * A failure disconnects, which closes the queue's end. So a loan is freed then, and a message
 * that was received is back in its queue. */
#include "client/handlectl/commands.h"
#include "client/handlectl/describe.h"
#include "client/handlectl/parse.h"
#include "client/handlectl/payload.h"
#include "client/handlectl/resolve.h"

#include <handled/queue.h>

/* 0 if the option is not given, which the library takes for its default. */
static uint32_t option_between_1_and(const struct arguments *arguments, enum option_id id,
                                     uint32_t most)
{
    uint64_t value = option_count(arguments, id, 0);

    if (arguments->options[id] && (value == 0 || value > most))
        fail_usage("%s must be from 1 to %" PRIu32, options[id].name, most);
    return (uint32_t)value;
}

static struct hd_queue_options options_given(const struct arguments *arguments)
{
    arguments_exclude(arguments, OPTION_BROADCAST, OPTION_UNBOUNDED);
    arguments_exclude(arguments, OPTION_BROADCAST, OPTION_MAX_DELIVERIES);
    return (struct hd_queue_options){
        .struct_size = sizeof(struct hd_queue_options),
        .capacity = option_between_1_and(arguments, OPTION_CAPACITY, HD_QUEUE_MAX_CAPACITY),
        .flags = (arguments->options[OPTION_BROADCAST] ? HD_QUEUE_BROADCAST : 0) |
                 (arguments->options[OPTION_UNBOUNDED] ? HD_QUEUE_UNBOUNDED : 0),
        .max_deliveries = option_between_1_and(arguments, OPTION_MAX_DELIVERIES, UINT32_MAX),
    };
}

void run_queue_create(const struct arguments *arguments)
{
    struct hd_queue_options wanted = options_given(arguments);
    hd_arena arena = resolve_arena(arguments, operand(arguments, 0));
    const char *name = operand(arguments, 1);
    hd_handle queue;

    must(hd_queue_create(connection(), arena, &wanted, &queue));
    if (hd_name_bind(connection(), name, queue) < 0) {
        AUTO_FREE char *refusal = copy_text(hd_last_error());
        (void)hd_free(connection(), queue);
        fail("%s", refusal);
    }
    record_print(RECORD(TEXT("name", NULL, name), FIELD(HANDLE, "handle", NULL, queue),
                        FIELD(ID, "arena", NULL, hd_arena_id(arena))));
}

static hd_queue *open_end(hd_handle queue)
{
    hd_queue *end;

    must(hd_queue_open(connection(), queue, &end));
    return end;
}

static int keep_info(void *context, const struct hd_queue_info *info)
{
    *(struct hd_queue_info *)context = *info;
    return 0;
}

/* Refuses what is bound to fail before a pipe is used up. Returns the most that could fit. */
static uint64_t check_destination(hd_handle queue, const char *name)
{
    AUTO_SNAPSHOT snapshot = {0};
    struct hd_queue_info info = {0};

    must(hd_queue_inspect(connection(), queue, keep_info, &info));
    if (info.is_ended)
        fail("the end of queue \"%s\" was marked, so it takes no more messages", name);
    return snapshot_inspect(&snapshot, info.arena)->max_bytes;
}

/* What is left of a time-out that began at `start_ms`. It stays above 0 if it was. */
static int time_left(int timeout_ms, uint64_t start_ms)
{
    if (timeout_ms <= 0)
        return timeout_ms;
    return 1 + (int)saturating_sub((uint64_t)timeout_ms - 1, now_ms() - start_ms);
}

void run_queue_send(const struct arguments *arguments)
{
    int timeout_ms = option_milliseconds(arguments, OPTION_TIMEOUT, -1);
    hd_handle queue = resolve_queue(arguments, operand(arguments, 0));
    uint64_t limit = check_destination(queue, operand(arguments, 0));
    hd_queue *end = open_end(queue);
    struct source source = source_measure(input_open(operand(arguments, 1)), limit);
    uint64_t start_ms = now_ms();
    struct hd_message message;

    must(hd_queue_loan_within(end, source.size, timeout_ms, &message));
    timeout_ms = time_left(timeout_ms, start_ms);
    source_copy(&source, message.data);
    source_close(&source);

    hd_handle handle = message.handle;
    must(hd_queue_send(end, &message, timeout_ms));
    record_print(RECORD(FIELD(HANDLE, "queue", NULL, queue), FIELD(HANDLE, "handle", NULL, handle),
                        FIELD(BYTES, "size", NULL, source.size)));
}

static void print_message(const struct hd_message *message, bool as_hex)
{
    if (!json_wanted) {
        payload_print(message->data, message->size, as_hex);
        return;
    }
    json_open_object(NULL);
    record_print_fields(RECORD(FIELD(HANDLE, "handle", NULL, message->handle),
                               FIELD(BYTES, "size", NULL, message->size),
                               FIELD(COUNT, "deliveries", NULL, message->deliveries),
                               FIELD(COUNT, "missed", NULL, message->missed)));
    json_hex("hex", message->data, message->size);
    json_close();
}

/* The message is done only when all of it has been written. */
void run_queue_receive(const struct arguments *arguments)
{
    int timeout_ms = option_milliseconds(arguments, OPTION_TIMEOUT, -1);
    hd_queue *end = open_end(resolve_queue(arguments, operand(arguments, 0)));
    struct hd_message message;

    must(hd_queue_receive(end, timeout_ms, &message));
    print_message(&message, arguments->options[OPTION_HEX]);
    print_flush();
    must(hd_queue_done(end, &message));
}

void run_queue_end(const struct arguments *arguments)
{
    hd_handle queue = resolve_queue(arguments, operand(arguments, 0));

    must(hd_queue_mark_end(open_end(queue)));
    record_print(RECORD(FIELD(HANDLE, "queue", NULL, queue)));
}
