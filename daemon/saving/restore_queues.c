/* Restores queues, as if one sender had just sent all their messages. */
#include "daemon/bytes/objects.h"
#include "daemon/saving/restorer.h"

static void publish(struct arena *arena, uint32_t index, uint32_t generation, uint64_t offset,
                    uint64_t meta)
{
    arena->metas[index] = meta;
    arena->words[index] = word_live(generation, (uint32_t)(offset / BLOCK_UNIT_BYTES));
}

/* Receivers and senders start from this hint. Without it, each would first walk the whole ring. */
static void write_tail(struct restorer *restorer, uint32_t messages_left)
{
    const struct queue_draft *queue = &restorer->queue;
    uint64_t tail =
        messages_left < queue->ring_capacity ? turn_make(0, messages_left) : turn_make(1, 0);

    restore_write(restorer, queue->ring_offset + offsetof(struct ring_header, tail), &tail,
                  sizeof(tail));
}

void restore_queue(void *context, const struct saved_queue *saved)
{
    struct restorer *restorer = context;
    struct arena *arena = restorer->arena;
    struct backing *backing = restorer->core->backing;
    uint32_t type = tag_type(arena->tags[saved->index]);
    uint64_t bytes = queue_bytes(saved->capacity);
    const struct queue_header header = {
        .magic = QUEUE_MAGIC,
        .capacity = saved->capacity,
        .flags = (saved->flags & SAVED_BROADCAST ? QUEUE_BROADCAST : 0U) |
                 (saved->flags & SAVED_UNBOUNDED ? QUEUE_UNBOUNDED : 0U),
        .max_deliveries = saved->max_deliveries,
        .is_ended = (saved->flags & SAVED_ENDED) != 0,
        .pipe_salt = (uint32_t)backing->random(backing),
        .counts = {saved->sent, saved->received, saved->repeats},
    };

    bool is_possible =
        is_queue_type(arena->table, type) && bytes <= arena->table->identity.max_bytes;
    uint64_t offset = restorer_require(restorer, is_possible, "a queue")
                          ? restore_take_pages(restorer, bytes)
                          : 0;
    if (offset == 0)
        return;
    restorer->queue = (struct queue_draft){.saved = *saved,
                                           .number = restorer->queue.number + 1,
                                           .offset = offset,
                                           .ring_capacity = saved->capacity,
                                           .ring_offset = offset + sizeof(header)};
    restore_write(restorer, offset, &header, offsetof(struct queue_header, ends));
    write_tail(restorer, saved->message_count);
    arena->tags[saved->index] = tag_make(type, restorer->queue.number);
    publish(arena, saved->index, word_generation(arena->words[saved->index]), offset,
            arena->metas[saved->index] | meta_make(bytes, APART_BYTES, 0));
}

/* The rings that the queue had were left out of the file, so their slots at least are free. */
static bool find_free_slot(struct restorer *restorer, uint32_t *index)
{
    const struct arena *arena = restorer->arena;

    while ((*index = restorer->free_slot_cursor++) < arena->slot_count)
        if (word_is_free(arena->words[*index]) && !(arena->metas[*index] & META_QUEUE) &&
            word_generation(arena->words[*index]) != GENERATION_RETIRED &&
            *index % SEGMENT_SLOTS != SLOT_OF_ARENA)
            return true;
    return false;
}

static bool add_ring(struct restorer *restorer)
{
    struct queue_draft *queue = &restorer->queue;
    struct arena *arena = restorer->arena;
    uint32_t index = 0;

    if (!restorer_require(restorer,
                          ++queue->ring < QUEUE_MAX_RINGS && find_free_slot(restorer, &index),
                          "the number of messages"))
        return false;
    queue->ring_capacity = queue_ring_capacity(queue->saved.capacity, queue->ring);
    queue->ring_filled = 0;
    uint64_t bytes = max_u64(ring_bytes(queue->ring_capacity), SMALL_MAX_BYTES + 1);
    if ((queue->ring_offset = restore_take_pages(restorer, bytes)) == 0)
        return false;

    uint32_t id = arena->table->segments[index / SEGMENT_SLOTS];
    uint32_t generation = max_u32(word_generation(arena->words[index]),
                                  entry_floor(restorer->core->directory->entries[id]));
    publish(arena, index, generation, queue->ring_offset, meta_make(bytes, BLOCK_UNIT_BYTES, 0));
    restore_write(restorer,
                  queue->offset + offsetof(struct queue_header, rings) +
                      queue->ring * sizeof(uint64_t),
                  &(uint64_t){slot_handle(arena, index)}, sizeof(uint64_t));
    write_tail(restorer, queue->saved.message_count - queue->filled);
    return true;
}

static void put_in_line(struct restorer *restorer, const struct saved_message *message)
{
    struct queue_draft *queue = &restorer->queue;
    struct ring_place place = {.state = turn_make(1, PLACE_READY),
                               .handle = slot_handle(restorer->arena, message->index),
                               .size = message->size};

    if (queue->ring_filled == queue->ring_capacity && !add_ring(restorer))
        return;
    if (queue->saved.flags & SAVED_BROADCAST)
        place.number = queue->filled + 1;
    else
        place.deaths = message->deaths;
    restore_write(restorer,
                  queue->ring_offset + ring_places_offset(queue->ring_capacity) +
                      queue->ring_filled * sizeof(place),
                  &place, sizeof(place));
    queue->ring_filled++;
    queue->filled++;
}

void restore_message(void *context, const struct saved_message *message)
{
    struct restorer *restorer = context;
    struct arena *arena = restorer->arena;
    uint32_t index = message->index;

    if (!restorer_require(restorer,
                          word_is_live(arena->words[index]) && !(arena->metas[index] & META_QUEUE),
                          "a message"))
        return;
    if (message->is_set_aside) {
        arena->tags[index] = tag_make(tag_type(arena->tags[index]), restorer->queue.number);
        arena->metas[index] |= META_SET_ASIDE;
    } else {
        put_in_line(restorer, message);
    }
}
