/* Writes a byte arena's slots. Clients can truncate its data, so that is read, and never mapped. */
#include "daemon/bytes/objects.h"
#include "daemon/saving/census.h"
#include "daemon/saving/write_slots.h"
#include "shm/stock.h"

#include <errno.h>

/* Bytes that were read ahead. Objects of one size that were allocated in a row lie in a row, so
 * each size class has a window of its own. */
struct window {
    uint64_t start, end;
    uint8_t bytes[CHUNK_BYTES];
};

struct object_writer {
    struct part_writer *out;
    struct moment *moment;
    struct arena_copy *copy;
    int error;
    struct map originals; /* by location: the first slot of a cloned block, plus 1 */
    struct window *windows[SIZE_CLASSES];
};

/* What lies past the end of a truncated file is saved as zeroes, which is how clients will find it.
 * One user's mishap must not keep everybody's arenas from being saved. */
static void read_data(struct object_writer *writer, uint64_t offset, void *out, size_t bytes)
{
    struct backing *backing = writer->moment->backing;
    int r = backing->read(backing, &writer->copy->data_file, offset, out, bytes);

    if (r < 0) {
        memset(out, 0, bytes);
        r = backing->read(backing, &writer->copy->data_file, offset, out, bytes);
    }
    if (r < 0 && r != -EIO)
        writer->error = r;
}

/* It reads ahead only when this block closely follows the last, and then twice as far as before. */
static const uint8_t *read_small_block(struct object_writer *writer, uint64_t offset,
                                       uint64_t block_bytes)
{
    struct window **window = &writer->windows[size_class_of(block_bytes)];

    if (UNLIKELY(!*window)) {
        if (!(*window = malloc(sizeof(**window))))
            return NULL;
        (*window)->start = (*window)->end = 0;
    }
    if (UNLIKELY(offset < (*window)->start || offset + block_bytes > (*window)->end)) {
        uint64_t last_bytes = (*window)->end - (*window)->start;
        bool follows = offset - (*window)->start < 2 * last_bytes + PAGE_BYTES;
        uint64_t bytes = follows ? max_u64(2 * last_bytes, block_bytes) : block_bytes;

        (*window)->start = offset;
        (*window)->end = offset + min_u64(bytes, CHUNK_BYTES);
        read_data(writer, offset, (*window)->bytes, (*window)->end - offset);
    }
    return (*window)->bytes + (offset - (*window)->start);
}

static void write_small_block(struct object_writer *writer, uint64_t offset, uint64_t meta)
{
    const uint8_t *block = read_small_block(writer, offset, meta_block_bytes(meta));

    if (UNLIKELY(!block)) {
        writer->error = -ENOMEM;
        return;
    }
    uint64_t size = object_size(block, meta);
    put_number(writer->out, size);
    put_bytes(writer->out, block, size);
}

static void write_large_block(struct object_writer *writer, uint64_t offset, uint64_t meta)
{
    uint64_t size = meta_size(meta);
    uint8_t tail[2];

    if (meta & META_TRAILER) {
        read_data(writer, offset + size - sizeof(tail), tail, sizeof(tail));
        size -= min_u64(trailer_unused_bytes(tail + sizeof(tail)), size);
    }
    put_number(writer->out, size);
    for (size_t done = 0, piece; done < size && writer->out->error == 0; done += piece) {
        piece = size - done;
        void *room = parts_take_room(writer->out, &piece);
        read_data(writer, offset + done, room, piece);
    }
}

/* The first slot that has this one's block. */
static uint32_t original_of(struct object_writer *writer, uint32_t index)
{
    struct map_entry *entry =
        map_put(&writer->originals, word_location(writer->copy->slots.words[index]));

    if (!entry)
        writer->error = -ENOMEM;
    else if (entry->number == 0)
        entry->number = index + 1;
    return entry ? (uint32_t)entry->number - 1 : index;
}

static void write_object(struct object_writer *writer, uint32_t index)
{
    const struct arena_copy *copy = writer->copy;
    uint64_t meta = copy->slots.metas[index];
    uint64_t offset = (uint64_t)word_location(copy->slots.words[index]) * BLOCK_UNIT_BYTES;
    uint32_t original = meta & META_CLONED ? original_of(writer, index) : index;
    enum saved_kind kind = meta & META_QUEUE   ? SAVED_QUEUE
                           : original != index ? SAVED_CLONE
                                               : SAVED_BLOCK;

    put_slot(writer->out, writer->moment, copy, index,
             kind | (meta & META_NAMED ? SAVED_NAMED : 0) |
                 (meta & META_CLONED ? SAVED_CLONED : 0));
    put_number(writer->out, tag_type(copy->slots.tags[index]));
    if (kind == SAVED_CLONE)
        put_number(writer->out, original);
    if (kind != SAVED_BLOCK)
        return;
    put_number(writer->out, lowest_bit(meta_alignment(meta)));
    if (meta_size(meta) <= SMALL_MAX_BYTES)
        write_small_block(writer, offset, meta);
    else
        write_large_block(writer, offset, meta);
}

int write_objects(struct part_writer *out, struct moment *moment, struct arena_copy *copy)
{
    struct object_writer writer = {.out = out, .moment = moment, .copy = copy};

    census_finish(copy);
    for (uint32_t index = 0; index < copy->slot_count && (writer.error | out->error) == 0;
         index++) {
        if (copy_has(copy, index))
            write_object(&writer, index);
        else
            put_slot(out, moment, copy, index, SAVED_FREE);
    }
    map_free(&writer.originals);
    for (size_t i = 0; i < SIZE_CLASSES; i++)
        free(writer.windows[i]);
    return writer.error;
}
