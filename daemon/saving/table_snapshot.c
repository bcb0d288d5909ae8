#include "daemon/saving/table_snapshot.h"

#include "daemon/lifetimes/observers.h"

#include <sys/mman.h>

#define HUGE_PAGE_BYTES (2 * MIB)

static void before_change(struct slot_observer *observer, uint32_t index)
{
    struct table_snapshot *snapshot = CONTAINER_OF(observer, struct table_snapshot, observer);
    const struct slot_arrays *table = &snapshot->table;

    if (index >= snapshot->count || sparse_set_has(&snapshot->changed, index))
        return;
    struct old_slot old = {table->words[index], table->metas ? table->metas[index] : 0,
                           table->tags ? table->tags[index] : 0, index};
    bool is_noted = sparse_set_add(&snapshot->changed, index) &&
                    (!word_is_live(old.word) || sparse_set_add(&snapshot->changed_live, index));

    pthread_mutex_lock(&snapshot->lock);
    if (!is_noted || (!snapshot->is_read && !VECTOR_PUSH(&snapshot->log, old)))
        snapshot->has_lost_slot = true;
    pthread_mutex_unlock(&snapshot->lock);
}

void table_snapshot_begin(struct table_snapshot *snapshot, struct arena *arena, bool with_metas)
{
    *snapshot = (struct table_snapshot){
        .count = arena->slot_count,
        .table = {arena->words, with_metas ? arena->metas : NULL, with_metas ? arena->tags : NULL},
        .observer.before_change = before_change,
        .arena = arena,
    };
    pthread_mutex_init(&snapshot->lock, NULL);
    arena_observe(arena, &snapshot->observer);
}

void table_snapshot_end(struct core *core, struct table_snapshot *snapshot)
{
    if (!snapshot->arena)
        return;
    arena_unobserve(core, snapshot->arena, &snapshot->observer);
    snapshot->arena = NULL;
    sparse_set_free(&snapshot->changed);
    sparse_set_free(&snapshot->changed_live);
    VECTOR_FREE(&snapshot->log);
    pthread_mutex_destroy(&snapshot->lock);
}

/* Most of the time of a large copy goes into page faults. Huge pages save them. */
static void *allocate_array(size_t bytes)
{
    if (bytes < 2 * HUGE_PAGE_BYTES)
        return malloc(max_u64(bytes, 1));

    void *array = aligned_alloc(HUGE_PAGE_BYTES, round_up(bytes, HUGE_PAGE_BYTES));
    if (array)
        madvise(array, bytes, MADV_HUGEPAGE);
    return array;
}

static bool copy_table(const struct slot_arrays *table, uint32_t count, struct slot_arrays *out)
{
    *out = (struct slot_arrays){.words = allocate_array(count * sizeof(*out->words))};
    if (table->metas) {
        out->metas = allocate_array(count * sizeof(*out->metas));
        out->tags = allocate_array(count * sizeof(*out->tags));
    }
    if (!out->words || (table->metas && (!out->metas || !out->tags)))
        return false;

    for (uint32_t index = 0; index < count; index++) {
        out->words[index] = LOAD_RELAXED(table->words[index]);
        if (out->metas) {
            out->metas[index] = LOAD_RELAXED(table->metas[index]);
            out->tags[index] = LOAD_RELAXED(table->tags[index]);
        }
    }
    return true;
}

/* The daemon logs a slot before it stores to it. So whatever change the copy has seen is in the log
 * by the time that the lock is taken. From then on the daemon leaves the log alone. */
bool table_snapshot_read(struct table_snapshot *snapshot, struct slot_arrays *out)
{
    if (!copy_table(&snapshot->table, snapshot->count, out))
        return false;
    pthread_mutex_lock(&snapshot->lock);
    snapshot->is_read = true;
    pthread_mutex_unlock(&snapshot->lock);

    for (size_t i = 0; i < snapshot->log.count; i++) {
        const struct old_slot *old = &snapshot->log.items[i];
        out->words[old->index] = old->word;
        if (out->metas) {
            out->metas[old->index] = old->meta;
            out->tags[old->index] = old->tag;
        }
    }
    VECTOR_FREE(&snapshot->log);
    return table_snapshot_is_whole(snapshot);
}

bool table_snapshot_is_whole(struct table_snapshot *snapshot)
{
    pthread_mutex_lock(&snapshot->lock);
    bool is_whole = !snapshot->has_lost_slot;
    pthread_mutex_unlock(&snapshot->lock);
    return is_whole;
}

void slot_arrays_free(struct slot_arrays *arrays)
{
    free(arrays->words);
    free(arrays->metas);
    free(arrays->tags);
    *arrays = (struct slot_arrays){0};
}
