/* Sending. At each step the message is in the loans of a ledger or in a place, and never free to be
 * claimed from both, so that the daemon can tell where it belongs if this process dies. */
#include "client/lib/allocating/stock.h"
#include "client/lib/queues/loan.h"
#include "client/lib/queues/message.h"
#include "shm/size_class.h"

struct sending {
    struct hd_message *message;
    hd_queue *holder;
};

static int fail_ended(const hd_queue *queue)
{
    return FAIL(EPIPE,
                "the end of queue " HANDLE_FORMAT " was marked, so it takes no more messages",
                queue->handle);
}

/* The new ring is a loan until the queue lists it; the daemon frees no loan that the queue lists.
 */
static int add_ring(hd_queue *queue)
{
    uint64_t bytes = ring_bytes(queue_ring_capacity(queue->rings[0].capacity, queue->ring_count));
    uint64_t none = HD_NULL;
    struct hd_message ring;

    if (!(queue->flags & QUEUE_UNBOUNDED) || queue->ring_count == QUEUE_MAX_RINGS)
        return -EAGAIN;

    /* Only large objects are aligned to a page. */
    int r = loan_try(queue, max_u64(bytes, SMALL_MAX_BYTES + 1), &ring);
    if (r < 0)
        return r == -ERANGE ? -EAGAIN : r;
    memset(ring.data, 0, bytes);
    if (!__atomic_compare_exchange_n(&queue->header->rings[queue->ring_count], &none, ring.handle,
                                     false, __ATOMIC_SEQ_CST, __ATOMIC_RELAXED))
        return hd_queue_done(queue, &ring);
    ledger_give_loan_entry(&queue->ledger, note_of(&ring)->index);
    bell_ring(queue, &queue->header->departures, 0);
    return 0;
}

/* Takes the oldest message of a broadcast out of the place that has just been reserved. */
static hd_handle overwrite(hd_queue *queue, const struct ring_spot *spot, uint64_t *size)
{
    hd_handle old = LOAD_RELAXED(spot->place->handle);
    struct found_object object;

    STORE_RELEASE(spot->place->number, ring_number_before(queue->rings, spot->turn) + 1);
    if (old == HD_NULL || !end_find_object(queue, old, &object))
        return HD_NULL;
    ledger_list_done(&queue->ledger, old);
    *size = object.size;
    return old;
}

static inline bool commit_loan(const struct sending *sending, const struct ring *ring,
                               const struct ring_spot *spot)
{
    struct end_ledger *ledger = &sending->holder->ledger;
    uint32_t entry = note_of(sending->message)->index;

    STORE_RELEASE(ledger->shared->loans[entry], HD_NULL);
    if (UNLIKELY(!ring_commit(ring, spot))) {
        STORE_RELEASE(ledger->shared->loans[entry], sending->message->handle);
        return false;
    }
    ledger_give_loan_entry(ledger, entry);
    return true;
}

/* While its old place is LEAVING, the message has arrived unless the new one is still FORWARDING.
 */
static bool commit_received(const hd_queue *queue, const struct sending *sending,
                            const struct ring *ring, const struct ring_spot *spot)
{
    struct ring_place *old = note_place(sending->holder, note_of(sending->message));

    STORE_RELEASE(sending->holder->ledger.shared->header.forwarding_to, queue->ledger.number);
    place_change(old, PLACE_TAKEN, PLACE_LEAVING);
    if (UNLIKELY(!ring_commit(ring, spot))) {
        place_change(old, PLACE_LEAVING, PLACE_TAKEN);
        return false;
    }
    return true;
}

/* False: another sender has passed the place, so the message needs a new one. */
static inline bool fill_place(hd_queue *queue, const struct sending *sending,
                              const struct ring *ring, const struct ring_spot *spot)
{
    struct hd_message *message = sending->message;
    bool is_loan = note_of(message)->hand == HAND_LOAN;
    hd_handle overwritten = HD_NULL;
    uint64_t overwritten_size = 0;

    if (queue->flags & QUEUE_BROADCAST)
        overwritten = overwrite(queue, spot, &overwritten_size);
    else
        STORE_RELAXED(spot->place->number, 0);
    STORE_RELEASE(spot->place->size, message->size);
    STORE_RELEASE(spot->place->handle, message->handle);

    bool is_sent =
        is_loan ? commit_loan(sending, ring, spot) : commit_received(queue, sending, ring, spot);
    if (LIKELY(is_sent)) {
        ledger_count_places(&queue->ledger, -1);
        count_one(&queue->ledger.shared->header.counts.sent);
        if (!is_loan)
            place_leave(sending->holder, note_place(sending->holder, note_of(message)));
        ring_arrivals(queue);
    } else {
        place_leave(queue, spot->place);
    }
    if (overwritten != HD_NULL)
        ledger_free_done(queue->client, &queue->ledger, overwritten, overwritten_size);
    return is_sent;
}

