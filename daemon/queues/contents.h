/* Reading and writing what is in a queue. Its clients can change or truncate it at any time, so the
 * daemon never maps it, and trusts nothing that it reads.
 *
 * Functions that return a bool give false if the arena's file cannot be opened just now, for want
 * of a descriptor. The caller then does the same step again later. What lies past the end of a
 * truncated file reads as zeroes. */
#pragma once

#include "daemon/queues/queues.h"

/* The part of `struct queue_header` before its list of ends. */
#define QUEUE_FIXED_BYTES offsetof(struct queue_header, ends)

/* For a field of the header: its offset in the arena's data. */
#define QUEUE_FIELD(queue, field) ((queue)->offset + offsetof(struct queue_header, field))

bool contents_read(struct core *core, struct arena *arena, uint64_t offset, void *out,
                   size_t bytes);
bool contents_write(struct core *core, struct arena *arena, uint64_t offset, const void *from,
                    size_t bytes);

/* Whether the handle could be a message: a live object of this arena, and no queue. */
bool message_find(const struct core *core, const struct queue *queue, uint64_t handle,
                  uint32_t *index);

/* Frees the message. Does nothing if message_find() does not accept the handle. */
void message_free(struct core *core, const struct queue *queue, uint64_t handle);

/* Drops those that have been freed from the queue's list of set-aside messages. */
void queue_prune_set_aside(const struct core *core, struct queue *queue);

struct ring_extent {
    uint64_t handle; /* 0 for the first ring, which is in the queue itself */
    uint64_t offset;
    uint32_t capacity;
};

struct queue_rings {
    uint32_t count;
    struct ring_extent at[QUEUE_MAX_RINGS];
};

bool queue_read_rings(struct core *core, const struct queue *queue, struct queue_rings *out);
bool rings_include(const struct queue_rings *rings, uint64_t handle);

static inline uint64_t place_offset(const struct ring_extent *ring, uint32_t index)
{
    return ring->offset + ring_places_offset(ring->capacity) +
           (uint64_t)index * sizeof(struct ring_place);
}

#define PLACES_PER_READ (SLICE_ITEMS / 4)

struct place_run {
    struct ring_extent ring;
    uint32_t first, count; /* none: the walk is over */
    struct ring_place places[PLACES_PER_READ];
};

/* Reads the next places, and moves the cursor past them. */
bool queue_read_places(struct core *core, const struct queue *queue, struct place_cursor *cursor,
                       struct place_run *out);

/* A read can be torn by a client's store, so the daemon acts only on what it has read twice. This
 * reads the run again, and makes every place whose holder or message differs look empty. */
bool place_run_confirm(struct core *core, const struct queue *queue, struct place_run *run);

/* Wakes every end that waits, for a message or for room. */
bool queue_wake_all(struct core *core, struct queue *queue);

int queue_open_pipe(struct core *core, struct queue *queue);
