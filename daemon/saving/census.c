#include "daemon/saving/census.h"

#include "daemon/arenas/slots.h"
#include "daemon/queues/contents.h"
#include "daemon/queues/ledgers.h"
#include "shm/stock.h"

#include <errno.h>

/* After the second pass, no further one begins once so many entries have been read in all. */
#define PATIENCE_ENTRIES (1U << 20)
#define COST_OF_READ 256U

struct census {
    struct core *core;
    int error;
    uint16_t pass;
    uint64_t digest; /* of all that this pass has read */
    uint64_t cost;
    bool has_writers;
};

static void digest(struct census *census, uint64_t word)
{
    census->digest = (census->digest ^ word) * 0x9e3779b97f4a7c15U;
    census->digest ^= census->digest >> 32;
    census->cost++;
}

static bool check(struct census *census, bool has_succeeded, int error)
{
    if (!has_succeeded && census->error == 0)
        census->error = -error;
    return has_succeeded;
}

static int compare_queues(const void *left, const void *right)
{
    uint32_t a = ((const struct queue_copy *)left)->index;
    uint32_t b = ((const struct queue_copy *)right)->index;
    return (a > b) - (a < b);
}

static bool copy_queue(struct core *core, struct arena_copy *copy, struct queue *queue)
{
    struct queue_copy fields = {.live = queue,
                                .index = queue->index,
                                .capacity = queue->capacity,
                                .flags = queue->flags,
                                .max_deliveries = queue->max_deliveries};
    uint32_t index;

    if (!copy->sighting_numbers)
        copy->sighting_numbers = calloc(copy->slot_count, sizeof(uint32_t));
    if (!copy->sighting_numbers || !VECTOR_PUSH(&copy->queues, fields))
        return false;
    for (size_t i = 0; i < queue->set_aside.count; i++)
        if (message_find(core, queue, queue->set_aside.items[i], &index) &&
            !VECTOR_PUSH(&copy->queues.items[copy->queues.count - 1].set_aside, index))
            return false;
    return true;
}

/* NULL if the handle is no message, or is one that has been set aside. */
static struct sighting *sighting_of(struct census *census, struct arena_copy *copy,
                                    const struct queue *queue, uint64_t handle)
{
    uint32_t index;

    if (handle == 0 || !message_find(census->core, queue, handle, &index) ||
        (queue->arena->metas[index] & META_SET_ASIDE))
        return NULL;
    if (copy->sighting_numbers[index] == 0) {
        struct sighting unseen = {.index = index, .queue = NO_QUEUE};
        if (!check(census, VECTOR_PUSH(&copy->sightings, unseen), ENOMEM))
            return NULL;
        copy->sighting_numbers[index] = (uint32_t)copy->sightings.count;
    }
    return &copy->sightings.items[copy->sighting_numbers[index] - 1];
}

/* If a cursor cannot be read, all of its stock counts as issued: better to keep an unused object
 * than to lose one that is in use. */
static void read_cursors(struct census *census, struct arena_copy *copy)
{
    struct backing *backing = census->core->backing;

    for (uint32_t lane = 0; lane < copy->lane_count; lane++) {
        struct lane_copy *to = &copy->lanes[lane];
        int r = backing->read(backing, &copy->data_file, cursor_offset(lane), &to->cursor,
                              sizeof(to->cursor));
        to->is_unread = r < 0;
        digest(census, to->cursor);
        census->cost += COST_OF_READ;
    }
}

static void read_listed(struct census *census, struct arena_copy *copy, const struct end *end,
                        bool is_done)
{
    uint64_t array = is_done ? offsetof(struct ledger, done) : offsetof(struct ledger, loans);
    uint64_t handles[LEDGER_READ_HANDLES];
    struct ledger_header header;

    ledger_read_header(census->core, end, &header);
    census->has_writers |= end->writes;
    census->cost += COST_OF_READ;
    uint32_t listed = is_done ? header.done_count : header.loan_count;
    for (uint32_t first = 0, count; first < listed; first += count) {
        count = ledger_read_messages(census->core, end, array, first, listed, handles);
        for (uint32_t i = 0; i < count; i++) {
            struct sighting *sighting = sighting_of(census, copy, end->queue, handles[i]);
            digest(census, handles[i]);
            if (sighting)
                sighting->is_done |= is_done;
        }
    }
}

static void read_loans(struct census *census, struct arena_copy *copy, uint32_t number)
{
    MAP_FOR_EACH (entry, &copy->queues.items[number].live->ends)
        read_listed(census, copy, entry->pointer, false);
}

