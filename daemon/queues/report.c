#include "daemon/queues/report.h"

#include "daemon/queues/contents.h"
#include "daemon/queues/ledgers.h"

#include <errno.h>

/* The messages of a larger ring are not counted, but estimated from its hints. */
#define COUNTED_MAX_PLACES 65536U
#define COST_OF_READ 64U

static int refuse_unread(struct core *core, const struct queue *queue)
{
    return core_explain(core, -EMFILE, &queue->arena->data_file);
}

static bool count_waiting(struct core *core, const struct queue *queue, uint32_t ring,
                          uint32_t capacity, struct queue_report *report)
{
    struct place_cursor cursor = {ring, 0};
    struct place_run run;
    uint32_t index;

    do {
        if (!queue_read_places(core, queue, &cursor, &run))
            return false;
        for (uint32_t i = 0; i < run.count; i++)
            report->depth += state_kind(run.places[i].state) == PLACE_READY &&
                             message_find(core, queue, run.places[i].handle, &index);
        report->cost += COST_OF_READ + run.count / 2;
    } while (run.count > 0 && cursor.ring == ring && cursor.index < capacity);
    return true;
}

/* The turns from head to tail. A broadcast's head stays, so after one lap it reads as full. */
static bool estimate_waiting(struct core *core, const struct queue *queue,
                             const struct ring_extent *ring, struct queue_report *report)
{
    struct ring_header header;

    if (!contents_read(core, queue->arena, ring->offset, &header, sizeof(header)))
        return false;
    report->depth += turns_between(turn_checked(header.head, ring->capacity),
                                   turn_checked(header.tail, ring->capacity), ring->capacity);
    return true;
}

int queue_report(struct core *core, struct queue *queue, struct queue_report *out)
{
    struct queue_header header;
    struct queue_rings rings;

    if (!contents_read(core, queue->arena, queue->offset, &header, QUEUE_FIXED_BYTES) ||
        !queue_read_rings(core, queue, &rings))
        return refuse_unread(core, queue);
    queue_prune_set_aside(core, queue);
    *out = (struct queue_report){.is_ended = header.is_ended,
                                 .set_aside = queue->set_aside.count,
                                 .counts = header.counts,
                                 .cost = COST_OF_READ * (1 + (uint32_t)queue->ends.count)};

    for (uint32_t i = 0; i < rings.count && !queue->is_freed; i++)
        if (!(rings.at[i].capacity <= COUNTED_MAX_PLACES
                  ? count_waiting(core, queue, i, rings.at[i].capacity, out)
                  : estimate_waiting(core, queue, &rings.at[i], out)))
            return refuse_unread(core, queue);
    MAP_FOR_EACH (entry, &queue->ends) {
        struct ledger_header ledger;
        ledger_read_header(core, entry->pointer, &ledger);
        counts_add(&out->counts, &ledger.counts);
        out->in_hands += queue->flags & QUEUE_BROADCAST ? 0 : ledger.held_places;
    }
    return 0;
}

/* A cursor is [state:8 | end or ring:24 | index:32]. */
static uint64_t cursor_make(enum message_state state, uint32_t group, uint32_t index)
{
    return (uint64_t)state << 56 | (uint64_t)group << 32 | index;
}

static void page_add(struct message_page *page, uint64_t handle, const struct end *holder)
{
    page->messages[page->count].handle = handle;
    page->messages[page->count++].client = holder && holder->session ? holder->session->id : 0;
}

static uint64_t list_loans(struct core *core, const struct queue *queue, uint32_t number,
                           uint32_t first, struct message_page *page)
{
    uint64_t handles[LEDGER_READ_HANDLES];
    struct ledger_header ledger;

    while (number < QUEUE_MAX_ENDS && !queue_end(queue, number)) {
        number++;
        first = 0;
    }
    if (number >= QUEUE_MAX_ENDS)
        return cursor_make(MESSAGE_RECEIVED, 0, 0);

    const struct end *end = queue_end(queue, number);
    ledger_read_header(core, end, &ledger);
    uint32_t count = ledger_read_messages(core, end, offsetof(struct ledger, loans), first,
                                          ledger.loan_count, handles);
    for (uint32_t i = 0; i < count; i++)
        if (handles[i] != 0)
            page_add(page, handles[i], end);
    return first + count < ledger.loan_count ? cursor_make(MESSAGE_LOANED, number, first + count)
                                             : cursor_make(MESSAGE_LOANED, number + 1, 0);
}

static uint64_t list_received(const struct core *core, const struct queue *queue,
                              const struct place_run *run, struct place_cursor next,
                              struct message_page *page)
{
    for (uint32_t i = 0, index; i < run->count; i++) {
        const struct ring_place *place = &run->places[i];
        if (state_kind(place->state) == PLACE_TAKEN &&
            message_find(core, queue, place->handle, &index))
            page_add(page, place->handle, queue_end(queue, state_end(place->state)));
    }
    return run->count > 0 ? cursor_make(MESSAGE_RECEIVED, next.ring, next.index)
                          : cursor_make(MESSAGE_SET_ASIDE, 0, 0);
}

static uint64_t list_set_aside(const struct core *core, const struct queue *queue, uint32_t first,
                               struct message_page *page)
{
    uint64_t end = min_u64((uint64_t)first + MESSAGES_PER_PAGE, queue->set_aside.count);

    for (uint32_t i = first, index; i < end; i++)
        if (message_find(core, queue, queue->set_aside.items[i], &index))
            page_add(page, queue->set_aside.items[i], NULL);
    return end < queue->set_aside.count ? cursor_make(MESSAGE_SET_ASIDE, 0, (uint32_t)end) : 0;
}

int queue_list_messages(struct core *core, struct queue *queue, uint64_t *cursor,
                        struct message_page *out)
{
    struct place_cursor at = {(uint32_t)(*cursor >> 32) & 0xffffffU, (uint32_t)*cursor};
    struct place_run run;

    out->state = (enum message_state)min_u64(*cursor >> 56, MESSAGE_SET_ASIDE);
    out->count = 0;
    if (out->state == MESSAGE_LOANED)
        *cursor = list_loans(core, queue, at.ring, at.index, out);
    else if (out->state == MESSAGE_SET_ASIDE)
        *cursor = list_set_aside(core, queue, at.index, out);
    else if (queue_read_places(core, queue, &at, &run))
        *cursor = list_received(core, queue, &run, at, out);
    else
        return refuse_unread(core, queue);
    return 0;
}
