/* A moment: what a save needs to write the instance as it was, on another thread, while the daemon
 * goes on serving.
 *
 * It is taken in one step, between two requests. That step copies only the arenas' headers and the
 * state of the queues. The writer reads the rest when it gets there, and until then:
 *
 *   - A slot or a name is copied before its first change.
 *   - An object that is freed afterwards is held, as if it were pinned.
 *   - A value arena is held as if by a guard, so that no cell that dies or moves is reused.
 *   - Containers change in place, so a page of values is copied before the first store into it.
 *
 * All of that ends for each arena as soon as it has been written. */
#pragma once

#include "daemon/saving/name_snapshot.h"
#include "daemon/saving/table_snapshot.h"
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
    struct table_snapshot snapshot;
    struct slot_arrays slots;       /* from moment_read_slots() on, as is the next */
    uint64_t *left_out;             /* a bit for each live slot that is not saved */
    VECTOR(struct name_copy) names; /* from moment_read_names() on */
    byte_vector name_texts;
    struct file data_file; /* stays open for as long as the snapshot lasts */

    /* Of a byte arena */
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

/* The arenas are released in their order. */
struct arena_copies {
    struct arena_copy **items;
    size_t count, capacity;
    size_t ended; /* how many snapshots the daemon has ended */
};

struct moment {
    struct save_hooks hooks;
    struct core *core;
    struct backing *backing; /* the writer uses only its read() */
    uint64_t instance_id;
    uint32_t floors[SEGMENT_IDS]; /* complete after moment_read_floors() */
    struct arena_copies arenas;
    struct arena_copies unsaved_arenas; /* of which only the generations count */
    struct map by_id;                   /* the saved ones */
    struct name_snapshot names;
    bool has_read_names;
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
    return word_is_live(copy->slots.words[index]) && !bit_test(copy->left_out, index);
}

static inline void copy_leave_out(struct arena_copy *copy, uint32_t index)
{
    copy->left_out[index / 64] |= bit_mask(index);
}

/* ---- For the writer ---- */

/* These are false if memory has run out. The last reads every arena's names at its first call. */
bool moment_read_floors(struct moment *moment);
bool moment_read_slots(struct arena_copy *copy);
bool moment_read_names(struct moment *moment);

/* Reads part of a value arena's data, as it was. */
void moment_read_cells(struct moment *moment, const struct arena_copy *copy, uint64_t offset,
                       void *out, size_t bytes);

/* Lets the daemon reuse what it has held back in the arena. False if memory has run out. */
bool moment_release(struct moment *moment, struct arena_copy *copy);
