#include "client/lib/queues/loan.h"

#include "client/lib/allocating/stock.h"
#include "client/lib/queues/message.h"

#include <limits.h>

#define PREFETCH_LOANS 8

/* The ledger lists the object before the stock's cursor passes it, so at every moment one of the
 * two has the daemon free it if this process dies. */
static inline void issue(hd_queue *queue, struct stock *stock, uint32_t entry, void *bytes,
                         size_t size, struct hd_message *out)
{
    *out = (struct hd_message){.handle = *stock->next, .data = bytes, .size = size};
    *note_of(out) = note_for(queue, HAND_LOAN, entry);
    note_of(out)->loaned_size = size;
    ledger_take_loan_entry(&queue->ledger, out->handle);
    stock_issue_unzeroed(stock, bytes, size);
}

/* A broadcast's senders never wait for its receivers, so its oldest message makes the room. */
static bool drop_oldest(hd_queue *queue)
{
    struct ring_place *place;

    if (!(queue->flags & QUEUE_BROADCAST) || ledger_prepare_done(queue->client, &queue->ledger) < 0)
        return false;
    ledger_count_places(&queue->ledger, 1);
    if ((place = ring_take_oldest(queue->rings, queue->number)))
        place_finish(queue, place);
    else
        ledger_count_places(&queue->ledger, -1);
    return place != NULL;
}

static bool is_shortage(int r)
{
    return r == -ENOSPC || r == -EDQUOT;
}

static int check_size(const hd_queue *queue, size_t size)
{
    uint64_t max_bytes = queue->attachment->table->identity.max_bytes;
    uint64_t room =
        max_bytes - min_u64(max_bytes, round_up(queue_bytes(queue->rings[0].capacity), PAGE_BYTES));

    if (size <= room && block_bytes_for(size, BLOCK_UNIT_BYTES) <= room)
        return 0;
    return FAIL(ERANGE,
                "a message of %zu bytes can never fit: beside the queue, arena %u has %" PRIu64
                " of its max_bytes of %" PRIu64 "; create it with a higher limit",
                size, hd_arena_id(queue->arena), room, max_bytes);
}

int loan_try(hd_queue *queue, size_t size, struct hd_message *out)
{
    hd_client *client = queue->client;
    struct attachment *attachment = queue->attachment;
    struct stock_offer offer;
    uint32_t entry = 0;

    int r = queue->writes ? check_size(queue, size) : fail_queue_read_only(queue);
    if (r == 0)
        r = attachment_make_writable(client, queue->arena.raw, &attachment);
    if (r == 0)
        r = ledger_find_loan_entry(client, &queue->ledger, &entry);
    if (r < 0)
        return r;

    struct stock_kind kind = stock_kind_for(attachment, size, BLOCK_UNIT_BYTES);
    r = stock_demand(client, &kind, size, &offer);
    if (is_shortage(r) && free_own_reserves(client))
        r = stock_demand(client, &kind, size, &offer);
    while (is_shortage(r) && drop_oldest(queue))
        r = stock_demand(client, &kind, size, &offer);
    if (r == 0)
        issue(queue, offer.stock, entry, offer.bytes, size, out);
    return is_shortage(r) ? -EAGAIN : r;
}

/* As hd_alloc(): the stock that last served this size, if it has an object ready. */
static inline bool loan_quickly(hd_queue *queue, size_t size, struct hd_message *out)
{
    struct thread *thread = thread_current(queue->client);
    struct stock *stock = thread && size <= SMALL_MAX_BYTES ? *stock_recent(thread, size) : NULL;
    const u32_vector *unused = &queue->ledger.unused_loans;
    void *bytes;

    if (UNLIKELY(!stock || unused->count == 0 || stock->kind.arena != queue->arena.raw ||
                 stock->next == stock->refill_at || !queue_is_live(queue) ||
                 !hd_find_bytes(queue->client, *stock->next, &bytes)))
        return false;
    issue(queue, stock, unused->items[unused->count - 1], bytes, size, out);

    /* A receiver has read that buffer last, and a send waits for the stores into it to finish. */
    if (stock->end - stock->next > PREFETCH_LOANS &&
        hd_find_bytes(queue->client, stock->next[PREFETCH_LOANS], &bytes))
        prefetch_for_writing(bytes);
    return true;
}

struct order {
    size_t size;
    struct hd_message *out;
    struct saved_error refusal; /* the daemon's last */
};

static int attempt_loan(hd_queue *queue, void *context)
{
    struct order *order = context;
    int r = loan_try(queue, order->size, order->out);

    if (r == -EAGAIN)
        error_save(&order->refusal);
    return r;
}

static int wait_for_room(hd_queue *queue, struct order *order, int timeout_ms)
{
    return bell_wait(queue, &(struct wait){WISH_PLACE, attempt_loan, order, timeout_ms,
                                           "the queue's arena is full", .needs_arena = true});
}

static bool has_other_ends(const hd_queue *queue)
{
    for (uint32_t number = 0; number < QUEUE_MAX_ENDS; number++)
        if (number != queue->number && LOAD_RELAXED(queue->header->ends[number]) != 0)
            return true;
    return false;
}

static __attribute__((noinline)) int loan_slowly(hd_queue *queue, size_t size,
                                                 const int *timeout_ms, struct hd_message *out)
{
    struct order order;

    order.size = size;
    order.out = out;
    *out = (struct hd_message){0};
    int r = end_check(queue);
    if (r < 0 || (r = attempt_loan(queue, &order)) != -EAGAIN)
        return r;
    if (timeout_ms)
        return wait_for_room(queue, &order, *timeout_ms);
    if (has_other_ends(queue))
        r = wait_for_room(queue, &order,
                          (int)min_u64(LOAD_RELAXED(queue->client->timeout_ms), INT_MAX));
    return r == -EAGAIN || r == -ETIMEDOUT ? error_restore(&order.refusal) : r;
}

int hd_queue_loan(hd_queue *queue, size_t size, struct hd_message *out)
{
    return loan_quickly(queue, size, out) ? 0 : loan_slowly(queue, size, NULL, out);
}

int hd_queue_loan_within(hd_queue *queue, size_t size, int timeout_ms, struct hd_message *out)
{
    return loan_quickly(queue, size, out) ? 0 : loan_slowly(queue, size, &timeout_ms, out);
}