static void read_done(struct census *census, struct arena_copy *copy, uint32_t number)
{
    MAP_FOR_EACH (entry, &copy->queues.items[number].live->ends)
        read_listed(census, copy, entry->pointer, true);
}

/* Messages that are in hands or have come back go first. Then come those in line, ring by ring and
 * turn by turn. The count of laps wraps, so it is taken from a lap that the ring has had lately. */
static uint64_t order_of(const struct queue_copy *queue, uint32_t ring, uint32_t index,
                         uint64_t state)
{
    uint32_t lap = state_turns(state) - queue->first_laps[ring] + (1U << 31);

    return (uint64_t)state_is_next_in_line(state) << 63 | (uint64_t)ring << 56 |
           (uint64_t)lap << 24 | index;
}

/* A FILLING place has a loan, which a sighting without a queue stands for. A message that is being
 * sent on belongs to its old place until its new one is READY. */
static void note_place(struct census *census, struct arena_copy *copy, uint32_t number,
                       const struct ring_place *place, uint64_t order)
{
    const struct queue_copy *queue = &copy->queues.items[number];
    enum place_kind kind = state_kind(place->state);

    digest(census, place->state ^ place->handle * 31);
    if (kind == PLACE_EMPTY || kind == PLACE_FORWARDING)
        return;
    struct sighting *sighting = sighting_of(census, copy, queue->live, place->handle);
    if (!sighting || kind == PLACE_FILLING ||
        (kind == PLACE_LEAVING && sighting->pass == census->pass))
        return;
    sighting->queue = number;
    sighting->order = order;
    sighting->size = place->size;
    sighting->deaths = queue->flags & QUEUE_BROADCAST ? 0 : place->deaths;
    sighting->pass = census->pass;
}

static void read_places(struct census *census, struct arena_copy *copy, uint32_t number)
{
    struct queue_copy *queue = &copy->queues.items[number];
    struct place_cursor cursor = {0};
    struct place_run run;

    while (check(census, queue_read_places(census->core, queue->live, &cursor, &run), EMFILE) &&
           run.count > 0) {
        if (census->pass == 1 && run.first == 0)
            queue->first_laps[cursor.ring] = state_turns(run.places[0].state);
        for (uint32_t i = 0; i < run.count; i++)
            note_place(census, copy, number, &run.places[i],
                       order_of(queue, cursor.ring, run.first + i, run.places[i].state));
        census->cost += COST_OF_READ;
    }
    copy->last_pass = census->pass;
}

/* The end mark is read before the last look at the places, so that it never hides a message. */
static void read_header(struct census *census, struct arena_copy *copy, uint32_t number)
{
    struct queue_copy *queue = &copy->queues.items[number];
    struct queue_header header;

    check(census,
          contents_read(census->core, queue->live->arena, queue->live->offset, &header,
                        QUEUE_FIXED_BYTES),
          EMFILE);
    queue->is_ended = header.is_ended;
    queue->counts = header.counts;
    MAP_FOR_EACH (entry, &queue->live->ends) {
        struct ledger_header ledger;
        ledger_read_header(census->core, entry->pointer, &ledger);
        counts_add(&queue->counts, &ledger.counts);
    }
}

static void read_rings(struct census *census, struct arena_copy *copy, uint32_t number)
{
    struct queue_copy *queue = &copy->queues.items[number];
    struct queue_rings rings;
    uint32_t index;

    if (!check(census, queue_read_rings(census->core, queue->live, &rings), EMFILE))
        return;
    for (uint32_t i = 0; i < rings.count; i++) {
        queue->all_places += rings.at[i].capacity;
        if (message_find(census->core, queue->live, rings.at[i].handle, &index))
            check(census, VECTOR_PUSH(&queue->own_slots, index), ENOMEM);
    }
    queue->live = NULL;
}

typedef void queue_reader(struct census *census, struct arena_copy *copy, uint32_t number);

static void read_queues(struct census *census, struct moment *moment, queue_reader *read)
{
    for (size_t i = 0; i < moment->arenas.count; i++)
        for (uint32_t number = 0; number < moment->arenas.items[i]->queues.count; number++)
            read(census, moment->arenas.items[i], number);
}

/* In the order in which a message goes through them. It enters each before it leaves the one
 * before, so none that was issued can slip through unseen. */
static void take_pass(struct census *census, struct moment *moment)
{
    census->pass++;
    census->digest = 0;
    for (size_t i = 0; i < moment->arenas.count; i++)
        if (!copy_holds_values(moment->arenas.items[i]))
            read_cursors(census, moment->arenas.items[i]);
    read_queues(census, moment, read_header);
    read_queues(census, moment, read_loans);
    read_queues(census, moment, read_places);
    read_queues(census, moment, read_done);
}

