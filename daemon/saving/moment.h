/* A moment: what a save needs to write the instance as it was, on another thread, while the daemon
 * goes on serving.
 *
 * The tables, names and queues are copied in one step, between two requests. The data is not:
 *
 *   - An object that is freed afterwards is held, as if it were pinned.
 *   - A value arena is held as if by a guard, so that no cell that dies or moves is reused.
 *   - Containers change in place, so a page of values is copied before the first store into it.
 *
 * All of that ends for each arena as soon as it has been written. */
#pragma once

#include "daemon/arenas/arena.h"
#include "daemon/store/save_hooks.h"
#include "shm/queue/layout.h"

#include <pthread.h>

struct name_copy {
    uint32_t index, uid;
    uint32_t text_start, text_length; /* in the arena's `name_texts` */
};

struct queue_copy {
    struct queue *live; /* only while the moment is being taken */
    uint32_t index;
    bool is_ended;
    uint32_t capacity, flags, max_deliveries;
    uint64_t all_places; /* in all its rings */
    struct queue_counts counts;
    uint32_t first_laps[QUEUE_MAX_RINGS]; /* from which each ring's order is counted */
    u32_vector own_slots;                 /* its later rings */
    u32_vector set_aside;
    size_t message_count;
};

#define NO_QUEUE UINT32_MAX

/* Where a message was last seen; see census.h. */
struct sighting {
    uint64_t order, size;
    uint32_t index;
    uint32_t queue; /* in the arena's `queues`, or NO_QUEUE: it is a loan, or is done */
    uint32_t deaths;
    uint16_t pass;
    bool is_done;
};

struct lane_copy {
    uint32_t cursor;
    bool is_owned, is_unread;
};

struct arena_copy {
    struct table_identity identity;
    uint32_t uid, gid, mode;
    bool for_document, was_used;
    uint32_t slot_count, segment_count, type_count, lane_count;
    uint16_t *segments;
    struct type_record *types;
    uint64_t *words;
    uint64_t *left_out; /* a bit for each live slot that is not saved */
    VECTOR(struct name_copy) names;
    byte_vector name_texts;
    struct file data_file; /* stays open for as long as anything in it is held */

    /* Of a byte arena */
    uint64_t *metas;
    uint32_t *tags;
    struct lane_copy *lanes;
    VECTOR(struct queue_copy) queues; /* in the order of their slots */
    VECTOR(struct sighting) sightings;
    uint32_t *sighting_numbers; /* by slot; 0: none */
    uint16_t last_pass;

    /* Of a value arena */
    uint32_t epoch;
    struct map old_pages; /* by page + 1; under the lock */

    bool is_released; /* under the lock. The arrays are gone then. */
};

struct moment {
    struct save_hooks hooks;
    struct core *core;
    struct backing *backing; /* the writer uses only its read() */
    uint64_t instance_id;
    uint32_t floors[SEGMENT_IDS];
    VECTOR(struct arena_copy *) arenas;
    struct map by_id;
    uint64_t estimated_bytes;
    uint32_t damaged_arenas; /* which cannot be saved */

    pthread_mutex_t lock;
    bool has_lost_page; /* under the lock: there was no memory for a copy */
};

/* Both are for the daemon's own thread. No writer may be running for the second. */
int moment_take(struct core *core, struct moment **out);
void moment_free(struct moment *moment);

static inline bool copy_holds_values(const struct arena_copy *copy)
{
    return copy->identity.flags & ARENA_VALUES;
}

static inline bool copy_has(const struct arena_copy *copy, uint32_t index)
{
    return word_is_live(copy->words[index]) && !bit_test(copy->left_out, index);
}

static inline void copy_leave_out(struct arena_copy *copy, uint32_t index)
{
    copy->left_out[index / 64] |= bit_mask(index);
}

/* ---- For the writer ---- */

/* Reads part of a value arena's data, as it was. */
void moment_read_cells(struct moment *moment, const struct arena_copy *copy, uint64_t offset,
                       void *out, size_t bytes);

/* Lets the daemon reuse what it has held back in the arena. False if a page was lost. */
bool moment_release(struct moment *moment, struct arena_copy *copy);
