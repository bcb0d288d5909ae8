#include "daemon/values/tree.h"

#include "daemon/values/build.h"
#include "daemon/values/collect.h"
#include "daemon/values/graph.h"
#include "proto/build.h"
#include "shm/digits.h"

#include <errno.h>
#include <string.h>

#define COST_OF_OP 12U
#define COST_OF_REPEAT 2U
#define COST_OF_COLLECTING_LINK 4U
#define LOOKAHEAD_OPS 16U
#define CODES_WITHOUT_CONTENT \
    (1U << CELL_NULL | 1U << CELL_BOOL | 1U << CELL_ARRAY | 1U << CELL_OBJECT | 1U << BUILD_REPEAT)
#define NO_VALUE (CORE_AGAIN + 1) /* the op was taken, but leaves no value to add to the tree */

struct builder {
    struct core *core;
    struct arena *arena;
    struct tree *tree;
    struct new_cell *pending;
    const struct build_slice *slice;

    /* The next ops have been hashed, so that their places in the intern table are on their way. */
    size_t ahead_op, ahead_number, ahead_text;
    uint32_t hashes[LOOKAHEAD_OPS]; /* by the op's position, wrapped around */
};

void tree_drop(struct core *core, struct tree *tree)
{
    struct arena *arena = working_arena(core, tree->arena);

    if (arena) {
        for (size_t i = 0; i < tree->frames.count; i++)
            values_of(arena)->counts[tree->frames.items[i].index] &= ~COUNT_OPEN;
        if (tree->long_text.units > 0)
            values_want_round(core, arena);
        cell_drop(arena, tree->long_text);
        if (tree->root != 0)
            value_unanchor(core, arena, tree->root);
        for (size_t i = 0; i < tree->displaced.count; i++)
            value_unanchor(core, arena, tree->displaced.items[i]);
        for (size_t i = 0; i < tree->aside.count; i++)
            if (tree->aside.items[i] != 0)
                value_unanchor(core, arena, slot_handle(arena, token_index(tree->aside.items[i])));
    }
    VECTOR_FREE(&tree->aside);
    VECTOR_FREE(&tree->frames);
    VECTOR_FREE(&tree->displaced);
    free(tree->remembered);
    *tree = (struct tree){0};
}

static struct build_frame *top_frame(const struct tree *tree)
{
    return tree->frames.count > 0 ? &tree->frames.items[tree->frames.count - 1] : NULL;
}

static bool is_whole(const struct tree *tree)
{
    return tree->frames.count == 0 && tree->root != 0;
}

static bool expects_key(const struct builder *b)
{
    const struct build_frame *frame = top_frame(b->tree);
    return frame && frame->is_object && frame->remaining % 2 == 0;
}

static void add_key(struct builder *b, struct build_frame *frame, uint32_t *object, uint32_t token)
{
    struct member_place place = member_locate(b->arena, object, frame->filled, token);

    frame->position = place.position;
    if (place.position != MEMBER_ABSENT)
        return;
    frame->position = frame->filled++;
    value_link(values_of(b->arena), token);
    persist_u32(&object[1 + (size_t)frame->position * 2], token);
    if (place.entry) {
        persist_u32(place.entry, member_entry_make(place.hash, frame->position));
        persist_u32(object, head_with_length(*object, frame->filled));
    }
}

/* A value whose key came again. It may hold remembered strings, so it lives as long as the build.
 */
static void displace(struct builder *b, uint32_t token)
{
    uint64_t handle = slot_handle(b->arena, token_index(token));

    value_anchor(b->core, b->arena, handle);
    must(VECTOR_PUSH(&b->tree->displaced, handle));
    value_unlink(b->core, b->arena, token);
}

static ALWAYS_INLINE void add_to_parent(struct builder *b, struct build_frame *frame,
                                        uint32_t token)
{
    uint32_t *cell = cell_of(b->arena, frame->index);
    bool is_array = !frame->is_object;

    if (frame->remaining-- % 2 == 0 && !is_array) {
        add_key(b, frame, cell, token);
        return;
    }
    uint32_t *place = &cell[1 + (is_array ? frame->filled++ : (size_t)frame->position * 2 + 1)];
    uint32_t replaced = *place;
    value_link(values_of(b->arena), token);
    persist_u32(place, token);
    if (UNLIKELY(replaced != 0))
        displace(b, replaced);
}

