#include "daemon/queues/rescue.h"

#include "daemon/arenas/slots.h"
#include "daemon/bytes/stock.h"
#include "daemon/queues/contents.h"
#include "daemon/queues/ledgers.h"
#include "daemon/queues/sweep.h"
#include "daemon/store/persist.h"

#define COST_OF_CALL 64U

/* A step returns its cost, in the units of SLICE_ITEMS. Returning this ends the slice. */
#define TRY_LATER SLICE_ITEMS

/* A place that one of the ends holds. */
struct held_place {
    const struct end *end;
    struct ring_extent ring;
    uint32_t index;
    struct ring_place contents;
};

/* Each stage is done for all the ends before the next begins: a message that was being sent on is
 * in the hands of two. */
enum stage {
    STAGE_FINDING,
    STAGE_FREEING_DONE,
    STAGE_FREEING_LOANS,
    STAGE_RETURNING,
    STAGE_EMPTYING, /* the FORWARDING places, which are the evidence for the stage before */
    STAGE_CLOSING,
    STAGES,
};

struct rescue {
    struct list link;
    VECTOR(struct end *) ends;
    VECTOR(struct held_place) held;

    enum stage stage;
    size_t item; /* an end or a held place */
    struct place_cursor cursor;
    uint32_t entry; /* of a ledger's array, or while finding, how many places have been found */
};

static struct rescue *rescue_new(struct core *core)
{
    struct rescue *rescue = must_calloc(sizeof(*rescue));

    list_init(&rescue->link);
    list_append(&core->queues->rescues, &rescue->link);
    return rescue;
}

static void rescue_free(struct rescue *rescue)
{
    list_remove(&rescue->link);
    VECTOR_FREE(&rescue->ends);
    VECTOR_FREE(&rescue->held);
    free(rescue);
}

static void add_end(struct rescue *rescue, struct end *end)
{
    end->is_closing = true;
    list_remove(&end->review_link);
    must(VECTOR_PUSH(&rescue->ends, end));
}

void rescue_end(struct core *core, struct end *end)
{
    if (!end->is_closing)
        add_end(rescue_new(core), end);
}

void rescue_session(struct core *core, struct session *session)
{
    struct rescue *rescue = NULL;

    MAP_FOR_EACH (entry, &session->queues->ends) {
        struct end *end = entry->pointer;
        if (!end->is_closing)
            add_end(rescue = rescue ? rescue : rescue_new(core), end);
    }
}

static uint32_t next_item(struct rescue *rescue, uint32_t cost)
{
    rescue->item++;
    rescue->cursor = (struct place_cursor){0};
    rescue->entry = 0;
    return cost;
}

static bool is_held_by(const struct ring_place *place, const struct end *end)
{
    return state_is_held(place->state) && state_end(place->state) == end->number;
}

static uint32_t find_places(struct core *core, struct rescue *rescue)
{
    struct end *end = rescue->ends.items[rescue->item];
    struct place_cursor cursor = rescue->cursor;
    struct place_run run;

    ledger_read_header(core, end, &end->ledger);
    if (end->ledger.queue == end->queue->handle && rescue->entry >= end->ledger.held_places)
        return next_item(rescue, COST_OF_CALL);
    if (!queue_read_places(core, end->queue, &cursor, &run) ||
        !place_run_confirm(core, end->queue, &run))
        return TRY_LATER;

    for (uint32_t i = 0; i < run.count && end->writes; i++) {
        if (is_held_by(&run.places[i], end)) {
            struct held_place held = {end, run.ring, run.first + i, run.places[i]};
            must(VECTOR_PUSH(&rescue->held, held));
            rescue->entry++;
        }
    }
    rescue->cursor = cursor;
    return run.count == 0 ? next_item(rescue, COST_OF_CALL) : 3 * COST_OF_CALL + run.count / 2;
}

static uint32_t free_listed(struct core *core, struct rescue *rescue, uint64_t array_offset,
                            uint32_t listed)
{
    const struct end *end = rescue->ends.items[rescue->item];
    uint64_t handles[LEDGER_READ_HANDLES];
    struct queue_rings rings;

    if (rescue->entry >= listed)
        return next_item(rescue, 1);
    if (!queue_read_rings(core, end->queue, &rings))
        return TRY_LATER;

    uint32_t count = ledger_read_messages(core, end, array_offset, rescue->entry, listed, handles);
    for (uint32_t i = 0; i < count; i++)
        if (!rings_include(&rings, handles[i]))
            message_free(core, end->queue, handles[i]);
    rescue->entry += count;
    return 2 * COST_OF_CALL + count;
}

