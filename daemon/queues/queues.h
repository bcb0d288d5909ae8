/* Queues: this layer's state. Messages pass between clients without the daemon, which only makes
 * queues, keeps the list of their ends, and puts right what a dead client leaves. See shm/queue/.
 */
#pragma once

#include "daemon/bytes/bytes.h"
#include "shm/queue/layout.h"

/* A position in a walk over all the places of a queue. All zero is the start. */
struct place_cursor {
    uint32_t ring, index;
};

struct queue {
    uint64_t handle;
    struct arena *arena;
    uint32_t index;  /* of its slot */
    uint32_t number; /* in its arena; the tags of its set-aside messages have it */
    uint64_t number_key;
    uint64_t serial; /* in this daemon, for paging through the list */
    uint64_t offset; /* in the arena's data */
    uint32_t capacity, flags, max_deliveries;
    struct file pipe;
    struct list link;

    struct map ends; /* by number */
    uint32_t read_only_ends, read_only_pollers;
    u64_vector set_aside; /* some may have been freed since */

    /* A freed queue's slot keeps META_QUEUE, and so its block, until its ends have closed. */
    bool is_freed;
    bool is_last_sweep;
    struct place_cursor swept;
    struct list sweep_link;
};

struct end {
    struct queue *queue;
    uint32_t number;
    struct session *session; /* NULL: the queue lists it, but no client's ledger agrees */
    uint32_t ledger_number;
    bool writes, polls;

    /* See ledgers.h. */
    struct list review_link;
    uint64_t review_ns, review_number; /* the second is 0 unless the review is due */
    uint64_t finished_seen;
    uint32_t done_cursor;

    /* See rescue.h. The ledger is as it was when the rescue began. */
    bool is_closing;
    struct ledger_header ledger;
};

struct session_queues {
    struct map ends; /* by the number of the ledger */
};

struct core_queues {
    struct list all;
    struct map by_handle, by_number;
    uint64_t last_serial;

    struct list sweeps, rescues;
    struct list watched_ends, due_ends;
    uint64_t last_review_number;
};

/* Whether the slot is of a live queue, or of a freed one that is not swept yet. */
static inline bool slot_is_queue(const struct arena *arena, uint32_t index)
{
    uint64_t word = arena->words[index];
    return !word_is_free(word) && !word_is_foreign(word) && (arena->metas[index] & META_QUEUE);
}

/* For recovery as well as creation. The slot has META_QUEUE. */
struct queue *queue_new(struct core *core, struct arena *arena, uint32_t index, uint64_t handle,
                        const struct queue_header *header);
void queue_free(struct core *core, struct queue *queue);

struct queue *queue_by_number(const struct core *core, const struct arena *arena, uint32_t number);

/* The live queue with this handle, or an error that says what the handle is instead. */
int queue_find(struct core *core, const struct arena *arena, uint64_t handle, struct queue **out);

/* These give NULL if there is none. A map has no key 0, so both count from 1. */
static inline struct end *queue_end(const struct queue *queue, uint32_t number)
{
    return map_get(&queue->ends, (uint64_t)number + 1);
}

static inline struct end *session_end_at(const struct session *session, uint64_t ledger_number)
{
    return ledger_number < SESSION_MAX_ENDS ? map_get(&session->queues->ends, ledger_number + 1)
                                            : NULL;
}

/* `bits` are END_WRITES and END_POLLS. */
struct end *end_new(struct queue *queue, uint32_t number, struct session *session,
                    uint32_t ledger_number, uint32_t bits);
void end_free(struct end *end);