int census_take(struct moment *moment)
{
    struct census census = {.core = moment->core};

    LIST_FOR_EACH (struct queue, queue, &moment->core->queues->all, link) {
        struct arena_copy *copy = map_get(&moment->by_id, queue->arena->id);
        if (copy && !copy_queue(moment->core, copy, queue))
            return -ENOMEM;
    }
    for (size_t i = 0; i < moment->arenas.count; i++) {
        struct arena_copy *copy = moment->arenas.items[i];
        if (copy->queues.count > 1)
            qsort(copy->queues.items, copy->queues.count, sizeof(struct queue_copy),
                  compare_queues);
    }

    take_pass(&census, moment);
    bool is_at_rest = !census.has_writers;
    while (!is_at_rest && census.error == 0 &&
           (census.pass < 2 || census.cost < PATIENCE_ENTRIES)) {
        uint64_t before = census.digest;
        take_pass(&census, moment);
        is_at_rest = census.digest == before;
    }
    if (!is_at_rest) {
        census.pass++;
        read_queues(&census, moment, read_places);
    }
    read_queues(&census, moment, read_rings);
    return census.error;
}

/* ---- What follows from it ---- */

static bool ends_with_a_connection(const struct arena_copy *copy, uint32_t index)
{
    uint64_t meta = copy->slots.metas[index];

    if (word_is_foreign(copy->slots.words[index]))
        return true;
    if (!(meta & META_STOCK))
        return meta_holder(meta) != 0;

    const struct lane_copy *lane = &copy->lanes[meta_holder(meta)];
    bool is_issued = lane->is_unread ||
                     position_is_before(tag_detail(copy->slots.tags[index]), lane->cursor) ||
                     (copy->sighting_numbers && copy->sighting_numbers[index] != 0);
    return lane->is_owned || !is_issued;
}

static int compare_sightings(const void *left, const void *right)
{
    const struct sighting *a = left;
    const struct sighting *b = right;

    if (a->queue != b->queue)
        return a->queue < b->queue ? -1 : 1;
    return (a->order > b->order) - (a->order < b->order);
}

/* A queue takes its messages along when it is freed, or ends with a connection. */
static void leave_out_queue_parts(struct arena_copy *copy, const struct queue_copy *queue)
{
    for (size_t i = 0; i < queue->own_slots.count; i++)
        copy_leave_out(copy, queue->own_slots.items[i]);
    for (size_t i = 0; !copy_has(copy, queue->index) && i < queue->set_aside.count; i++)
        copy_leave_out(copy, queue->set_aside.items[i]);
}

/* In queues that never came to rest, more messages can have been seen than there are places. Some
 * of them had then left by the last look, and those go. */
static bool is_in_a_queue(struct arena_copy *copy, const struct sighting *sighting)
{
    struct queue_copy *queue = &copy->queues.items[sighting->queue];

    if (queue->message_count <= queue->all_places || sighting->pass == copy->last_pass)
        return true;
    queue->message_count--;
    return false;
}

static void sort_messages(struct arena_copy *copy)
{
    struct sighting *sightings = copy->sightings.items;
    size_t kept = 0;

    for (size_t i = 0; i < copy->sightings.count; i++) {
        struct sighting *sighting = &sightings[i];
        if (sighting->is_done || sighting->queue == NO_QUEUE || !copy_has(copy, sighting->index) ||
            !copy_has(copy, copy->queues.items[sighting->queue].index))
            sighting->queue = NO_QUEUE;
        else
            copy->queues.items[sighting->queue].message_count++;
    }
    qsort(sightings, copy->sightings.count, sizeof(*sightings), compare_sightings);
    for (size_t i = 0; i < copy->sightings.count; i++) {
        if (sightings[i].queue != NO_QUEUE && is_in_a_queue(copy, &sightings[i]))
            sightings[kept++] = sightings[i];
        else
            copy_leave_out(copy, sightings[i].index);
    }
    copy->sightings.count = kept;
}

void census_finish(struct arena_copy *copy)
{
    for (uint32_t index = 0; index < copy->slot_count; index++)
        if (word_is_live(copy->slots.words[index]) && ends_with_a_connection(copy, index))
            copy_leave_out(copy, index);
    for (size_t i = 0; i < copy->queues.count; i++)
        leave_out_queue_parts(copy, &copy->queues.items[i]);
    if (copy->sightings.count > 0)
        sort_messages(copy);
}