static uint32_t free_done(struct core *core, struct rescue *rescue)
{
    return free_listed(core, rescue, offsetof(struct ledger, done),
                       rescue->ends.items[rescue->item]->ledger.done_count);
}

static uint32_t free_loans(struct core *core, struct rescue *rescue)
{
    return free_listed(core, rescue, offsetof(struct ledger, loans),
                       rescue->ends.items[rescue->item]->ledger.loan_count);
}

/* A later ring that somebody has freed may be another object by now. */
static bool write_ring(struct core *core, const struct held_place *held, uint64_t offset,
                       const void *from, size_t bytes)
{
    const struct queue *queue = held->end->queue;
    uint32_t index;

    if (held->ring.handle != 0 && !message_find(core, queue, held->ring.handle, &index))
        return true;
    return contents_write(core, queue->arena, offset, from, bytes);
}

#define PLACE_FIELD(held, field) \
    (place_offset(&(held)->ring, (held)->index) + offsetof(struct ring_place, field))

static bool write_kind(struct core *core, const struct held_place *held, enum place_kind kind)
{
    _Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the kind is the first byte");
    return write_ring(core, held, PLACE_FIELD(held, state), &(uint8_t){(uint8_t)kind}, 1);
}

static bool empty_place(struct core *core, const struct held_place *held)
{
    return write_ring(core, held, PLACE_FIELD(held, handle), &(uint64_t){0}, sizeof(uint64_t)) &&
           write_kind(core, held, PLACE_EMPTY);
}

/* The daemon cannot set one bit without perhaps undoing a client's change to its neighbour, so it
 * sets all eight. A bit too many only costs receivers a look. */
static bool return_message(struct core *core, const struct held_place *held, uint32_t deaths)
{
    uint64_t bits = held->ring.offset + offsetof(struct ring_header, returned) + held->index / 8;

    return write_ring(core, held, PLACE_FIELD(held, deaths), &deaths, sizeof(deaths)) &&
           write_ring(core, held, bits, &(uint8_t){0xff}, 1) && write_kind(core, held, PLACE_READY);
}

static void set_aside(struct core *core, struct queue *queue, uint64_t handle, uint32_t index)
{
    struct arena *arena = queue->arena;
    u64_vector *handles = &queue->set_aside;

    if (arena->metas[index] & META_SET_ASIDE)
        return;
    if (arena->metas[index] & META_STOCK)
        stock_settle_object(arena, index);
    slot_before_change(arena, index);
    persist_u32(&arena->tags[index], tag_make(tag_type(arena->tags[index]), queue->number));
    persist_u64(&arena->metas[index], arena->metas[index] | META_SET_ASIDE);
    if (handles->count == handles->capacity)
        queue_prune_set_aside(core, queue);
    must(VECTOR_PUSH(handles, handle));
}

/* Whether the message of a LEAVING place has not reached its new one. Without a ledger that cannot
 * be known, and a repeat is better than a loss. */
static bool has_not_left(const struct rescue *rescue, const struct held_place *old)
{
    if (old->end->ledger.queue != old->end->queue->handle)
        return true;
    for (size_t i = 0; i < rescue->held.count; i++) {
        const struct held_place *next = &rescue->held.items[i];
        if (next->end->ledger_number == old->end->ledger.forwarding_to &&
            state_kind(next->contents.state) == PLACE_FORWARDING &&
            next->contents.handle == old->contents.handle)
            return true;
    }
    return false;
}

static bool settle_place(struct core *core, const struct rescue *rescue,
                         const struct held_place *held)
{
    struct queue *queue = held->end->queue;
    enum place_kind kind = state_kind(held->contents.state);
    uint64_t handle = held->contents.handle;
    uint32_t deaths = held->contents.deaths_when_taken + 1;
    uint32_t index;

    if (kind == PLACE_FORWARDING)
        return true;
    if (!message_find(core, queue, handle, &index) ||
        (kind == PLACE_LEAVING && !has_not_left(rescue, held)))
        return empty_place(core, held);

    if (kind == PLACE_FILLING || queue->is_freed)
        message_free(core, queue, handle);
    else if (deaths >= queue->max_deliveries)
        set_aside(core, queue, handle, index);
    else
        return return_message(core, held, deaths);
    return empty_place(core, held);
}

