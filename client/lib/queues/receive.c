/* Receiving: taking a message from a work queue, or following a broadcast. */
#include "client/lib/queues/message.h"

static int fail_drained(const hd_queue *queue)
{
    return FAIL(EPIPE, "queue " HANDLE_FORMAT " has ended: its end was marked, and it is drained",
                queue->handle);
}

/* Finds the message of the earliest ring that has one. The later rings are looked at first: whoever
 * sees a sender's message in one of them then also sees its earlier messages in those before. */
static inline enum ring_result peek(hd_queue *queue, struct ring **ring, struct ring_spot *spot)
{
    enum ring_result found = RING_NOTHING;

    for (uint32_t i = queue->ring_count; i-- > 0;) {
        enum ring_result result = ring_peek(&queue->rings[i], spot);
        if (result != RING_NOTHING) {
            found = result;
            *ring = &queue->rings[i];
        }
    }
    return found;
}

static bool is_busy(const struct ring_place *place)
{
    return state_kind(__atomic_load_n(&place->state, __ATOMIC_SEQ_CST)) != PLACE_EMPTY;
}

/* A message in other hands may come again, and must then find a receiver. One that has a message
 * itself is not leaving yet, and two of those would wait for each other. */
static bool is_drained(hd_queue *queue)
{
    if (queue->ledger.shared->header.held_places > 0)
        return true;
    if (is_busy(queue->last_busy_place))
        return false;
    for (const struct ring *ring = queue->rings; ring < queue->rings + queue->ring_count; ring++) {
        for (uint32_t i = 0; i < ring->capacity; i++) {
            if (is_busy(&ring->places[i])) {
                queue->last_busy_place = &ring->places[i];
                return false;
            }
        }
    }
    return true;
}

/* Taking a message can show a sender the way to a free place, unless the next message is in it. */
static inline void tell_senders(hd_queue *queue, const struct ring *ring, uint64_t turn)
{
    struct bell *bell = &queue->header->departures;
    uint32_t armed = __atomic_load_n(&bell->armed, __ATOMIC_SEQ_CST);
    uint32_t next = turn_index(turn_after(turn, ring->capacity));

    if (UNLIKELY(armed & BELL_WAITERS) &&
        !state_is_next_in_line(LOAD_ACQUIRE(ring->places[next].state)))
        bell_wake(queue, bell, armed, armed);
}

/* The receiver that took the last message may have been stopped before tell_senders(). So one that
 * finds nothing rings too, but only once for each turn, lest a full queue keep its ends awake. */
static inline void remind_senders(hd_queue *queue)
{
    uint64_t turn = queue->rings[queue->ring_count - 1].empty_at;

    if (turn != queue->reminded_at) {
        queue->reminded_at = turn;
        bell_ring(queue, &queue->header->departures, 0);
    }
}

static inline void hand_over(hd_queue *queue, const struct ring *ring, const struct ring_spot *spot,
                             struct hd_message *message)
{
    struct queue_counts *counts = &queue->ledger.shared->header.counts;
    uint32_t deaths = LOAD_RELAXED(spot->place->deaths);

    if (UNLIKELY(deaths != LOAD_RELAXED(spot->place->deaths_when_taken))) {
        STORE_RELAXED(spot->place->deaths_when_taken, deaths);
        count_one(&counts->repeats);
    }
    count_one(&counts->received);
    message->deliveries = deaths + 1;
    *note_of(message) = note_for(queue, HAND_PLACE, turn_index(spot->turn));
    note_of(message)->ring = (uint8_t)(ring - queue->rings);
    note_of(message)->loaned_size = message->size;
    tell_senders(queue, ring, spot->turn);
}

/* A message that somebody has freed by its handle is passed over. */
static ALWAYS_INLINE int try_take(hd_queue *queue, struct hd_message *out)
{
    for (;;) {
        bool is_ended = queue_is_ended(queue);
        struct found_object object = {0};
        struct ring_spot spot;
        struct ring *ring = NULL;

        int r = end_find_new_rings(queue);
        if (UNLIKELY(r < 0))
            return r;
        enum ring_result result = peek(queue, &ring, &spot);
        if (result == RING_NOTHING) {
            remind_senders(queue);
            return UNLIKELY(is_ended) && is_drained(queue) ? fail_drained(queue) : -EAGAIN;
        }
        if (UNLIKELY(result == RING_SCRIBBLED))
            return fail_queue_scribbled(queue);

        /* The bytes are on their way to this core while the place is being taken. */
        hd_handle handle = LOAD_RELAXED(spot.place->handle);
        bool is_live = end_find_object(queue, handle, &object);
        __builtin_prefetch(object.data);

        ledger_count_places(&queue->ledger, 1);
        if (UNLIKELY(!ring_take(ring, &spot, queue->number))) {
            ledger_count_places(&queue->ledger, -1);
        } else if (UNLIKELY(!queue_is_live(queue))) {
            return fail_queue_freed(queue); /* the daemon frees the message when the end closes */
        } else if (UNLIKELY(!is_live)) {
            place_leave(queue, spot.place);
        } else {
            *out =
                (struct hd_message){.handle = handle,
                                    .data = object.data,
                                    .size = min_u64(LOAD_RELAXED(spot.place->size), object.size)};
            hand_over(queue, ring, &spot, out);
            return 0;
        }
    }
}

