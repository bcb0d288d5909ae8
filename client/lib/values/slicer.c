#include "client/lib/values/slicer.h"

/* One more op, with a whole piece of text, still fits a frame and the socket's buffer. */
#define SLICE_BYTES (96 * KIB)
#define REMEMBERED_TEXT_BYTES (256 * KIB)

struct slicer_room {
    /* A place's entry is its string's offset in `remembered_text` * REMEMBERED_LENGTHS + length. */
    uint32_t remembered[REMEMBERED_PLACES];
    uint32_t remembered_bytes;
    char remembered_text[REMEMBERED_TEXT_BYTES];

    uint32_t ops[SLICE_BYTES / sizeof(uint32_t)];
    uint64_t numbers[SLICE_BYTES / sizeof(uint64_t)];
    uint8_t text[SLICE_BYTES + TEXT_PIECE_BYTES];
};

Wire__Build slice_of_small_tree(const hd_builder *tree)
{
    return *MESSAGE(Build, build, .last = true, .n_ops = tree->ops.count, .ops = tree->ops.items,
                    .n_numbers = tree->numbers.count, .numbers = tree->numbers.items,
                    .has_text = tree->text.count > 0, .text = {tree->text.count, tree->text.items});
}

static void forget_strings(struct slicer_room *room)
{
    memset(room->remembered, 0, sizeof(room->remembered));
    room->remembered_bytes = 0;
}

static void keep_failure(struct slicer *slicer, int result)
{
    if (result < 0)
        error_save(&slicer->error);
}

void slicer_open(struct slicer *slicer, hd_client *client, hd_arena arena)
{
    struct slicer_room *room = malloc(sizeof(*room));

    *slicer = (struct slicer){.client = client, .arena = arena.raw, .room = room};
    if (!room) {
        keep_failure(slicer, fail_no_memory());
        return;
    }
    forget_strings(room);
    slicer->slice = *MESSAGE(Build, build, .ops = room->ops, .numbers = room->numbers,
                             .has_text = true, .text = {0, room->text});
}

void slicer_close(struct slicer *slicer)
{
    call_end(&slicer->call);
    free(slicer->room);
    slicer->room = NULL;
}

static void wait_for_slice(struct slicer *slicer)
{
    if (slicer->error.code == 0 && slicer->call) {
        int r = call_wait(slicer->call, 0);
        keep_failure(slicer, r);
        slicer->has_shortcuts = r == 0 && slicer->call->reply->takes_repeats;
    }
    call_end(&slicer->call);
}

static Wire__Request request_of(struct slicer *slicer)
{
    return request_on(slicer->arena, REQUEST(BUILD, build, &slicer->slice));
}

static void send_slice(struct slicer *slicer)
{
    wait_for_slice(slicer);
    if (slicer->error.code == 0)
        keep_failure(slicer, call_start_in_turn(slicer->client, request_of(slicer), &slicer->call));
    slicer->slice.sequence++;
    slicer->slice.n_ops = slicer->slice.n_numbers = slicer->slice.text.len = 0;
}

void slicer_ask_for_shortcuts(struct slicer *slicer)
{
    send_slice(slicer);
    wait_for_slice(slicer);
}

/* A collision only means that a string is sent again, so the hash can be weak and quick. */
static uint32_t place_of(struct text text)
{
    const uint64_t odd = 0x9e3779b97f4a7c15U;
    uint64_t first = 0;
    uint64_t last = 0;

    if (text.length >= 8) {
        memcpy(&first, text.bytes, 8);
        memcpy(&last, text.bytes + text.length - 8, 8);
    } else if (text.length >= 4) {
        memcpy(&first, text.bytes, 4);
        memcpy(&last, text.bytes + text.length - 4, 4);
    } else {
        for (size_t i = 0; i < text.length; i++)
            first = first << 8 | (uint8_t)text.bytes[i];
    }
    return (uint32_t)(((first + text.length) * odd + last) * odd >> 50) % REMEMBERED_PLACES;
}

/* The op to send for a short string: one that has come before is only referred to. */
static ALWAYS_INLINE uint32_t shorten(struct slicer_room *room, struct text text)
{
    uint32_t length = (uint32_t)text.length;
    uint32_t place = place_of(text);
    uint32_t known = room->remembered[place];

    if (known % REMEMBERED_LENGTHS == length &&
        is_same_text(room->remembered_text + known / REMEMBERED_LENGTHS, text))
        return op_make(BUILD_REPEAT, place);
    if (!span_fits(room->remembered_bytes, length, REMEMBERED_TEXT_BYTES))
        forget_strings(room);
    memcpy(room->remembered_text + room->remembered_bytes, text.bytes, length);
    room->remembered[place] = room->remembered_bytes * REMEMBERED_LENGTHS + length;
    room->remembered_bytes += length;
    return op_make(BUILD_REMEMBER, place * REMEMBERED_LENGTHS + length);
}

/* False after a failure. */
static inline bool make_room(struct slicer *slicer)
{
    const Wire__Build *slice = &slicer->slice;

    if (UNLIKELY(slice->n_ops * 4 + slice->n_numbers * 8 + slice->text.len >= SLICE_BYTES))
        send_slice(slicer);
    return slicer->error.code == 0;
}

void slicer_add_op(struct slicer *slicer, uint32_t op)
{
    if (make_room(slicer))
        slicer->slice.ops[slicer->slice.n_ops++] = op;
}

static ALWAYS_INLINE void add_text(struct slicer *slicer, uint32_t op, struct text text)
{
    Wire__Build *slice = &slicer->slice;

    if (!make_room(slicer))
        return;
    if (slicer->has_shortcuts && op_code(op) == CELL_STRING && text.length < REMEMBERED_LENGTHS)
        op = shorten(slicer->room, text);
    slice->ops[slice->n_ops++] = op;
    if (op_code(op) != BUILD_REPEAT) {
        memcpy(slice->text.data + slice->text.len, text.bytes, text.length);
        slice->text.len += text.length;
    }
}

void slicer_add_value(struct slicer *slicer, const hd_builder *tree, struct tree_cursor *at)
{
    struct tree_cursor next = *at;

    /* The pieces of a long text are no values, and may follow the last one. */
    for (size_t values = 1; values > 0 || (next.op < tree->ops.count &&
                                           op_code(tree->ops.items[next.op]) == BUILD_PIECE);) {
        uint32_t op = tree->ops.items[next.op++];
        uint32_t length = op_text_bytes(op);

        values -= op_code(op) != BUILD_PIECE;
        if (length > 0) {
            add_text(slicer, op, (struct text){(const char *)tree->text.items + next.text, length});
            next.text += length;
            continue;
        }
        values += op_children(op);
        slicer_add_op(slicer, op);
        if (op_takes_number(op) && slicer->error.code == 0)
            slicer->slice.numbers[slicer->slice.n_numbers++] = tree->numbers.items[next.number];
        next.number += op_takes_number(op);
    }
    *at = next;
}

int slicer_finish(struct slicer *slicer, hd_handle *root)
{
    wait_for_slice(slicer);
    if (slicer->error.code != 0)
        return error_restore(&slicer->error);
    slicer->slice.last = true;
    return call_simple(slicer->client, request_of(slicer), root);
}