static uint32_t return_place(struct core *core, struct rescue *rescue)
{
    const struct held_place *held = &rescue->held.items[rescue->item];
    bool is_leaving = state_kind(held->contents.state) == PLACE_LEAVING;

    if (!settle_place(core, rescue, held))
        return TRY_LATER;
    return next_item(rescue, is_leaving ? SLICE_ITEMS : 3 * COST_OF_CALL);
}

static uint32_t empty_forwarding(struct core *core, struct rescue *rescue)
{
    const struct held_place *held = &rescue->held.items[rescue->item];

    if (state_kind(held->contents.state) != PLACE_FORWARDING)
        return next_item(rescue, 1);
    return empty_place(core, held) ? next_item(rescue, 2 * COST_OF_CALL) : TRY_LATER;
}

/* Makes all other ends look at the queue again. The dead end, or an earlier daemon, may have
 * changed the queue and died before it woke them. */
static bool tell_others(struct core *core, struct queue *queue)
{
    uint32_t unseen = (uint32_t)core->backing->random(core->backing);
    struct queue_rings rings;

    if (!queue_read_rings(core, queue, &rings))
        return false;
    for (uint32_t i = 0; i < rings.count; i++)
        if (!contents_write(core, queue->arena,
                            rings.at[i].offset + offsetof(struct ring_header, returns), &unseen,
                            sizeof(unseen)))
            return false;
    return queue_wake_all(core, queue);
}

bool queue_arm_for_readers(struct core *core, const struct queue *queue)
{
    uint8_t bits = (queue->read_only_ends > 0 ? BELL_SLEEPERS : 0) |
                   (queue->read_only_pollers > 0 ? BELL_POLLERS : 0);

    return contents_write(core, queue->arena, QUEUE_FIELD(queue, always_armed), &bits, 1);
}

/* They are only statistics, so a failure or a crash here may lose this end's share. */
static void add_counts(struct core *core, const struct end *end)
{
    struct queue *queue = end->queue;
    struct queue_counts counts;

    if (!contents_read(core, queue->arena, QUEUE_FIELD(queue, counts), &counts, sizeof(counts)))
        return;
    counts_add(&counts, &end->ledger.counts);
    contents_write(core, queue->arena, QUEUE_FIELD(queue, counts), &counts, sizeof(counts));
}

static uint32_t close_end(struct core *core, struct rescue *rescue)
{
    struct end *end = rescue->ends.items[rescue->item];
    struct queue *queue = end->queue;
    bool has_died = !end->session || end->session->ending;

    if ((has_died && end->writes && !tell_others(core, queue)) ||
        !contents_write(core, queue->arena,
                        QUEUE_FIELD(queue, ends) + end->number * sizeof(uint32_t), &(uint32_t){0},
                        sizeof(uint32_t)))
        return TRY_LATER;
    add_counts(core, end);
    if (end->session)
        core->backing->discard(core->backing, &end->session->holds_file,
                               ledger_offset(end->ledger_number), sizeof(struct ledger));
    end_free(end);
    queue_arm_for_readers(core, queue);

    if (queue->ends.count == 0)
        core->backing->close(core->backing, &queue->pipe);
    if (queue->ends.count == 0 && queue->is_freed)
        sweep_begin(core, queue);
    return next_item(rescue, 12 * COST_OF_CALL);
}

static const struct {
    uint32_t (*step)(struct core *core, struct rescue *rescue);
    bool is_over_places;
} stages[STAGES] = {
    [STAGE_FINDING] = {find_places, false},      [STAGE_FREEING_DONE] = {free_done, false},
    [STAGE_FREEING_LOANS] = {free_loans, false}, [STAGE_RETURNING] = {return_place, true},
    [STAGE_EMPTYING] = {empty_forwarding, true}, [STAGE_CLOSING] = {close_end, false},
};

/* In turns, so that a small rescue does not wait for a huge one. */
void rescues_step(struct core *core)
{
    struct rescue *rescue = LIST_FIRST(&core->queues->rescues, struct rescue, link);
    if (!rescue)
        return;

    list_append(&core->queues->rescues, &rescue->link);
    for (uint32_t cost = 0; rescue->stage < STAGES;) {
        size_t items =
            stages[rescue->stage].is_over_places ? rescue->held.count : rescue->ends.count;
        if (rescue->item == items) {
            rescue->stage++;
            rescue->item = 0;
        } else if (cost < SLICE_ITEMS) {
            cost += stages[rescue->stage].step(core, rescue);
        } else {
            return;
        }
    }
    rescue_free(rescue);
}

void rescues_forget(struct core *core)
{
    LIST_FOR_EACH (struct rescue, rescue, &core->queues->rescues, link)
        rescue_free(rescue);
}
