/* What queues add to the life of the core and of each session. */
#include "daemon/queues/layer.h"

#include "daemon/queues/ledgers.h"
#include "daemon/queues/recover.h"
#include "daemon/queues/rescue.h"
#include "daemon/queues/sweep.h"

static void open_layer(struct core *core)
{
    struct core_queues *queues = core->queues = must_calloc(sizeof(*queues));

    list_init(&queues->all);
    list_init(&queues->sweeps);
    list_init(&queues->rescues);
    list_init(&queues->watched_ends);
    list_init(&queues->due_ends);
}

static void step(struct core *core)
{
    rescues_step(core);
    sweeps_step(core);
    ledgers_step(core);
}

static uint64_t due_ns(const struct core *core)
{
    bool is_busy = !list_is_empty(&core->queues->rescues) || !list_is_empty(&core->queues->sweeps);
    return is_busy ? 0 : ledgers_due_ns(core);
}

static const char *audit(const struct core *core)
{
    size_t count = 0;

    LIST_FOR_EACH (struct queue, queue, &core->queues->all, link) {
        if (!slot_is_queue(queue->arena, queue->index) ||
            queue->is_freed != word_is_held(queue->arena->words[queue->index]))
            return "a queue is not what its slot says";
        count++;
    }
    return count == core->queues->by_handle.count ? NULL : "the queues are miscounted";
}

static const char *audit_slots(const struct core *core, const struct arena *arena, uint32_t first,
                               uint32_t count)
{
    for (uint32_t index = first; arena_holds_bytes(arena) && index < first + count; index++) {
        if (!slot_is_queue(arena, index))
            continue;
        uint64_t word = arena->words[index];
        uint32_t generation = word_generation(word) - word_is_held(word);
        if (!map_find(&core->queues->by_handle, table_handle(arena->table, index, generation)))
            return "the queues are miscounted";
    }
    return NULL;
}

static void close_layer(struct core *core)
{
    rescues_forget(core);
    LIST_FOR_EACH (struct queue, queue, &core->queues->all, link)
        queue_free(core, queue);
    map_free(&core->queues->by_handle);
    map_free(&core->queues->by_number);
    free(core->queues);
}

static void queue_revoked(struct core *core, uint64_t handle)
{
    struct queue *queue = map_get(&core->queues->by_handle, handle);

    if (queue)
        sweep_begin(core, queue);
}

static void open_session(struct core *core, struct session *session)
{
    (void)core;
    session->queues = must_calloc(sizeof(*session->queues));
}

static void finish_request(struct core *core, struct session *session)
{
    (void)core;
    session->queues->zeroed_bytes = 0;
}

static uint32_t end_session(struct core *core, struct session *session)
{
    rescue_session(core, session);
    return session->queues->ends.count > 0 ? SLICE_ITEMS : 0;
}

/* It still has ends only when the daemon is closing. */
static void close_session(struct core *core, struct session *session)
{
    (void)core;
    MAP_FOR_EACH (entry, &session->queues->ends)
        ((struct end *)entry->pointer)->session = NULL;
    map_free(&session->queues->ends);
    free(session->queues);
}

const struct layer queues_layer = {
    .open = open_layer,
    .recover = queues_recover,
    .step = step,
    .due_ns = due_ns,
    .audit = audit,
    .audit_slots = audit_slots,
    .close = close_layer,
    .queue_revoked = queue_revoked,
    .gather = ledgers_gather,
    .open_session = open_session,
    .finish_request = finish_request,
    .end_session = end_session,
    .close_session = close_session,
};
