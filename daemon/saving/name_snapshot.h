/* The names' records as they were at one moment. The daemon copies a record before it first changes
 * it, and another thread reads either that copy or the record itself. */
#pragma once

#include "daemon/store/core.h"

#include <pthread.h>

struct name_snapshot {
    const struct name_record *records;
    uint32_t count;

    pthread_mutex_t lock;   /* for the rest */
    uint32_t read_count;    /* records that the reader has passed */
    struct map old_records; /* by number + 1 */
    bool has_lost_record;   /* there was no memory for a copy */
};

/* For the daemon's thread. The reader must be done for the last. */
void name_snapshot_begin(struct name_snapshot *snapshot, const struct state *state);
void name_snapshot_before_change(struct name_snapshot *snapshot, uint32_t number);
void name_snapshot_end(struct name_snapshot *snapshot);

/* For the reader: the next of the `count` records. False if memory has run out. */
bool name_snapshot_read(struct name_snapshot *snapshot, struct name_record *out);
