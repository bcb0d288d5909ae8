#include "daemon/saving/write.h"

#include "daemon/saving/write_slots.h"

#include <errno.h>
#include <handled/base.h>

static uint64_t wall_clock_ms(void)
{
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / NS_PER_MS;
}

static void write_summary(struct part_writer *out, const struct moment *moment)
{
    uint32_t raised = 0;

    put_text(out, HD_VERSION, strlen(HD_VERSION));
    put_number(out, moment->instance_id);
    put_number(out, wall_clock_ms());
    for (uint32_t id = 1; id < SEGMENT_IDS; id++)
        raised += moment->floors[id] > 1;
    put_number(out, raised);
    for (uint32_t id = 1; id < SEGMENT_IDS; id++) {
        if (moment->floors[id] > 1) {
            put_number(out, id);
            put_number(out, moment->floors[id]);
        }
    }
    put_number(out, moment->arenas.count);
}

static uint32_t arena_flags(const struct arena_copy *copy)
{
    uint32_t flags = copy->identity.flags;

    if (!copy_holds_values(copy))
        return 0;
    return SAVED_VALUES | (flags & ARENA_UNTIL_EMPTY ? SAVED_UNTIL_EMPTY : 0) |
           (flags & ARENA_COLLECT_ALWAYS ? SAVED_COLLECT_ALWAYS : 0) |
           (copy->for_document ? SAVED_FOR_DOCUMENT : 0) | (copy->was_used ? SAVED_WAS_USED : 0);
}

static void write_arena_header(struct part_writer *out, const struct arena_copy *copy)
{
    put_text(out, copy->identity.name, copy->identity.name_length);
    put_number(out, arena_flags(copy));
    put_number(out, copy->uid);
    put_number(out, copy->gid);
    put_number(out, copy->mode);
    put_number(out, copy->identity.max_bytes);
    put_number(out, copy->identity.max_objects);
    put_number(out, copy->slot_count);
    for (uint32_t i = 0; i < copy->segment_count; i++)
        put_number(out, copy->segments[i]);
    put_number(out, copy->type_count);
    for (uint32_t i = 0; i < copy->type_count; i++)
        put_text(out, copy->types[i].name, strlen(copy->types[i].name));
}

static void write_queue(struct part_writer *out, const struct arena_copy *copy,
                        const struct queue_copy *queue, const struct sighting *messages)
{
    size_t set_aside = 0;

    for (size_t i = 0; i < queue->set_aside.count; i++)
        set_aside += copy_has(copy, queue->set_aside.items[i]);
    put_number(out, (queue->flags & QUEUE_BROADCAST ? SAVED_BROADCAST : 0) |
                        (queue->flags & QUEUE_UNBOUNDED ? SAVED_UNBOUNDED : 0) |
                        (queue->is_ended ? SAVED_ENDED : 0));
    put_number(out, queue->capacity);
    put_number(out, queue->max_deliveries);
    put_number(out, queue->counts.sent);
    put_number(out, queue->counts.received);
    put_number(out, queue->counts.repeats);
    put_number(out, queue->message_count);
    put_number(out, set_aside);
    for (size_t i = 0; i < queue->message_count; i++) {
        put_number(out, messages[i].index);
        put_number(out, messages[i].size);
        put_number(out, messages[i].deaths);
    }
    for (size_t i = 0; i < queue->set_aside.count; i++)
        if (copy_has(copy, queue->set_aside.items[i]))
            put_number(out, queue->set_aside.items[i]);
}

static void write_queues(struct part_writer *out, const struct arena_copy *copy)
{
    for (size_t i = 0, first = 0; i < copy->queues.count; i++) {
        const struct queue_copy *queue = &copy->queues.items[i];
        if (copy_has(copy, queue->index))
            write_queue(out, copy, queue,
                        queue->message_count > 0 ? copy->sightings.items + first : NULL);
        first += queue->message_count;
    }
}

static void write_names(struct part_writer *out, const struct arena_copy *copy)
{
    size_t count = 0;

    for (size_t i = 0; i < copy->names.count; i++)
        count += copy_has(copy, copy->names.items[i].index);
    put_number(out, count);
    for (size_t i = 0; i < copy->names.count; i++) {
        const struct name_copy *name = &copy->names.items[i];
        if (!copy_has(copy, name->index))
            continue;
        put_text(out, (const char *)copy->name_texts.items + name->text_start, name->text_length);
        put_number(out, name->index);
        put_number(out, name->uid);
    }
}

static int write_arena(struct part_writer *out, struct moment *moment, struct arena_copy *copy)
{
    if (!moment_read_slots(copy))
        return -ENOMEM;
    write_arena_header(out, copy);
    int r = (copy_holds_values(copy) ? write_values : write_objects)(out, moment, copy);
    if (r < 0)
        return r;
    write_queues(out, copy);
    if (!moment_read_names(moment))
        return -ENOMEM;
    write_names(out, copy);
    return out->error;
}

/* After a failure the end mark is not written, so what has been is never taken for a whole file. */
int moment_write(struct moment *moment, int fd, uint64_t *written_bytes)
{
    struct part_writer *out = malloc(sizeof(*out));
    int r = out && moment_read_floors(moment) ? 0 : -ENOMEM;

    if (r == 0) {
        parts_begin(out, fd);
        write_summary(out, moment);
    }
    for (size_t i = 0; i < moment->arenas.count; i++) {
        if (r == 0)
            r = write_arena(out, moment, moment->arenas.items[i]);
        if (!moment_release(moment, moment->arenas.items[i]) && r == 0)
            r = -ENOMEM;
    }
    if (r == 0) {
        r = parts_finish(out);
        *written_bytes = out->written_bytes;
    }
    free(out);
    return r;
}