static ALWAYS_INLINE int try_send(hd_queue *queue, const struct sending *sending)
{
    bool is_broadcast = queue->flags & QUEUE_BROADCAST;
    enum place_kind kind =
        note_of(sending->message)->hand == HAND_LOAN ? PLACE_FILLING : PLACE_FORWARDING;

    for (;;) {
        struct ring_spot spot;
        int r = is_broadcast ? ledger_prepare_done(queue->client, &queue->ledger)
                             : end_find_new_rings(queue);
        if (UNLIKELY(r < 0 || queue_is_ended(queue)))
            return r < 0 ? r : fail_ended(queue);

        const struct ring *ring = &queue->rings[queue->ring_count - 1];
        ledger_count_places(&queue->ledger, 1);
        enum ring_result result =
            ring_reserve(ring, state_holder(kind, queue->number), is_broadcast, &spot);
        if (UNLIKELY(result != RING_FOUND)) {
            ledger_count_places(&queue->ledger, -1);
            r = result == RING_SCRIBBLED ? fail_queue_scribbled(queue) : add_ring(queue);
            if (r < 0)
                return r;
        } else if (UNLIKELY(!is_broadcast && queue_is_ended(queue))) {
            /* Receivers may have seen the end before the place was reserved. */
            place_leave(queue, spot.place);
        } else if (LIKELY(fill_place(queue, sending, ring, &spot))) {
            return 0;
        }
    }
}

static int attempt_send(hd_queue *queue, void *sending)
{
    return try_send(queue, sending);
}

static int check_sendable(const hd_queue *queue, struct hd_message *message)
{
    const struct message_note *note = note_of(message);

    if (UNLIKELY(!queue->writes))
        return fail_queue_read_only(queue);
    if (UNLIKELY(note->hand == HAND_PIN ||
                 (note->hand == HAND_PLACE && (queue->flags & QUEUE_BROADCAST))))
        return FAIL(EINVAL,
                    "message " HANDLE_FORMAT " was received, and can be sent on only from a work "
                    "queue to a work queue; copy it into a loan",
                    message->handle);
    if (UNLIKELY(message->size > note->loaned_size))
        return FAIL(ERANGE, "the message's size is %zu, but it has only %" PRIu64 " bytes",
                    message->size, note->loaned_size);
    return 0;
}

int hd_queue_send(hd_queue *queue, struct hd_message *message, int timeout_ms)
{
    struct sending sending = {message, queue};

    int r = end_check(queue);
    if (r == 0)
        r = message_find_holder(queue, message, &sending.holder);
    if (r == 0)
        r = check_sendable(queue, message);
    if (r == 0 && (r = try_send(queue, &sending)) == -EAGAIN)
        r = bell_wait(queue, &(struct wait){WISH_PLACE, attempt_send, &sending, timeout_ms,
                                            "the queue is full", .needs_arena = false});
    if (r != 0)
        return r;
    if (UNLIKELY(note_of(message)->loaned_size > SMALL_MAX_BYTES))
        stocks_work_ahead(queue->client);
    *message = (struct hd_message){0};
    return 0;
}

int hd_queue_mark_end(hd_queue *queue)
{
    int r = end_check(queue);
    if (r < 0 || !queue->writes)
        return r < 0 ? r : fail_queue_read_only(queue);

    __atomic_store_n(&queue->header->is_ended, 1, __ATOMIC_SEQ_CST);
    ring_arrivals(queue);
    bell_ring(queue, &queue->header->departures, 0);
    return 0;
}

static bool may_send(hd_queue *queue)
{
    return !queue_is_live(queue) || queue_is_ended(queue) || queue->flags != 0 ||
           ring_may_have_room(queue->rings);
}

int hd_queue_send_fd(hd_queue *queue)
{
    int r = end_check(queue);
    if (r < 0 || !queue->writes)
        return r < 0 ? r : fail_queue_read_only(queue);
    return bell_poll_fd(queue, WISH_PLACE, may_send);
}
