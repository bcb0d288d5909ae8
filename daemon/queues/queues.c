#include "daemon/queues/queues.h"

#include <errno.h>

static uint64_t number_key(const struct arena *arena, uint32_t number)
{
    return (uint64_t)arena->id << 16 | number;
}

struct queue *queue_by_number(const struct core *core, const struct arena *arena, uint32_t number)
{
    return map_get(&core->queues->by_number, number_key(arena, number));
}

/* The header may have been written over, but the object's size cannot have been. */
static uint32_t capacity_for(uint64_t bytes)
{
    uint32_t capacity = 0;

    for (uint32_t step = QUEUE_MAX_CAPACITY; step > 0; step /= 2)
        if (capacity + step <= QUEUE_MAX_CAPACITY && queue_bytes(capacity + step) <= bytes)
            capacity += step;
    return capacity;
}

struct queue *queue_new(struct core *core, struct arena *arena, uint32_t index, uint64_t handle,
                        const struct queue_header *header)
{
    struct core_queues *queues = core->queues;
    struct queue *queue = must_calloc(sizeof(*queue));

    *queue = (struct queue){
        .handle = handle,
        .arena = arena,
        .index = index,
        .number = tag_detail(arena->tags[index]),
        .serial = ++queues->last_serial,
        .offset = (uint64_t)word_location(arena->words[index]) * BLOCK_UNIT_BYTES,
        .capacity = capacity_for(meta_size(arena->metas[index])),
        .flags = header->flags & QUEUE_BROADCAST ? QUEUE_BROADCAST : header->flags & QUEUE_FLAGS,
        .max_deliveries = header->max_deliveries,
        .pipe = {.kind = FILE_PIPE, .number = (uint32_t)handle, .salt = header->pipe_salt},
    };
    list_init(&queue->link);
    list_init(&queue->sweep_link);
    list_append(&queues->all, &queue->link);
    must_put(&queues->by_handle, handle)->pointer = queue;
    queue->number_key = number_key(arena, queue->number);
    must_put(&queues->by_number, queue->number_key)->pointer = queue;
    return queue;
}

/* The arena may be gone already, when the daemon is closing. */
void queue_free(struct core *core, struct queue *queue)
{
    while (queue->ends.count > 0)
        end_free(map_from(&queue->ends, 0)->pointer);
    map_remove(&core->queues->by_handle, queue->handle);
    map_remove(&core->queues->by_number, queue->number_key);
    core->backing->close(core->backing, &queue->pipe);
    list_remove(&queue->link);
    list_remove(&queue->sweep_link);
    map_free(&queue->ends);
    VECTOR_FREE(&queue->set_aside);
    free(queue);
}

int queue_find(struct core *core, const struct arena *arena, uint64_t handle, struct queue **out)
{
    uint32_t index = 0;
    int r = arena->kind->find(core, arena, handle, &index);

    if (r == 0 && !(*out = map_get(&core->queues->by_handle, handle)))
        return REFUSE(core, EINVAL, "handle " HANDLE_FORMAT " is not a queue", handle);
    return r;
}

struct end *end_new(struct queue *queue, uint32_t number, struct session *session,
                    uint32_t ledger_number, uint32_t bits)
{
    struct end *end = must_calloc(sizeof(*end));

    *end = (struct end){queue,
                        number,
                        session,
                        ledger_number,
                        .writes = bits & END_WRITES,
                        .polls = bits & END_POLLS};
    list_init(&end->review_link);
    must_put(&queue->ends, (uint64_t)number + 1)->pointer = end;
    if (session)
        must_put(&session->queues->ends, (uint64_t)ledger_number + 1)->pointer = end;
    queue->read_only_ends += !end->writes;
    queue->read_only_pollers += !end->writes && end->polls;
    return end;
}

void end_free(struct end *end)
{
    struct queue *queue = end->queue;

    queue->read_only_ends -= !end->writes;
    queue->read_only_pollers -= !end->writes && end->polls;
    map_remove(&queue->ends, (uint64_t)end->number + 1);
    if (end->session)
        map_remove(&end->session->queues->ends, (uint64_t)end->ledger_number + 1);
    list_remove(&end->review_link);
    free(end);
}
