/* The requests about queues. */
#include "daemon/requests/handlers.h"

#include "daemon/queues/create.h"
#include "daemon/queues/ends.h"
#include "daemon/queues/ledgers.h"
#include "daemon/queues/report.h"
#include "daemon/queues/rescue.h"

#define QUEUES_PER_REPLY 256U

int handle_create_queue(struct exchange *exchange)
{
    const Wire__CreateQueue *create = exchange->request->create_queue;
    struct queue_spec spec = {create->capacity, create->flags, create->max_deliveries};

    return queue_create(exchange->core, exchange->session, exchange->arena, &spec);
}

int handle_open_end(struct exchange *exchange)
{
    const Wire__OpenEnd *open = exchange->request->open_end;
    struct end_spec spec = {open->ledger, open->writes, open->polls};
    struct end *end = NULL;

    int r = end_open(exchange->core, exchange->session, exchange->arena, exchange->request->target,
                     &spec, &end);
    if (r == 0)
        r = exchange_enclose_file(exchange, &exchange->session->holds_file, true);
    if (r == 0)
        r = exchange_enclose_file(exchange, &end->queue->pipe, end->writes);
    if (r != 0)
        return r;

    Wire__End *reply = exchange->reply.end = exchange_message(exchange, &wire__end__descriptor);
    reply->number = end->number;
    reply->capacity = end->queue->capacity;
    reply->flags = end->queue->flags;
    return 0;
}

int handle_close_end(struct exchange *exchange)
{
    struct end *end = session_end_at(exchange->session, exchange->request->close_end->value);

    if (!end)
        return 0;
    rescue_end(exchange->core, end);
    return CORE_AGAIN;
}

int handle_watch_ledger(struct exchange *exchange)
{
    struct end *end = session_end_at(exchange->session, exchange->request->watch_ledger->value);

    if (end)
        ledger_watch(exchange->core, end);
    return 0;
}

static int add_queue(struct exchange *exchange, struct queue *queue, uint32_t *cost)
{
    struct queue_report report;

    int r = queue_report(exchange->core, queue, &report);
    if (r < 0)
        return r;

    Wire__QueueInfo *info = exchange_message(exchange, &wire__queue_info__descriptor);
    info->queue = queue->handle;
    info->arena = queue->arena->reference;
    info->flags = queue->flags;
    info->capacity = queue->capacity;
    info->max_deliveries = queue->max_deliveries;
    info->ends = (uint32_t)queue->ends.count;
    info->is_ended = report.is_ended;
    info->is_freed = queue->is_freed;
    info->depth = report.depth;
    info->in_hands = report.in_hands;
    info->set_aside = report.set_aside;
    info->sent = report.counts.sent;
    info->received = report.counts.received;
    info->repeats = report.counts.repeats;
    exchange->reply.queues[exchange->reply.n_queues++] = info;
    *cost += report.cost;
    return 0;
}

/* `arena` may be NULL, for all. */
static int add_queues(struct exchange *exchange, const struct arena *arena)
{
    uint32_t cost = 0;

    LIST_FOR_EACH (struct queue, queue, &exchange->core->queues->all, link) {
        if (queue->serial < exchange->request->list_queues->value ||
            (arena && queue->arena != arena) ||
            !arena_allows(queue->arena, &exchange->session->caller, RIGHT_READ))
            continue;
        if (cost >= SLICE_ITEMS || exchange->reply.n_queues == QUEUES_PER_REPLY) {
            exchange_continue_at(exchange, queue->serial);
            break;
        }
        int r = add_queue(exchange, queue, &cost);
        if (r < 0)
            return r;
    }
    return 0;
}

int handle_list_queues(struct exchange *exchange)
{
    struct core *core = exchange->core;
    uint64_t target = exchange->request->target;
    struct arena *arena = NULL;
    struct queue *queue = NULL;

    exchange->reply.queues = exchange_list(exchange, QUEUES_PER_REPLY);
    int r = target ? arena_find(core, &exchange->session->caller, target, RIGHT_READ, &arena) : 0;
    if (r < 0 || target == 0 || handle_slot(target) == SLOT_OF_ARENA)
        return r < 0 ? r : add_queues(exchange, arena);
    r = queue_find(core, arena, target, &queue);
    return r < 0 ? r : add_queue(exchange, queue, &(uint32_t){0});
}

int handle_list_messages(struct exchange *exchange)
{
    uint64_t cursor = exchange->request->list_messages->value;
    Wire__Reply *reply = &exchange->reply;
    struct queue *queue = NULL;
    struct message_page page;

    int r = queue_find(exchange->core, exchange->arena, exchange->request->target, &queue);
    if (r < 0 || (r = queue_list_messages(exchange->core, queue, &cursor, &page)) < 0)
        return r;

    reply->messages = exchange_list(exchange, page.count);
    for (uint32_t i = 0; i < page.count; i++) {
        Wire__MessageInfo *info = exchange_message(exchange, &wire__message_info__descriptor);
        info->handle = page.messages[i].handle;
        info->state = page.state;
        info->client = page.messages[i].client;
        reply->messages[reply->n_messages++] = info;
    }
    if (cursor != 0)
        exchange_continue_at(exchange, cursor);
    return 0;
}
