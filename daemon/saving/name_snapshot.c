#include "daemon/saving/name_snapshot.h"

void name_snapshot_begin(struct name_snapshot *snapshot, const struct state *state)
{
    *snapshot = (struct name_snapshot){.records = state->names, .count = state->name_count};
    pthread_mutex_init(&snapshot->lock, NULL);
}

static bool keep_record(struct name_snapshot *snapshot, uint32_t number)
{
    struct map_entry *entry = map_put(&snapshot->old_records, number + 1);

    if (entry && !entry->pointer && (entry->pointer = malloc(sizeof(struct name_record))))
        *(struct name_record *)entry->pointer = snapshot->records[number];
    return entry && entry->pointer;
}

void name_snapshot_before_change(struct name_snapshot *snapshot, uint32_t number)
{
    pthread_mutex_lock(&snapshot->lock);
    if (number >= snapshot->read_count && number < snapshot->count &&
        !keep_record(snapshot, number))
        snapshot->has_lost_record = true;
    pthread_mutex_unlock(&snapshot->lock);
}

bool name_snapshot_read(struct name_snapshot *snapshot, struct name_record *out)
{
    pthread_mutex_lock(&snapshot->lock);
    uint32_t number = snapshot->read_count++;
    struct name_record *old = map_get(&snapshot->old_records, number + 1);
    bool is_whole = !snapshot->has_lost_record;

    *out = old ? *old : snapshot->records[number];
    map_remove(&snapshot->old_records, number + 1);
    pthread_mutex_unlock(&snapshot->lock);
    free(old);
    return is_whole;
}

void name_snapshot_end(struct name_snapshot *snapshot)
{
    MAP_FOR_EACH (entry, &snapshot->old_records)
        free(entry->pointer);
    map_free(&snapshot->old_records);
    pthread_mutex_destroy(&snapshot->lock);
}