/* Finishes a container. A small object was sized for all the pairs that were announced; if some
 * keys were repeated, the unused entries are given back. */
static void close_container(struct builder *b, const struct build_frame *frame)
{
    struct values *values = values_of(b->arena);
    uint32_t *cell = cell_of(b->arena, frame->index);
    uint32_t unused = head_length(*cell) - frame->filled;

    values->counts[frame->index] &= ~COUNT_OPEN;
    if (unused > 0) {
        persist_u32(cell, head_with_length(*cell, frame->filled));
        cell_drop(b->arena, (struct new_cell){(uint32_t)(cell - values->cells), unused * 2});
    }
}

static ALWAYS_INLINE void add_value(struct builder *b, uint32_t token, uint32_t op)
{
    bool is_object = op_code(op) == CELL_OBJECT;
    uint32_t children = op_children(op);
    struct tree *tree = b->tree;
    struct build_frame *frame = top_frame(tree);

    if (frame) {
        add_to_parent(b, frame, token);
    } else {
        tree->root = slot_handle(b->arena, token_index(token));
        value_anchor(b->core, b->arena, tree->root);
    }
    if (children > 0) {
        values_of(b->arena)->counts[token_index(token)] |= COUNT_OPEN;
        must(VECTOR_PUSH(&tree->frames,
                         (struct build_frame){token_index(token), children, 0, 0, is_object}));
    }
    while ((frame = top_frame(tree)) && frame->remaining == 0) {
        close_container(b, frame);
        tree->frames.count--;
    }
}

/* Until they are filled in, its tokens are 0, which is the immortal "invalid". */
static int make_container(struct builder *b, enum cell_type type, uint32_t count, uint32_t *token)
{
    bool indexed = type == CELL_OBJECT && count > MEMBERS_UNINDEXED_MAX;
    uint32_t head = head_make(type, indexed ? 0 : count, indexed);

    if (count > VALUE_MAX_LENGTH || b->tree->frames.count >= VALUE_MAX_DEPTH)
        return REFUSE(b->core, ERANGE,
                      "a container has at most %u entries, and a tree at most %u levels",
                      VALUE_MAX_LENGTH, VALUE_MAX_DEPTH);
    return container_make(b->core, b->arena, head, count, b->pending, token);
}

/* A string, bytes, or the digits of an integer, whose content is still to come. */
static int begin_long_text(struct builder *b, uint32_t head, uint32_t length)
{
    struct tree *tree = b->tree;

    if (length > VALUE_TEXT_MAX_BYTES)
        return REFUSE(b->core, ERANGE, "a text has at most %u bytes", VALUE_TEXT_MAX_BYTES);
    int r = cell_take(b->core, b->arena, cell_units(head, length), &tree->long_text);
    if (r != 0)
        return r;
    cell_begin(values_of(b->arena), tree->long_text, head, length);
    tree->long_head = head;
    tree->long_length = length;
    tree->long_received = 0;
    tree->long_hash = head_type(head);
    return NO_VALUE;
}

static int refuse_digits(struct builder *b)
{
    return REFUSE(b->core, EINVAL, "malformed tree: its digits are not an integer beyond 64 bits");
}

/* Completes a cell that has all of its digits. */
static int publish_digits(struct builder *b, struct new_cell *space, uint32_t *token)
{
    uint32_t *cell = values_of(b->arena)->cells + space->start + 1;
    struct text digits = cell_digits(cell, *cell);
    double nearest = digits_to_double(digits);

    memcpy(cell + 1, &nearest, sizeof(nearest));
    *token = value_publish(b->core, b->arena, space->start + 1);
    *space = (struct new_cell){0};
    return 0;
}

static bool starts_big_integer(struct text digits)
{
    int64_t small;
    return digits_are_integer(digits) && !digits_to_int(digits, &small);
}

