/* What queues add to the life of the core and of each session. */
#include "daemon/queues/layer.h"

#include "daemon/arenas/slots.h"
#include "daemon/bytes/objects.h"
#include "daemon/queues/contents.h"
#include "daemon/queues/ledgers.h"
#include "daemon/queues/rescue.h"
#include "daemon/queues/sweep.h"

#include <errno.h>

static void open_layer(struct core *core)
{
    struct core_queues *queues = core->queues = must_calloc(sizeof(*queues));

    list_init(&queues->all);
    list_init(&queues->sweeps);
    list_init(&queues->rescues);
    list_init(&queues->watched_ends);
    list_init(&queues->due_ends);
}

/* Every queue has this type tag, so the slots of most arenas need not be looked at. */
static bool may_have_queues(const struct arena *arena)
{
    for (uint32_t type = 1; arena_holds_bytes(arena) && type <= arena->table->type_count; type++)
        if (is_queue_type(arena->table, type))
            return true;
    return false;
}

static struct session *client_of_entry(struct core *core, const struct queue *queue, uint32_t entry)
{
    uint32_t id = end_entry_client(entry);
    uint32_t ledger_number = end_entry_ledger(entry);
    uint64_t listed = 0;

    if (!session_is_attached(core, queue->arena, id) || ledger_number >= SESSION_MAX_ENDS)
        return NULL;

    struct session *session = session_at(core, id);
    bool agrees = !session_end_at(session, ledger_number) && session->holds_file.is_open &&
                  core->backing->read(core->backing, &session->holds_file,
                                      ledger_offset(ledger_number), &listed, sizeof(listed)) == 0 &&
                  listed == queue->handle;
    return agrees ? session : NULL;
}

static void recover_end(struct core *core, struct queue *queue, uint32_t number, uint32_t entry)
{
    struct session *session = client_of_entry(core, queue, entry);
    struct end *end = end_new(queue, number, session, end_entry_ledger(entry), entry);

    if (session)
        ledger_watch(core, end);
    else
        rescue_end(core, end);
}

static int recover_queue(struct core *core, struct arena *arena, uint32_t index)
{
    uint64_t word = arena->words[index];
    uint64_t handle = table_handle(arena->table, index, word_generation(word) - word_is_held(word));
    struct queue_header header;

    if (!contents_read(core, arena, (uint64_t)word_location(word) * BLOCK_UNIT_BYTES, &header,
                       sizeof(header)))
        return core_explain(core, -EMFILE, &arena->data_file);

    struct queue *queue = queue_new(core, arena, index, handle, &header);
    for (uint32_t number = 0; number < QUEUE_MAX_ENDS; number++)
        if (header.ends[number] != 0)
            recover_end(core, queue, number, header.ends[number]);
    queue_arm_for_readers(core, queue);
    if (word_is_held(word))
        sweep_begin(core, queue);
    return 0;
}

static int recover_arena(struct core *core, struct arena *arena)
{
    for (uint32_t index = 0; index < arena->slot_count; index++) {
        int r = slot_is_queue(arena, index) ? recover_queue(core, arena, index) : 0;
        if (r < 0)
            return r;
    }
    for (uint32_t index = 0; index < arena->slot_count; index++) {
        if (!word_is_live(arena->words[index]) || !(arena->metas[index] & META_SET_ASIDE))
            continue;
        struct queue *queue = queue_by_number(core, arena, tag_detail(arena->tags[index]));
        if (queue)
            must(VECTOR_PUSH(&queue->set_aside, slot_handle(arena, index)));
    }
    return 0;
}

/* Finds the queues of all arenas, their ends and their set-aside messages. */
static int recover(struct core *core)
{
    LIST_FOR_EACH (struct arena, arena, &core->arenas->all, link) {
        int r = may_have_queues(arena) ? recover_arena(core, arena) : 0;
        if (r < 0)
            return r;
    }
    return 0;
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

static uint32_t end_session(struct core *core, struct session *session)
{
    rescue_session(core, session);
    return session->queues->ends.count > 0 ? SLICE_ITEMS : 0;
}

/* It still has ends only when the daemon is closing. */
static void close_session(struct session *session)
{
    MAP_FOR_EACH (entry, &session->queues->ends)
        ((struct end *)entry->pointer)->session = NULL;
    map_free(&session->queues->ends);
    free(session->queues);
}

const struct layer queues_layer = {
    .open = open_layer,
    .recover = recover,
    .step = step,
    .due_ns = due_ns,
    .audit = audit,
    .audit_slots = audit_slots,
    .close = close_layer,
    .queue_revoked = queue_revoked,
    .gather = ledgers_gather,
    .open_session = open_session,
    .end_session = end_session,
    .close_session = close_session,
};
