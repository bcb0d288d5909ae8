/* An arena's slots as they were at one moment, at no cost in that moment. Before the daemon first
 * changes a slot, it logs what was there. Another thread copies the table at any later time, and
 * then undoes the logged changes in its copy. */
#pragma once

#include "daemon/arenas/arena.h"

#include <pthread.h>

/* `metas` and `tags` are NULL if they were not asked for. */
struct slot_arrays {
    uint64_t *words, *metas;
    uint32_t *tags;
};

struct old_slot {
    uint64_t word, meta;
    uint32_t tag, index;
};

struct table_snapshot {
    uint32_t count;
    struct slot_arrays table;

    /* Only for the daemon's thread */
    struct slot_observer observer;
    struct arena *arena; /* NULL: it has ended */
    struct sparse_set changed, changed_live;

    pthread_mutex_t lock; /* for the rest */
    VECTOR(struct old_slot) log;
    bool is_read;
    bool has_lost_slot; /* there was no memory to note a change */
};

/* ---- For the daemon's thread ---- */

void table_snapshot_begin(struct table_snapshot *snapshot, struct arena *arena, bool with_metas);

/* The reader must be done. Can be called twice. */
void table_snapshot_end(struct core *core, struct table_snapshot *snapshot);

/* Whether a slot that has changed since the moment was live then. */
static inline bool table_snapshot_was_live(const struct table_snapshot *snapshot, uint32_t index)
{
    return sparse_set_has(&snapshot->changed_live, index);
}

/* ---- For any one thread. Both are false if memory has run out. ---- */

/* Only once. Free the arrays in any case. */
bool table_snapshot_read(struct table_snapshot *snapshot, struct slot_arrays *out);
bool table_snapshot_is_whole(struct table_snapshot *snapshot);

void slot_arrays_free(struct slot_arrays *arrays);