/* Under the lock, so that fork() finds the vector whole. Unpinning then needs no memory. */
static int add_pin(hd_queue *queue)
{
    HOLD_LOCK(queue->client);
    struct follower *follower = &queue->follower;
    hd_handle *pin;

    if (!VECTOR_RESERVE(&follower->unused_pins, follower->pin_count + 1))
        return fail_no_memory();
    int r = pin_set_take_slot(holds_of(queue->client), &follower->pins, &pin);
    if (r == 0) {
        follower->unused_pins.items[follower->unused_pins.count++] = pin;
        follower->pin_count++;
    }
    return r;
}

/* Copies the place. False if a sender has begun to overwrite it. The acquires pair with the
 * releases in the sender's fill_place(), and keep these loads before that of the state. */
static bool read_place(const struct ring_spot *spot, struct ring_place *copy)
{
    copy->handle = LOAD_ACQUIRE(spot->place->handle);
    copy->size = LOAD_ACQUIRE(spot->place->size);
    copy->number = LOAD_ACQUIRE(spot->place->number);
    return LOAD_RELAXED(spot->place->state) == spot->state;
}

static bool pin_message(hd_queue *queue, const struct ring_place *place, struct hd_message *out)
{
    struct follower *follower = &queue->follower;
    hd_handle *pin = follower->unused_pins.items[follower->unused_pins.count - 1];
    struct found_object object;

    STORE_RELAXED(*pin, place->handle);
    holds_fence(holds_of(queue->client));
    if (!end_find_object(queue, place->handle, &object)) {
        STORE_RELAXED(*pin, HD_NULL);
        return false;
    }
    *out = (struct hd_message){
        .handle = place->handle,
        .data = object.data,
        .size = min_u64(place->size, object.size),
        .deliveries = 1,
        .missed = place->number - min_u64(place->number, follower->last_number + 1),
    };
    *note_of(out) = note_for(queue, HAND_PIN, 0);
    note_of(out)->pin = pin;
    follower->unused_pins.count--;
    follower->last_number = place->number;
    count_one(&queue->ledger.shared->header.counts.received);
    return true;
}

static int try_follow(hd_queue *queue, struct hd_message *out)
{
    struct follower *follower = &queue->follower;
    const struct ring *ring = queue->rings;
    int r = follower->unused_pins.count == 0 ? add_pin(queue) : 0;

    /* A sound ring has no more stale messages than places, and after that it is the caller's turn.
     */
    for (uint64_t tries = 0; r == 0 && tries <= 2 * (uint64_t)ring->capacity; tries++) {
        bool is_ended = queue_is_ended(queue);
        struct ring_place place;
        struct ring_spot spot;

        enum ring_result result = ring_follow(ring, &follower->turn, &spot);
        if (result == RING_NOTHING)
            return is_ended ? fail_drained(queue) : -EAGAIN;
        if (result == RING_SCRIBBLED)
            return fail_queue_scribbled(queue);
        if (!read_place(&spot, &place)) {
            tries = 0;
            continue;
        }
        follower->turn = turn_after(follower->turn, ring->capacity);
        if (pin_message(queue, &place, out))
            return 0;
    }
    return r < 0 ? r : -EAGAIN;
}

static int attempt_receive(hd_queue *queue, void *out)
{
    return queue->flags & QUEUE_BROADCAST ? try_follow(queue, out) : try_take(queue, out);
}

int hd_queue_receive(hd_queue *queue, int timeout_ms, struct hd_message *out)
{
    int r = end_check(queue);

    if (r == 0 && (r = attempt_receive(queue, out)) == -EAGAIN) {
        if (UNLIKELY(queue->ledger.are_frees_due))
            ledger_send_frees(queue->client, &queue->ledger);
        r = bell_wait(queue, &(struct wait){WISH_MESSAGE, attempt_receive, out, timeout_ms,
                                            "the queue is empty", .needs_arena = false});
    }
    if (r < 0)
        *out = (struct hd_message){0};
    return r;
}

int hd_queue_depth(hd_queue *queue, uint64_t *out)
{
    const struct ring *first = queue->rings;

    *out = 0;
    int r = end_check(queue);
    if (r < 0 || (r = end_find_new_rings(queue)) < 0)
        return r;
    if (queue->flags & QUEUE_BROADCAST)
        *out = turns_between(queue->follower.turn, ring_find_tail(first), first->capacity);
    else
        for (uint32_t i = 0; i < queue->ring_count; i++)
            *out += ring_depth(&queue->rings[i]);
    return 0;
}

static bool may_receive(hd_queue *queue)
{
    uint64_t depth;

    return !queue_is_live(queue) || queue_is_ended(queue) || hd_queue_depth(queue, &depth) < 0 ||
           depth > 0;
}

int hd_queue_fd(hd_queue *queue)
{
    int r = end_check(queue);
    return r < 0 ? r : bell_poll_fd(queue, WISH_MESSAGE, may_receive);
}
