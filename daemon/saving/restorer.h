/* What the parts of a restore share. They fill in only shared memory: the core that they work on is
 * closed afterwards, and recovery derives the rest. */
#pragma once

#include "daemon/arenas/slots.h"
#include "proto/saved/reader.h"
#include "shm/queue/layout.h"

/* A slab that is being filled in private memory, to be written in one piece. */
struct slab_draft {
    uint32_t page; /* 0: none */
    uint32_t used_bytes;
    uint8_t bytes[CHUNK_BYTES];
};

/* The queue that is getting its messages. */
struct queue_draft {
    struct saved_queue saved;
    uint32_t number;
    uint64_t offset;
    uint32_t ring, ring_capacity;
    uint64_t ring_offset;
    uint32_t ring_filled, filled;
};

struct restorer {
    struct core *core;
    struct part_reader *parts;
    struct arena *arena;

    /* Where the next bytes of the payload go: to memory, or with NULL, into the arena's data. */
    uint8_t *destination;
    uint64_t data_offset;

    struct slab_draft *slabs[SIZE_CLASSES];
    struct queue_draft queue;
    uint32_t free_slot_cursor;
};

/* Takes a result of the core. False if that or anything before it has failed. */
bool restorer_check(struct restorer *restorer, int result);

static inline bool restorer_require(struct restorer *restorer, bool is_possible, const char *what)
{
    return LIKELY(is_possible) || parts_refuse_impossible(restorer->parts, what) == 0;
}

/* restore_objects.c */
void restore_object(struct restorer *restorer, const struct saved_slot *slot);
void restore_flush_slabs(struct restorer *restorer);

/* Takes and backs zeroed pages of a byte arena. Returns their offset, or 0 after a failure. */
uint64_t restore_take_pages(struct restorer *restorer, uint64_t bytes);
void restore_write(struct restorer *restorer, uint64_t offset, const void *from, size_t bytes);
void restore_large_payload(struct restorer *restorer, const uint8_t *bytes, size_t count);

/* restore_queues.c, as functions of the visitor */
void restore_queue(void *context, const struct saved_queue *saved);
void restore_message(void *context, const struct saved_message *message);

/* restore_values.c. The second comes once all of the arena's values are there. */
void restore_value(struct restorer *restorer, const struct saved_slot *slot);
void restore_finish_values(struct restorer *restorer);
