/* What the daemon reports about queues, handed to visitors. */
#include "client/lib/link/call.h"

#include <handled/queue.h>

static int visit_queue(const Wire__QueueInfo *info, hd_queue_visitor *visit, void *context)
{
    return visit(context, &(struct hd_queue_info){
                              .queue = info->queue,
                              .arena = {info->arena},
                              .flags = info->flags,
                              .capacity = info->capacity,
                              .max_deliveries = info->max_deliveries,
                              .ends = info->ends,
                              .is_ended = info->is_ended,
                              .is_freed = info->is_freed,
                              .depth = info->depth,
                              .in_hands = info->in_hands,
                              .set_aside = info->set_aside,
                              .sent = info->sent,
                              .received = info->received,
                              .repeats = info->repeats,
                          });
}

/* The target is an arena, a queue, or 0 for all. */
static int list_queues(hd_client *client, uint64_t target, hd_queue_visitor *visit, void *context)
{
    Wire__Number *cursor = NUMBER(0);
    Wire__Request request = request_on(target, REQUEST(LIST_QUEUES, list_queues, cursor));
    CALL(call);
    int r;

    while ((r = call_next_page(client, request, cursor, &call)) > 0)
        for (size_t i = 0; i < call->reply->n_queues; i++)
            if ((r = visit_queue(call->reply->queues[i], visit, context)) != 0)
                return r;
    return r;
}

int hd_queue_list(hd_client *client, hd_arena arena, hd_queue_visitor *visit, void *context)
{
    if (arena.raw != 0 && handle_slot(arena.raw) != SLOT_OF_ARENA)
        return fail_stale(arena.raw);
    return list_queues(client, arena.raw, visit, context);
}

int hd_queue_inspect(hd_client *client, hd_handle queue, hd_queue_visitor *visit, void *context)
{
    if (queue == HD_NULL || handle_slot(queue) == SLOT_OF_ARENA)
        return fail_stale(queue);
    return list_queues(client, queue, visit, context);
}

int hd_queue_list_messages(hd_client *client, hd_handle queue, hd_message_visitor *visit,
                           void *context)
{
    Wire__Number *cursor = NUMBER(0);
    Wire__Request request = request_on(queue, REQUEST(LIST_MESSAGES, list_messages, cursor));
    CALL(call);
    int r;

    while ((r = call_next_page(client, request, cursor, &call)) > 0) {
        for (size_t i = 0; i < call->reply->n_messages; i++) {
            const Wire__MessageInfo *message = call->reply->messages[i];
            struct hd_message_info info = {message->handle, message->state, message->client};
            if ((r = visit(context, &info)) != 0)
                return r;
        }
    }
    return r;
}
