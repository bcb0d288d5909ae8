#include "daemon/queues/sweep.h"

#include "daemon/arenas/slots.h"
#include "daemon/queues/contents.h"
#include "daemon/store/persist.h"

void sweep_begin(struct core *core, struct queue *queue)
{
    queue->is_freed = true;
    queue->is_last_sweep = queue->ends.count == 0;
    queue->swept = (struct place_cursor){0};
    list_append(&core->queues->sweeps, &queue->sweep_link);
}

/* Lets the queue's block go. Its later rings are freed last to first, because after a crash the
 * next daemon follows the list of rings only up to the first stale one. */
static void finish(struct core *core, struct queue *queue)
{
    struct arena *arena = queue->arena;
    struct queue_rings rings;

    if (!queue_read_rings(core, queue, &rings))
        return;
    while (--rings.count > 0)
        message_free(core, queue, rings.at[rings.count].handle);
    core->backing->remove(core->backing, &queue->pipe);
    slot_before_change(arena, queue->index);
    persist_u64(&arena->metas[queue->index], arena->metas[queue->index] & ~META_QUEUE);
    queue_free(core, queue);
    reclaim_later(core, arena);
    reclaim_now(core);
}

/* True once the places are done. An end takes a message and then checks that the queue is live, so
 * after the fence a message that is READY can no longer get into anybody's hands. */
static bool sweep_places(struct core *core, struct queue *queue)
{
    struct place_cursor cursor = queue->swept;
    struct place_run run;

    atomic_thread_fence(memory_order_seq_cst);
    if (!queue_read_places(core, queue, &cursor, &run) || !place_run_confirm(core, queue, &run))
        return false;
    for (uint32_t i = 0; i < run.count; i++)
        if (state_kind(run.places[i].state) == PLACE_READY)
            message_free(core, queue, run.places[i].handle);
    queue->swept = cursor;
    return run.count == 0;
}

static bool sweep_set_aside(struct core *core, struct queue *queue)
{
    u64_vector *handles = &queue->set_aside;

    for (uint32_t done = 0; done < SLICE_ITEMS && handles->count > 0; done++)
        message_free(core, queue, handles->items[--handles->count]);
    return handles->count == 0;
}

void sweeps_step(struct core *core)
{
    struct queue *queue = LIST_FIRST(&core->queues->sweeps, struct queue, sweep_link);
    if (!queue)
        return;

    list_append(&core->queues->sweeps, &queue->sweep_link);
    bool is_first_step = queue->swept.ring == 0 && queue->swept.index == 0;
    if (is_first_step && !queue->is_last_sweep && !queue_wake_all(core, queue))
        return;

    /* A destroyed arena's messages are revoked with all its other objects. */
    if (!queue->arena->destroyed && !(sweep_places(core, queue) && sweep_set_aside(core, queue)))
        return;
    if (queue->is_last_sweep)
        finish(core, queue);
    else
        list_remove(&queue->sweep_link);
}