static int make_digits(struct builder *b, struct text digits, uint32_t *token)
{
    uint32_t length = (uint32_t)digits.length;

    int r = starts_big_integer(digits) ? slots_ensure(b->core, b->arena, 1) : refuse_digits(b);
    if (r == 0)
        r = cell_take(b->core, b->arena, cell_units(HEAD_OF_DIGITS, length), b->pending);
    if (r != 0)
        return r;
    uint32_t location = cell_begin(values_of(b->arena), *b->pending, HEAD_OF_DIGITS, length);
    memcpy(values_of(b->arena)->cells + location + DIGITS_OFFSET, digits.bytes, length);
    return publish_digits(b, b->pending, token);
}

static int add_digits(struct builder *b, struct text piece, uint32_t *token)
{
    struct tree *tree = b->tree;
    uint32_t *cell = values_of(b->arena)->cells + tree->long_text.start + 1;

    if (!(tree->long_received == 0 ? starts_big_integer(piece) : digits_only(piece)))
        return refuse_digits(b);
    memcpy((char *)(cell + DIGITS_OFFSET) + tree->long_received, piece.bytes, piece.length);
    tree->long_received += (uint32_t)piece.length;
    if (tree->long_received < tree->long_length)
        return NO_VALUE;
    tree->long_head = 0;
    return publish_digits(b, &tree->long_text, token);
}

static void finish_long_text(struct builder *b, uint32_t *token)
{
    struct tree *tree = b->tree;
    uint32_t *cell = values_of(b->arena)->cells + tree->long_text.start;
    enum cell_type type = head_type(*cell);
    uint32_t hash = cell[tree->long_text.units - 1] = (uint32_t)tree->long_hash;
    uint32_t equal = intern_find(b->arena, type, cell_text(cell), hash);

    if (equal != 0) {
        cell_drop(b->arena, tree->long_text);
        *token = token_make(type, equal);
    } else {
        *token = value_publish(b->core, b->arena, tree->long_text.start);
        intern_remember(b->arena, token_index(*token));
    }
    tree->long_text = (struct new_cell){0};
    tree->long_head = 0;
}

static int add_piece(struct builder *b, struct text piece, uint32_t *token)
{
    struct tree *tree = b->tree;
    uint32_t length = tree->long_length;

    if (tree->long_head == 0 || !span_fits(tree->long_received, piece.length, length))
        return REFUSE(b->core, EINVAL, "malformed tree: a piece of text has no place");
    int r = slots_ensure(b->core, b->arena, 1);
    if (r == 0 && head_type(tree->long_head) == CELL_STRING)
        r = value_check_text(b->core, piece, "string");
    if (r < 0)
        return r;
    if (tree->long_head == HEAD_OF_DIGITS)
        return add_digits(b, piece, token);

    /* The hash is kept in the cell, so its key must outlive this daemon. */
    const uint64_t *member_key = b->arena->table->identity.member_key;
    const uint64_t key[2] = {member_key[0] ^ tree->long_hash, member_key[1]};
    char *text = (char *)(values_of(b->arena)->cells + tree->long_text.start + 1);
    memcpy(text + tree->long_received, piece.bytes, piece.length);
    tree->long_hash = siphash(key, piece.bytes, piece.length);
    tree->long_received += (uint32_t)piece.length;
    if (tree->long_received < length)
        return NO_VALUE;
    finish_long_text(b, token);
    return 0;
}

static int intern_op(struct builder *b, enum cell_type type, struct text content, uint32_t *token)
{
    return value_intern_hashed(b->core, b->arena, type, content,
                               b->hashes[b->tree->op % LOOKAHEAD_OPS], b->pending, token);
}

static int make_text(struct builder *b, enum cell_type type, struct text text, uint32_t *token)
{
    int r = type == CELL_STRING ? value_check_text(b->core, text, "string") : 0;
    return r < 0 ? r : intern_op(b, type, text, token);
}

static int remember(struct builder *b, uint32_t place, struct text text, uint32_t *token)
{
    struct tree *tree = b->tree;

    if (place >= REMEMBERED_PLACES)
        return REFUSE(b->core, EINVAL, "malformed tree: there is no place %u for a string", place);
    if (!tree->remembered)
        tree->remembered = must_calloc(REMEMBERED_PLACES * sizeof(uint32_t));
    int r = make_text(b, CELL_STRING, text, token);
    if (r == 0)
        tree->remembered[place] = *token;
    return r;
}

/* More than half of a document's ops are these, and a string fits anywhere in a container, so they
 * pass by run_op() and its checks. */
