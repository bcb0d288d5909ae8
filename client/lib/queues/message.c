#include "client/lib/queues/message.h"

int message_find_holder_slowly(hd_queue *queue, struct hd_message *message, hd_queue **holder)
{
    const struct message_note *note = note_of(message);

    *holder = end_find(queue->client, note->end_serial, note->ledger_number);
    if (message->handle == HD_NULL)
        return FAIL(EINVAL, "the message is empty: it was sent or done already, or never loaned or "
                            "received");
    if (!*holder)
        return FAIL(EINVAL,
                    "message " HANDLE_FORMAT
                    " is not from an open end of this connection; one that "
                    "was closed, or opened before a fork, has no messages",
                    message->handle);
    if ((*holder)->arena.raw != queue->arena.raw)
        return FAIL(EINVAL,
                    "message " HANDLE_FORMAT " is from another arena (%u, not %u); copy it into a "
                    "loan from this queue",
                    message->handle, hd_arena_id((*holder)->arena), hd_arena_id(queue->arena));
    if (!message_is_held(*holder, message))
        return FAIL(EINVAL, "message " HANDLE_FORMAT " was sent or done already", message->handle);
    return 0;
}

static inline void finish(hd_queue *queue, struct ring_place *place, hd_handle handle, size_t size)
{
    ledger_list_done(&queue->ledger, handle);
    place_leave(queue, place);
    ledger_free_done(queue->client, &queue->ledger, handle, size);
}

/* The place may have been scribbled over, and an object of another arena must not be freed. */
void place_finish(hd_queue *queue, struct ring_place *place)
{
    hd_handle handle = LOAD_RELAXED(place->handle);
    struct found_object object;

    if (end_find_object(queue, handle, &object))
        finish(queue, place, handle, object.size);
    else
        place_leave(queue, place);
}

static void unpin(struct follower *follower, hd_handle *pin)
{
    holds_clear(pin, pin + 1);
    follower->unused_pins.items[follower->unused_pins.count++] = pin;
}

/* This works on a queue that has been freed too, whose memory stays while it has ends. */
int hd_queue_done(hd_queue *queue, struct hd_message *message)
{
    const struct message_note *note = note_of(message);
    hd_queue *holder;

    int r = message_find_holder(queue, message, &holder);
    if (r == 0 && note->hand != HAND_PIN)
        r = ledger_prepare_done(holder->client, &holder->ledger);
    if (r < 0)
        return r;

    if (note->hand == HAND_PLACE) {
        finish(holder, note_place(holder, note), message->handle, note->loaned_size);
    } else if (note->hand == HAND_PIN) {
        unpin(&holder->follower, note->pin);
    } else {
        ledger_list_done(&holder->ledger, message->handle);
        ledger_give_loan_entry(&holder->ledger, note->index);
        ledger_free_done(holder->client, &holder->ledger, message->handle, note->loaned_size);
    }
    *message = (struct hd_message){0};
    return 0;
}

static void give_back(hd_queue *queue, const struct ring *ring, struct ring_place *place)
{
    ring_give_back(ring, place, queue->number);
    ledger_count_places(&queue->ledger, -1);
    ring_arrivals(queue);
}

int hd_queue_give_back(hd_queue *queue, struct hd_message *message)
{
    const struct message_note *note = note_of(message);
    hd_queue *holder;

    int r = message_find_holder(queue, message, &holder);
    if (r < 0)
        return r;
    if (note->hand != HAND_PLACE)
        return FAIL(EINVAL,
                    "message " HANDLE_FORMAT " was not received from a work queue, so it cannot be "
                    "given back; end it with hd_queue_done()",
                    message->handle);
    if (!queue_is_live(holder))
        return fail_queue_freed(holder);
    give_back(holder, &holder->rings[note->ring], note_place(holder, note));
    *message = (struct hd_message){0};
    return 0;
}

void messages_give_all_back(hd_queue *queue)
{
    const uint32_t *held = &queue->ledger.shared->header.held_places;

    for (const struct ring *ring = queue->rings; ring < queue->rings + queue->ring_count; ring++)
        for (uint32_t i = 0; i<ring->capacity && * held> 0; i++)
            if (state_is_held_as(LOAD_ACQUIRE(ring->places[i].state), PLACE_TAKEN, queue->number))
                give_back(queue, ring, &ring->places[i]);
}
