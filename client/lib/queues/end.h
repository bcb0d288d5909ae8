/* An end: one thread's use of a queue. shm/queue/ has the layout and the lock-free steps. */
#pragma once

#include "client/lib/holding/holds.h"
#include "client/lib/queues/bell.h"
#include "client/lib/queues/ledger.h"

#include <handled/queue.h>

/* A receiver's progress through a broadcast, and the pins of the messages in its hands. */
struct follower {
    uint64_t turn;
    uint64_t last_number;
    struct pin_set pins;
    VECTOR(hd_handle *) unused_pins;
    size_t pin_count;
};

struct hd_queue {
    hd_client *client;
    hd_handle handle;

    /* Unique in the process, so that a message can name its end. 0: the end was opened before a
     * fork, and all that follows is empty. */
    uint64_t serial;

    const uint64_t *word; /* the queue's slot */
    uint64_t live_word;
    struct attachment *attachment;
    struct queue_header *header;
    hd_arena arena;
    uint32_t number; /* among the queue's ends */
    uint32_t flags;
    bool writes;

    uint32_t ring_count;
    struct ring rings[QUEUE_MAX_RINGS];
    const struct ring_place *last_busy_place; /* that kept the queue from being drained */
    uint64_t reminded_at;                     /* see remind_senders() */

    struct end_ledger ledger;
    struct end_bell bell;
    struct follower follower;
    struct list link;
};

void queues_init(hd_client *client);

/* With the client's lock, at the end of the session. */
void queues_forget(hd_client *client);

/* hd_queue_close() of all that are left. */
void queues_close_all(hd_client *client);

/* Asks the daemon for the end again: in a forked child, or for its descriptor, or to poll. */
int end_open(hd_queue *queue);

/* The end of this client that has the serial number and the ledger, or NULL. */
hd_queue *end_find(const hd_client *client, uint64_t serial, uint32_t ledger_number);

/* Sequentially consistent: the daemon revokes the word and then looks at the places, while an end
 * changes a place and then looks at the word. */
static inline bool queue_is_live(const hd_queue *queue)
{
    return __atomic_load_n(queue->word, __ATOMIC_SEQ_CST) == queue->live_word;
}

static inline bool queue_is_ended(const hd_queue *queue)
{
    return __atomic_load_n(&queue->header->is_ended, __ATOMIC_SEQ_CST) != 0;
}

int fail_queue_freed(const hd_queue *queue);
int fail_queue_scribbled(const hd_queue *queue);
int fail_queue_read_only(const hd_queue *queue);

/* What every call on an end begins with. */
static inline int end_check(hd_queue *queue)
{
    int r = UNLIKELY(queue->serial == 0) ? end_open(queue) : 0;
    return r < 0 || LIKELY(queue_is_live(queue)) ? r : fail_queue_freed(queue);
}

/* An object of the queue's arena that may be a message, as it is found through a handle from shared
 * memory. */
struct found_object {
    void *data;
    uint64_t size; /* of its block */
};

static inline bool end_find_object(const hd_queue *queue, hd_handle handle,
                                   struct found_object *out)
{
    uint64_t entry = directory_entry(directory_of(queue->client), handle_id(handle));
    struct place place = {queue->attachment,
                          entry_segment_number(entry) * SEGMENT_SLOTS + handle_slot(handle)};

    if (entry_arena_id(entry) != hd_arena_id(queue->arena) ||
        place.index >= attachment_slot_count(place.attachment))
        return false;

    uint64_t word = place_word(place);
    if (!word_matches(word, handle) || !word_has_bytes(word))
        return false;

    uint64_t meta = LOAD_ACQUIRE(place.attachment->metas[place.index]);
    *out = (struct found_object){place_bytes(place, word), meta_size(meta)};
    return !(meta & META_QUEUE) && place_word(place) == word;
}

int end_find_new_rings_slowly(hd_queue *queue);

/* Takes note of the rings that senders have added to an unbounded queue. */
static inline int end_find_new_rings(hd_queue *queue)
{
    bool has_more =
        (queue->flags & QUEUE_UNBOUNDED) && queue->ring_count < QUEUE_MAX_RINGS &&
        __atomic_load_n(&queue->header->rings[queue->ring_count], __ATOMIC_SEQ_CST) != 0;

    return UNLIKELY(has_more) ? end_find_new_rings_slowly(queue) : 0;
}