static int run_repeat(struct builder *b, uint32_t place)
{
    struct tree *tree = b->tree;
    uint32_t token = tree->remembered && place < REMEMBERED_PLACES ? tree->remembered[place] : 0;

    if (UNLIKELY(token == 0 || tree->long_head != 0 || is_whole(tree)))
        return REFUSE(b->core, EINVAL,
                      "malformed tree: it repeats an unknown string, or has no room for one");
    pace_charge(b->core, COST_OF_COLLECTING_LINK);
    tree->op++;
    add_value(b, token, op_make(BUILD_REPEAT, 0));
    return 0;
}

/* The root's anchor passes to the place. */
static int set_aside(struct builder *b, uint32_t place)
{
    struct tree *tree = b->tree;
    uint32_t token;

    while (tree->aside.count <= place && place < ASIDE_PLACES)
        must(VECTOR_PUSH(&tree->aside, 0));
    if (place >= ASIDE_PLACES || tree->aside.items[place] != 0)
        return REFUSE(b->core, EINVAL, "malformed tree: place %u is not free for a value", place);
    int r = value_token(b->core, b->arena, tree->root, &token);
    if (r < 0)
        return r;
    tree->aside.items[place] = token;
    tree->root = 0;
    return NO_VALUE;
}

/* Keys are compared by their tokens, so a key must be interned. A filled placeholder is not. */
static bool can_be_key(const struct builder *b, uint32_t token)
{
    uint32_t head = *token_cell(b->arena, token);
    return head == head_make(CELL_STRING, head_length(head), false) &&
           head_length(head) <= VALUE_KEY_MAX_BYTES;
}

static int take_aside(struct builder *b, uint32_t op)
{
    u32_vector *aside = &b->tree->aside;
    uint32_t place = op_aside_place(op);
    uint32_t token = place < aside->count ? aside->items[place] : 0;

    if (token == 0 || (expects_key(b) && !can_be_key(b, token)))
        return REFUSE(b->core, EINVAL, "malformed tree: place %u has no value that fits", place);
    aside->items[place] = 0;
    add_value(b, token, op);
    value_unanchor_linked(b->arena, token_index(token));
    return NO_VALUE;
}

static int make_value(struct builder *b, uint32_t op, const uint64_t *number, struct text text,
                      uint32_t *token)
{
    enum cell_type type = (enum cell_type)op_code(op);

    switch (op_code(op)) {
    case CELL_NULL:
        *token = token_make(type, IMMORTAL_NULL);
        return 0;
    case CELL_BOOL:
        *token = token_make(type, op_count(op) ? IMMORTAL_TRUE : IMMORTAL_FALSE);
        return 0;
    case CELL_INT:
    case CELL_DOUBLE:
    case CELL_HANDLE:
        text = (struct text){(const char *)number, sizeof(*number)};
        return intern_op(b, type, text, token);
    case CELL_STRING:
    case CELL_BYTES:
        if (op_count(op) > TEXT_PIECE_BYTES)
            return begin_long_text(b, head_make(type, op_count(op), false), op_count(op));
        return make_text(b, type, text, token);
    case BUILD_DIGITS:
        if (op_count(op) > TEXT_PIECE_BYTES)
            return begin_long_text(b, HEAD_OF_DIGITS, op_count(op));
        return make_digits(b, text, token);
    case BUILD_REMEMBER:
        return remember(b, op_count(op) / REMEMBERED_LENGTHS, text, token);
    case CELL_INVALID:
        return make_container(b, type, 0, token);
    case CELL_ARRAY:
    case CELL_OBJECT:
        return make_container(b, type, op_count(op), token);
    case BUILD_EXISTING:
        return value_token(b->core, b->arena, *number, token);
    case BUILD_PIECE:
        return add_piece(b, text, token);
    case BUILD_ASIDE:
        return op_sets_aside(op) ? set_aside(b, op_aside_place(op)) : take_aside(b, op);
    default:
        return REFUSE(b->core, EINVAL, "malformed tree: unknown op %u", op_code(op));
    }
}

