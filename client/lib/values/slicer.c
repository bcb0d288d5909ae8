#include "client/lib/values/slicer.h"

/* One more op, with a whole piece of text, still fits a frame and the socket's buffer. */
#define SLICE_BYTES (96 * KIB)

void slicer_free(struct slicer *slicer)
{
    free(slicer->remembered);
}

void slicer_allow_repeats(struct slicer *slicer)
{
    if (slicer->remembered)
        return;
    slicer->remembered =
        calloc(1, REMEMBERED_PLACES * sizeof(uint64_t) + 2 * SLICE_BYTES + TEXT_PIECE_BYTES);
    if (!slicer->remembered)
        return;
    slicer->ops = (uint32_t *)(slicer->remembered + REMEMBERED_PLACES);
    slicer->texts = (uint8_t *)slicer->ops + SLICE_BYTES;
}

/* A collision only means that a string is sent again, so the hash can be weak and quick. */
static uint32_t place_of(const char *text, uint32_t length)
{
    const uint64_t odd = 0x9e3779b97f4a7c15U;
    uint64_t first = 0;
    uint64_t last = 0;

    if (length >= 8) {
        memcpy(&first, text, 8);
        memcpy(&last, text + length - 8, 8);
    } else {
        for (uint32_t i = 0; i < length; i++)
            first = first << 8 | (uint8_t)text[i];
    }
    return (uint32_t)(((first + length) * odd + last) * odd >> 50) % REMEMBERED_PLACES;
}

/* The op to send in place of one whose text is next. */
static uint32_t shorten(struct slicer *slicer, uint32_t op)
{
    uint32_t length = op_count(op);

    if (op_code(op) != CELL_STRING || length == 0 || length >= REMEMBERED_LENGTHS)
        return op;
    const char *texts = (const char *)slicer->builder->text.items;
    struct text text = {texts + slicer->text, length};
    uint32_t place = place_of(text.bytes, length);
    uint64_t known = slicer->remembered[place];

    if (known % REMEMBERED_LENGTHS == length &&
        is_same_text(texts + known / REMEMBERED_LENGTHS, text))
        return op_make(BUILD_REPEAT, place);
    slicer->remembered[place] = slicer->text * REMEMBERED_LENGTHS + length;
    return op_make(BUILD_REMEMBER, place * REMEMBERED_LENGTHS + length);
}

Wire__Build slicer_next(struct slicer *slicer)
{
    const hd_builder *builder = slicer->builder;
    Wire__Build slice = WIRE__BUILD__INIT;
    size_t first_text = slicer->text;

    slice.ops = slicer->remembered ? slicer->ops : builder->ops.items + slicer->op;
    while (slicer->op < builder->ops.count &&
           slice.n_ops * 4 + slice.n_numbers * 8 + slice.text.len < SLICE_BYTES) {
        uint32_t op = builder->ops.items[slicer->op++];
        uint32_t length = op_text_bytes(op);

        if (slicer->remembered) {
            op = slice.ops[slice.n_ops] = shorten(slicer, op);
            if (op_text_bytes(op) > 0)
                memcpy(slicer->texts + slice.text.len, builder->text.items + slicer->text, length);
        }
        slice.n_ops++;
        slice.n_numbers += op_takes_number(op);
        slice.text.len += op_text_bytes(op);
        slicer->text += length;
    }
    if (slice.n_numbers > 0)
        slice.numbers = builder->numbers.items + slicer->number;
    slice.has_text = slice.text.len > 0;
    if (slice.has_text)
        slice.text.data = slicer->remembered ? slicer->texts : builder->text.items + first_text;
    slicer->number += slice.n_numbers;
    slice.sequence = slicer->sequence++;
    slice.last = slicer->op == builder->ops.count;
    return slice;
}
