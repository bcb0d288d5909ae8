/* Making a queue. It is complete before its slot is published, so no client ever sees half of one.
 */
#include "daemon/queues/create.h"

#include "daemon/arenas/slots.h"
#include "daemon/bytes/allocate.h"
#include "daemon/lifetimes/receipts.h"
#include "daemon/queues/contents.h"

#include <errno.h>

static int check_spec(struct core *core, const struct queue_spec *spec)
{
    if (spec->capacity > QUEUE_MAX_CAPACITY)
        return REFUSE(core, ERANGE, "a queue's capacity is at most %u, not %u", QUEUE_MAX_CAPACITY,
                      spec->capacity);
    if (spec->flags & ~(uint32_t)QUEUE_FLAGS)
        return REFUSE(core, EINVAL, "unknown queue flags %#x",
                      spec->flags & ~(uint32_t)QUEUE_FLAGS);
    if ((spec->flags & QUEUE_BROADCAST) && (spec->flags & QUEUE_UNBOUNDED))
        return REFUSE(core, EINVAL,
                      "a broadcast cannot be unbounded: its messages go only when overwritten");
    return 0;
}

static int find_number(struct core *core, const struct arena *arena, uint32_t *number)
{
    for (uint32_t tries = 0; tries < ARENA_MAX_QUEUES; tries++) {
        *number = (uint32_t)((core->queues->last_serial + tries) % ARENA_MAX_QUEUES) + 1;
        if (!queue_by_number(core, arena, *number))
            return 0;
    }
    return REFUSE(core, ENOSPC, "%s has %u queues, which is the limit", LABEL(arena),
                  ARENA_MAX_QUEUES);
}

static int write_block(struct core *core, const struct reservation *reservation, uint64_t offset,
                       const void *from, size_t bytes)
{
    struct file *file = &reservation->arena->data_file;
    uint64_t start = (uint64_t)reservation->locations.items[0] * BLOCK_UNIT_BYTES;

    int r = core->backing->write(core->backing, file, start + offset, from, bytes);
    return r < 0 ? core_explain(core, r, file) : 0;
}

static int zero_block(struct core *core, struct session *session, uint64_t bytes)
{
    static const char zeroes[8 * PAGE_BYTES];
    uint64_t *done = &session->bytes->reservation.zeroed_bytes;
    uint64_t end = min_u64(bytes, *done + (uint64_t)SLICE_PAGES * PAGE_BYTES);

    while (*done < end) {
        size_t part = min_u64(sizeof(zeroes), end - *done);
        int r = write_block(core, &session->bytes->reservation, *done, zeroes, part);
        if (r < 0)
            return r;
        *done += part;
    }
    return *done < bytes ? CORE_AGAIN : 0;
}

static void publish(struct core *core, struct session *session, const struct object_shape *shape,
                    uint32_t number, const struct queue_header *header)
{
    struct reservation *reservation = &session->bytes->reservation;
    struct arena *arena = reservation->arena;
    uint32_t index;
    uint64_t handle = slot_take(core, arena, &index);

    persist_u64(&arena->metas[index],
                meta_make(queue_bytes(header->capacity), shape->alignment, 0) | META_QUEUE);
    persist_u32(&arena->tags[index], tag_make(shape->type, number));
    journal_u64(core, &arena->table_file, &arena->words[index],
                word_live(handle_generation(handle), reservation->locations.items[0]));
    request_commit_result(core, session, handle);
    reservation_complete(reservation);
    queue_new(core, arena, index, handle, header);
}

int queue_create(struct core *core, struct session *session, struct arena *arena,
                 const struct queue_spec *spec)
{
    const struct queue_header header = {
        .magic = QUEUE_MAGIC,
        .capacity = spec->capacity ? spec->capacity : QUEUE_DEFAULT_CAPACITY,
        .flags = spec->flags,
        .max_deliveries = spec->max_deliveries ? spec->max_deliveries : QUEUE_DEFAULT_DELIVERIES,
        .pipe_salt = (uint32_t)core->backing->random(core->backing),
    };
    const struct object_spec object = {queue_bytes(header.capacity), 1, APART_BYTES,
                                       text_of(QUEUE_TYPE_TAG), false};
    struct object_shape shape = {0};
    uint32_t number = 0;

    int r = check_spec(core, spec);
    if (r == 0)
        r = object_shape_of(core, arena, &object, &shape);
    if (r == 0)
        r = find_number(core, arena, &number);
    if (r == 0)
        r = reservation_make(core, session, arena, shape.block_bytes, 1);
    if (r == 0)
        r = zero_block(core, session, object.size);
    if (r == 0)
        r = write_block(core, &session->bytes->reservation, 0, &header, QUEUE_FIXED_BYTES);
    if (r == 0)
        publish(core, session, &shape, number, &header);

    /* The request may be tried again once room has been made, and then gets another block. */
    if (r < 0)
        request_finish(core, session);
    return r;
}