static const char *op_fault(const struct builder *b, uint32_t op)
{
    const struct tree *tree = b->tree;

    if (!span_fits(tree->number, op_takes_number(op), b->slice->number_count) ||
        !span_fits(tree->text, op_text_bytes(op), b->slice->text.length))
        return "an op's number or text is missing";
    if (tree->long_head != 0)
        return op_code(op) == BUILD_PIECE ? NULL : "a text is cut short";
    if (UNLIKELY(is_whole(tree) != op_sets_aside(op)))
        return op_sets_aside(op) ? "it sets aside what is not whole" : "it has a second root";
    if (expects_key(b) && !op_can_be_key(op))
        return "a key is not a string, or too long";
    return NULL;
}

static int run_op(struct builder *b, uint32_t op)
{
    struct tree *tree = b->tree;
    const char *fault = op_fault(b, op);
    if (fault)
        return REFUSE(b->core, EINVAL, "malformed tree: %s", fault);

    struct text text = {b->slice->text.bytes + tree->text, op_text_bytes(op)};
    uint64_t number = op_takes_number(op) ? b->slice->numbers[tree->number] : 0;
    uint32_t token = 0;
    int r = make_value(b, op, &number, text, &token);
    if (r != 0 && r != NO_VALUE)
        return r;

    pace_charge(b->core, COST_OF_COLLECTING_LINK);
    tree->op++;
    tree->number += op_takes_number(op);
    tree->text += text.length;
    if (r == 0)
        add_value(b, token, op);
    return 0;
}

/* An op whose number or text is missing is passed over, and refused when its turn comes. */
static void hash_next_op(struct builder *b)
{
    const struct build_slice *slice = b->slice;
    uint32_t op = slice->ops[b->ahead_op];
    uint32_t type = op_code(op) == BUILD_REMEMBER ? CELL_STRING : op_code(op);
    struct intern *intern = &values_of(b->arena)->intern;
    struct text content = {NULL, op_text_bytes(op)};

    if (op_takes_number(op) && b->ahead_number < slice->number_count)
        content = (struct text){(const char *)&slice->numbers[b->ahead_number++], sizeof(uint64_t)};
    else if (span_fits(b->ahead_text, content.length, slice->text.length))
        content.bytes = slice->text.bytes + b->ahead_text;
    b->ahead_text += op_text_bytes(op);
    if (type >= CELL_INT && type <= CELL_BYTES && content.bytes) {
        uint32_t hash = intern_hash(intern, (enum cell_type)type, content);
        b->hashes[b->ahead_op % LOOKAHEAD_OPS] = hash;
        intern_prefetch(intern, hash);
    }
}

/* The text that is hashed ahead is bounded, since a slice may end before its turn. */
static void look_ahead(struct builder *b)
{
    size_t end = min_u64(b->tree->op + LOOKAHEAD_OPS, b->slice->op_count);

    for (; b->ahead_op < end && b->ahead_text <= b->tree->text + PAGE_BYTES; b->ahead_op++)
        if (!(CODES_WITHOUT_CONTENT >> op_code(b->slice->ops[b->ahead_op]) & 1))
            hash_next_op(b);
}

int tree_grow(struct core *core, struct session *session, struct arena *arena, struct tree *tree,
              const struct build_slice *slice)
{
    struct build *build = build_of(session);
    struct builder b = {core,     arena,        tree,       &build->cell, slice,
                        tree->op, tree->number, tree->text, {0}};
    bool collects_always = arena->table->identity.flags & ARENA_COLLECT_ALWAYS;

    build->cell_arena = arena->reference;
    for (uint32_t cost = 0; tree->op < slice->op_count;) {
        uint32_t op = slice->ops[tree->op];
        if (cost >= SLICE_ITEMS)
            return CORE_AGAIN;
        if (op_code(op) == BUILD_REPEAT) {
            int r = run_repeat(&b, op_count(op));
            if (r < 0)
                return r;
            cost += COST_OF_REPEAT;
            continue;
        }
        look_ahead(&b);
        int r = collects_always ? values_collect_first(core, session, arena) : 0;
        if (r != 0 || (r = run_op(&b, op)) != 0)
            return r;
        build->collection_ticket = 0;
        cost += COST_OF_OP + op_text_bytes(op) / 16;
    }
    return 0;
}

int tree_check_whole(struct core *core, const struct tree *tree)
{
    if (!is_whole(tree))
        return REFUSE(core, EINVAL, "malformed tree: it ends too soon");
    return 0;
}
