/* A message in an end's hands: how `struct hd_message` leads back to it, and how it leaves them. */
#pragma once

#include "client/lib/queues/end.h"

enum hand {
    HAND_LOAN = 1, /* it is in an entry of the ledger's loans */
    HAND_PLACE,    /* it is in a place of a work queue */
    HAND_PIN,      /* it is of a broadcast, and pinned */
};

/* The private part of a `struct hd_message`. */
struct __attribute__((may_alias)) message_note {
    uint64_t end_serial;
    uint16_t ledger_number;
    uint8_t hand;
    uint8_t ring;
    uint32_t index; /* of the entry or the place */
    union {
        uint64_t loaned_size;
        hd_handle *pin;
    };
};
_Static_assert(sizeof(struct message_note) == sizeof(((struct hd_message *)0)->reserved),
               "it fills the private fields");

static inline struct message_note *note_of(struct hd_message *message)
{
    return (struct message_note *)message->reserved;
}

static inline struct message_note note_for(const hd_queue *queue, enum hand hand, uint32_t index)
{
    return (struct message_note){
        queue->serial, (uint16_t)queue->ledger.number, (uint8_t)hand, 0, index, {0}};
}

static inline struct ring_place *note_place(const hd_queue *holder, const struct message_note *note)
{
    return &holder->rings[note->ring].places[note->index];
}

/* Whether the end really has the message. A copy of one that was sent or done fails this. */
static inline bool message_is_held(const hd_queue *holder, struct hd_message *message)
{
    const struct message_note *note = note_of(message);

    if (message->handle == HD_NULL)
        return false;
    if (note->hand == HAND_LOAN)
        return note->index < holder->ledger.shared->header.loan_count &&
               holder->ledger.shared->loans[note->index] == message->handle;
    if (note->hand == HAND_PIN)
        return LOAD_RELAXED(*note->pin) == message->handle;
    return note->ring < holder->ring_count && note->index < holder->rings[note->ring].capacity &&
           state_is_held_as(LOAD_RELAXED(note_place(holder, note)->state), PLACE_TAKEN,
                            holder->number) &&
           LOAD_RELAXED(note_place(holder, note)->handle) == message->handle;
}

int message_find_holder_slowly(hd_queue *queue, struct hd_message *message, hd_queue **holder);

/* The end that has the message, which may be another of this connection in the same arena. */
static inline int message_find_holder(hd_queue *queue, struct hd_message *message,
                                      hd_queue **holder)
{
    *holder = queue;
    if (LIKELY(note_of(message)->end_serial == queue->serial && queue->serial != 0 &&
               message_is_held(queue, message)))
        return 0;
    return message_find_holder_slowly(queue, message, holder);
}

static inline void ring_arrivals(hd_queue *queue)
{
    bell_ring(queue, &queue->header->arrivals,
              __atomic_load_n(&queue->header->always_armed, __ATOMIC_SEQ_CST));
}

/* Empties a place that the end holds. After the end mark, receivers wait for the last of these. */
static inline void place_leave(hd_queue *queue, struct ring_place *place)
{
    place_empty(place);
    ledger_count_places(&queue->ledger, -1);
    bell_ring(queue, &queue->header->departures, 0);
    if (UNLIKELY(queue_is_ended(queue)))
        ring_arrivals(queue);
}

/* Frees the message in a place that the end holds, and leaves it. The ledger has room. */
void place_finish(hd_queue *queue, struct ring_place *place);

void messages_give_all_back(hd_queue *queue);
