/* Writes a value arena's slots. Only what a name reaches is saved: all else is garbage, or is kept
 * alive by a connection. */
#include "daemon/saving/value_kinds.h"
#include "daemon/saving/write_slots.h"

#include <errno.h>

#define TOKENS_PER_READ 1024U

struct value_writer {
    struct part_writer *out;
    struct moment *moment;
    struct arena_copy *copy;
    u32_vector unvisited;
};

static uint64_t offset_of(const struct value_writer *writer, uint32_t index)
{
    return (uint64_t)word_location(writer->copy->slots.words[index]) * CELL_UNIT_BYTES;
}

/* The daemon never changes a cell's type, nor anything in a cell that is no container. */
static const uint32_t *live_cell(const struct value_writer *writer, uint32_t index)
{
    return (const void *)((const char *)writer->copy->data_file.base + offset_of(writer, index));
}

static uint32_t read_head(struct value_writer *writer, uint32_t index)
{
    uint32_t head = LOAD_RELAXED(*live_cell(writer, index));

    if (head_type(head) >= CELL_ARRAY)
        moment_read_cells(writer->moment, writer->copy, offset_of(writer, index), &head,
                          sizeof(head));
    return head;
}

/* Reads the container's tokens from `first` on, as many as there are or fit. */
static uint32_t read_tokens(struct value_writer *writer, uint32_t index, uint32_t head,
                            uint32_t first, uint32_t *out)
{
    uint32_t count = min_u32(head_tokens(head) - first, TOKENS_PER_READ);

    moment_read_cells(writer->moment, writer->copy,
                      offset_of(writer, index) + (uint64_t)(1 + first) * CELL_UNIT_BYTES, out,
                      count * sizeof(*out));
    return count;
}

static bool reach(struct value_writer *writer, uint32_t index, bool may_have_children)
{
    uint64_t *left_out = writer->copy->left_out;

    if (!bit_test(left_out, index))
        return true;
    left_out[index / 64] &= ~bit_mask(index);
    return !may_have_children || VECTOR_PUSH(&writer->unvisited, index);
}

static bool reach_all(struct value_writer *writer)
{
    const struct arena_copy *copy = writer->copy;
    uint32_t tokens[TOKENS_PER_READ];
    bool has_memory = true;

    bits_assign(copy->left_out, IMMORTALS, copy->slot_count, true);
    for (size_t i = 0; i < copy->names.count; i++)
        has_memory &= reach(writer, copy->names.items[i].index, true);
    while (has_memory && writer->unvisited.count > 0) {
        uint32_t index = writer->unvisited.items[--writer->unvisited.count];
        uint32_t head = read_head(writer, index);

        for (uint32_t first = 0, count; first < head_tokens(head); first += count) {
            count = read_tokens(writer, index, head, first, tokens);
            for (uint32_t i = 0; i < count && token_index(tokens[i]) < copy->slot_count; i++)
                has_memory &= reach(writer, token_index(tokens[i]), !token_is_leaf(tokens[i]));
        }
    }
    VECTOR_FREE(&writer->unvisited);
    return has_memory;
}

static void write_children(struct value_writer *writer, uint32_t index, uint32_t head)
{
    uint32_t tokens[TOKENS_PER_READ];

    for (uint32_t first = 0, count; first < head_tokens(head); first += count) {
        count = read_tokens(writer, index, head, first, tokens);
        for (uint32_t i = 0; i < count; i++)
            tokens[i] = token_index(tokens[i]);
        put_bytes(writer->out, tokens, count * sizeof(*tokens));
    }
}

static void write_value(struct value_writer *writer, uint32_t index)
{
    uint32_t head = read_head(writer, index);
    enum cell_type type = head_type(head);
    const uint32_t *data = live_cell(writer, index) + 1;
    bool is_filled = type < CELL_ARRAY && (head & CELL_HAS_CAPACITY);
    uint32_t digits = (uint32_t)cell_digits(data - 1, head).length;

    if (digits > 0) {
        put_slot(writer->out, writer->moment, writer->copy, index, SAVED_BIG_INT);
        put_number(writer->out, digits);
        put_bytes(writer->out, data, sizeof(double) + digits);
        return;
    }
    put_slot(writer->out, writer->moment, writer->copy, index,
             kind_of_cell(type) | (is_filled ? SAVED_FILLED : 0));
    if (type >= CELL_ARRAY) {
        put_number(writer->out, head_length(head));
        write_children(writer, index, head);
    } else if (type >= CELL_STRING) {
        put_text(writer->out, (const char *)data, head_length(head));
    } else if (type >= CELL_INT) {
        put_bytes(writer->out, data, sizeof(uint64_t));
    } else if (type == CELL_BOOL) {
        put_number(writer->out, *data != 0);
    }
}

int write_values(struct part_writer *out, struct moment *moment, struct arena_copy *copy)
{
    struct value_writer writer = {.out = out, .moment = moment, .copy = copy};

    if (!moment_read_names(moment) || !reach_all(&writer))
        return -ENOMEM;
    for (uint32_t index = IMMORTALS; index < copy->slot_count && out->error == 0; index++) {
        if (copy_has(copy, index))
            write_value(&writer, index);
        else
            put_slot(out, moment, copy, index, SAVED_FREE);
    }
    return 0;
}
