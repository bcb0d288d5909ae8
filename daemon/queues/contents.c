#include "daemon/queues/contents.h"

#include "daemon/arenas/slots.h"
#include "daemon/bytes/objects.h"

#include <errno.h>
#include <string.h>

static bool is_settled(int result)
{
    return result != -EMFILE && result != -ENFILE && result != -ENOMEM;
}

bool contents_read(struct core *core, struct arena *arena, uint64_t offset, void *out, size_t bytes)
{
    int r = core->backing->read(core->backing, &arena->data_file, offset, out, bytes);

    if (r < 0)
        memset(out, 0, bytes);
    return is_settled(r);
}

bool contents_write(struct core *core, struct arena *arena, uint64_t offset, const void *from,
                    size_t bytes)
{
    return is_settled(core->backing->write(core->backing, &arena->data_file, offset, from, bytes));
}

bool message_find(const struct core *core, const struct queue *queue, uint64_t handle,
                  uint32_t *index)
{
    const struct arena *arena = queue->arena;

    return core->arenas->segments[handle_id(handle)].arena == arena &&
           slot_is_live(core, arena, handle, index) && word_has_bytes(arena->words[*index]) &&
           !(arena->metas[*index] & META_QUEUE);
}

void message_free(struct core *core, const struct queue *queue, uint64_t handle)
{
    uint32_t index;

    if (message_find(core, queue, handle, &index))
        object_revoke(core, queue->arena, index, handle);
}

bool queue_read_rings(struct core *core, const struct queue *queue, struct queue_rings *out)
{
    const struct arena *arena = queue->arena;
    uint64_t handles[QUEUE_MAX_RINGS] = {0};

    out->at[0] =
        (struct ring_extent){0, queue->offset + sizeof(struct queue_header), queue->capacity};
    if ((queue->flags & QUEUE_UNBOUNDED) &&
        !contents_read(core, queue->arena, QUEUE_FIELD(queue, rings), handles, sizeof(handles)))
        return false;

    for (out->count = 1; out->count < QUEUE_MAX_RINGS; out->count++) {
        uint32_t capacity = queue_ring_capacity(queue->capacity, out->count);
        uint32_t index;

        if (!message_find(core, queue, handles[out->count], &index) ||
            meta_size(arena->metas[index]) < ring_bytes(capacity))
            break;
        out->at[out->count] = (struct ring_extent){
            handles[out->count], (uint64_t)word_location(arena->words[index]) * BLOCK_UNIT_BYTES,
            capacity};
    }
    return true;
}

bool rings_include(const struct queue_rings *rings, uint64_t handle)
{
    for (uint32_t i = 1; i < rings->count; i++)
        if (rings->at[i].handle == handle)
            return true;
    return false;
}

static bool read_run(struct core *core, const struct queue *queue, const struct place_run *run,
                     struct ring_place *out)
{
    return contents_read(core, queue->arena, place_offset(&run->ring, run->first), out,
                         run->count * sizeof(*out));
}

bool queue_read_places(struct core *core, const struct queue *queue, struct place_cursor *cursor,
                       struct place_run *out)
{
    struct queue_rings rings;

    out->count = 0;
    if (!queue_read_rings(core, queue, &rings))
        return false;
    while (cursor->ring < rings.count && cursor->index >= rings.at[cursor->ring].capacity)
        *cursor = (struct place_cursor){cursor->ring + 1, 0};
    if (cursor->ring >= rings.count)
        return true;

    out->ring = rings.at[cursor->ring];
    out->first = cursor->index;
    out->count = min_u32(out->ring.capacity - out->first, PLACES_PER_READ);
    if (!read_run(core, queue, out, out->places))
        return false;
    cursor->index += out->count;
    return true;
}

bool place_run_confirm(struct core *core, const struct queue *queue, struct place_run *run)
{
    struct ring_place again[PLACES_PER_READ];

    if (run->count > 0 && !read_run(core, queue, run, again))
        return false;
    for (uint32_t i = 0; i < run->count; i++) {
        uint64_t state = run->places[i].state;
        if (!state_is_held_as(again[i].state, state_kind(state), state_end(state)) ||
            again[i].handle != run->places[i].handle)
            run->places[i] = (struct ring_place){0};
    }
    return true;
}

int queue_open_pipe(struct core *core, struct queue *queue)
{
    int r = queue->pipe.is_open ? 0 : core->backing->create(core->backing, &queue->pipe);
    return r < 0 ? core_explain(core, r, &queue->pipe) : 0;
}

/* A futex must change before its sleepers are woken. The daemon cannot increment it atomically
 * through a file, so it writes a random value instead. */
static bool wake_sleepers(struct core *core, const struct queue *queue, uint64_t bell)
{
    struct backing *backing = core->backing;
    uint64_t futex = bell + offsetof(struct bell, rings);

    return contents_write(core, queue->arena, futex,
                          &(uint32_t){(uint32_t)backing->random(backing)}, sizeof(uint32_t)) &&
           is_settled(backing->wake_sleepers(backing, &queue->arena->data_file, futex));
}

bool queue_wake_all(struct core *core, struct queue *queue)
{
    if (!wake_sleepers(core, queue, QUEUE_FIELD(queue, arrivals)) ||
        !wake_sleepers(core, queue, QUEUE_FIELD(queue, departures)))
        return false;

    int r = queue_open_pipe(core, queue);
    return is_settled(r < 0 ? r : core->backing->wake_pollers(core->backing, &queue->pipe));
}

void queue_prune_set_aside(const struct core *core, struct queue *queue)
{
    u64_vector *handles = &queue->set_aside;
    size_t kept = 0;
    uint32_t index;

    for (size_t i = 0; i < handles->count; i++)
        if (message_find(core, queue, handles->items[i], &index))
            handles->items[kept++] = handles->items[i];
    handles->count = kept;
}
