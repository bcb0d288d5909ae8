#include "daemon/values/build.h"

#include "daemon/lifetimes/receipts.h"
#include "daemon/values/collect.h"
#include "daemon/values/graph.h"
#include "daemon/values/pace.h"
#include "proto/build.h"

#include <errno.h>
#include <string.h>

#define COST_OF_OP 12U
#define COST_OF_COLLECTING_LINK 4U
#define PENDING_TEXT (CORE_AGAIN + 1) /* the op was taken, but its value is not complete */

struct builder {
    struct core *core;
    struct arena *arena;
    struct build *build;
    const struct build_slice *slice;
};

int arena_check_holds_values(struct core *core, const struct arena *arena)
{
    if (!arena_holds_values(arena))
        return REFUSE(core, EINVAL, "%s holds %s, not values; create one with HD_ARENA_VALUES",
                      LABEL(arena), arena->kind->name);
    return 0;
}

struct build *build_of(struct session *session)
{
    if (!session->build)
        session->build = must_calloc(sizeof(struct build));
    return session->build;
}

struct arena *working_arena(const struct core *core, uint64_t reference)
{
    struct arena *arena = arena_at(core, reference);
    return arena && arena_holds_values(arena) && !arena->destroyed ? arena : NULL;
}

void build_drop_cell(struct core *core, struct session *session)
{
    struct build *build = session->build;
    struct arena *arena = working_arena(core, build->cell_arena);

    if (arena) {
        struct values *values = values_of(arena);
        cell_drop(arena, build->cell);
        if (values->changer == session)
            values->changer = NULL;
        if (values->retired.count > 0 || (values->cycles != CYCLES_IMPOSSIBLE &&
                                          values->bytes_since_mark > values->bytes_at_mark))
            values_want_round(core, arena);
    }
    build->cell_arena = 0;
    build->cell = (struct new_cell){0};
    build->copied = 0;
}

static void drop_tree(struct core *core, struct build *build)
{
    struct arena *arena = working_arena(core, build->tree_arena);

    if (arena) {
        for (size_t i = 0; i < build->frames.count; i++)
            values_of(arena)->counts[build->frames.items[i].index] &= ~COUNT_OPEN;
        if (build->long_text.units > 0)
            values_want_round(core, arena);
        cell_drop(arena, build->long_text);
        if (build->root != 0)
            value_unanchor(core, arena, build->root);
    }
    VECTOR_FREE(&build->frames);
    build->tree_arena = build->root = 0;
    build->long_text = (struct new_cell){0};
    build->long_head = 0;
    build->in_slice = false;
}

void values_finish_request(struct core *core, struct session *session)
{
    if (!session->build)
        return;
    session->build->collection_ticket = 0;
    build_drop_cell(core, session);
    if (session->build->in_slice)
        drop_tree(core, session->build);
}

void values_abandon_build(struct core *core, struct session *session)
{
    if (!session->build)
        return;
    drop_tree(core, session->build);
    free(session->build);
    session->build = NULL;
}

void values_drop_fresh(struct core *core, struct session *session)
{
    uint64_t fresh = session->record->fresh_value;
    struct arena *arena = working_arena(core, fresh);

    if (fresh != 0)
        persist_u64(&session->record->fresh_value, 0);
    if (arena)
        value_unanchor(core, arena, fresh);
}

/* The tree may have been finished meanwhile. If not, the session's fresh value is an earlier one,
 * whose retain a scan under way may have missed, so it is rooted as it is let go. */
void values_cancel_build(struct core *core, struct session *session)
{
    uint64_t fresh = session->record->fresh_value;
    struct arena *arena = working_arena(core, fresh);

    values_abandon_build(core, session);
    if (arena)
        values_root(core, arena, fresh);
    values_drop_fresh(core, session);
}

static struct build_frame *top_frame(const struct build *build)
{
    return build->frames.count > 0 ? &build->frames.items[build->frames.count - 1] : NULL;
}

static bool expects_key(const struct builder *b)
{
    const struct build_frame *frame = top_frame(b->build);
    return frame && frame->remaining % 2 == 0 &&
           head_type(*cell_of(b->arena, frame->index)) == CELL_OBJECT;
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

static void add_to_parent(struct builder *b, struct build_frame *frame, uint32_t token)
{
    uint32_t *cell = cell_of(b->arena, frame->index);
    bool is_array = head_type(*cell) == CELL_ARRAY;

    if (frame->remaining-- % 2 == 0 && !is_array) {
        add_key(b, frame, cell, token);
        return;
    }
    uint32_t *place = &cell[1 + (is_array ? frame->filled++ : (size_t)frame->position * 2 + 1)];
    uint32_t replaced = *place;
    value_link(values_of(b->arena), token);
    persist_u32(place, token);
    if (replaced != 0)
        value_unlink(b->core, b->arena, replaced);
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

static void add_value(struct builder *b, uint32_t token, uint32_t children)
{
    struct build *build = b->build;
    struct build_frame *frame = top_frame(build);

    if (frame) {
        add_to_parent(b, frame, token);
    } else {
        build->root = slot_handle(b->arena, token_index(token));
        value_anchor(b->core, b->arena, build->root);
    }
    if (children > 0) {
        values_of(b->arena)->counts[token_index(token)] |= COUNT_OPEN;
        must(VECTOR_PUSH(&build->frames, (struct build_frame){token_index(token), children, 0, 0}));
    }
    while ((frame = top_frame(build)) && frame->remaining == 0) {
        close_container(b, frame);
        build->frames.count--;
    }
}

/* Until they are filled in, its tokens are 0, which is the immortal "invalid". */
static int make_container(struct builder *b, enum cell_type type, uint32_t count, uint32_t *token)
{
    struct build *build = b->build;
    bool indexed = type == CELL_OBJECT && count > MEMBERS_UNINDEXED_MAX;
    uint32_t head = head_make(type, indexed ? 0 : count, indexed);

    if (count > VALUE_MAX_LENGTH || build->frames.count >= VALUE_MAX_DEPTH)
        return REFUSE(b->core, ERANGE,
                      "a container has at most %u entries, and a tree at most %u levels",
                      VALUE_MAX_LENGTH, VALUE_MAX_DEPTH);
    int r = value_prepare(b->core, b->arena);
    if (r == 0)
        r = cell_take(b->core, b->arena, cell_units(head, count), &build->cell);
    if (r != 0)
        return r;
    *token =
        value_publish(b->core, b->arena, cell_begin(values_of(b->arena), build->cell, head, count));
    build->cell = (struct new_cell){0};
    return 0;
}

static int begin_long_text(struct builder *b, enum cell_type type, uint32_t length)
{
    struct build *build = b->build;
    uint32_t head = head_make(type, length, false);

    if (length > VALUE_TEXT_MAX_BYTES)
        return REFUSE(b->core, ERANGE, "a text has at most %u bytes", VALUE_TEXT_MAX_BYTES);
    int r = cell_take(b->core, b->arena, cell_units(head, length), &build->long_text);
    if (r != 0)
        return r;
    cell_begin(values_of(b->arena), build->long_text, head, length);
    build->long_head = head;
    build->long_received = 0;
    build->long_hash = type;
    return PENDING_TEXT;
}

static void finish_long_text(struct builder *b, uint32_t *token)
{
    struct build *build = b->build;
    uint32_t *cell = values_of(b->arena)->cells + build->long_text.start;
    enum cell_type type = head_type(*cell);
    uint32_t hash = cell[build->long_text.units - 1] = (uint32_t)build->long_hash;
    uint32_t equal = intern_find(b->arena, type, cell_text(cell), hash);

    if (equal != 0) {
        cell_drop(b->arena, build->long_text);
        *token = token_make(type, equal);
    } else {
        *token = value_publish(b->core, b->arena, build->long_text.start);
        intern_remember(b->arena, token_index(*token));
    }
    build->long_text = (struct new_cell){0};
    build->long_head = 0;
}

static int add_piece(struct builder *b, struct text piece, uint32_t *token)
{
    struct build *build = b->build;
    uint32_t length = head_length(build->long_head);

    if (build->long_head == 0 || !span_fits(build->long_received, piece.length, length))
        return REFUSE(b->core, EINVAL, "malformed tree: a piece of text has no place");
    int r = value_prepare(b->core, b->arena);
    if (r == 0 && head_type(build->long_head) == CELL_STRING)
        r = value_check_text(b->core, piece, "string");
    if (r < 0)
        return r;

    /* The hash is kept in the cell, so its key must outlive this daemon. */
    const uint64_t *member_key = b->arena->table->identity.member_key;
    const uint64_t key[2] = {member_key[0] ^ build->long_hash, member_key[1]};
    char *text = (char *)(values_of(b->arena)->cells + build->long_text.start + 1);
    memcpy(text + build->long_received, piece.bytes, piece.length);
    build->long_hash = siphash(key, piece.bytes, piece.length);
    build->long_received += (uint32_t)piece.length;
    if (build->long_received < length)
        return PENDING_TEXT;
    finish_long_text(b, token);
    return 0;
}

static int make_value(struct builder *b, uint32_t op, const uint64_t *number, struct text text,
                      uint32_t *token)
{
    enum cell_type type = (enum cell_type)op_code(op);
    int r = 0;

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
        return value_intern(b->core, b->arena, type, text, &b->build->cell, token);
    case CELL_STRING:
    case CELL_BYTES:
        if (op_count(op) > TEXT_PIECE_BYTES)
            return begin_long_text(b, type, op_count(op));
        if (type == CELL_STRING)
            r = value_check_text(b->core, text, "string");
        return r < 0 ? r : value_intern(b->core, b->arena, type, text, &b->build->cell, token);
    case CELL_INVALID:
        return make_container(b, type, 0, token);
    case CELL_ARRAY:
    case CELL_OBJECT:
        return make_container(b, type, op_count(op), token);
    case BUILD_EXISTING:
        return value_token(b->core, b->arena, *number, token);
    case BUILD_PIECE:
        return add_piece(b, text, token);
    default:
        return REFUSE(b->core, EINVAL, "malformed tree: unknown op %u", op_code(op));
    }
}

static const char *op_fault(const struct builder *b, uint32_t op)
{
    const struct build *build = b->build;

    if (!span_fits(build->number, op_takes_number(op), b->slice->number_count) ||
        !span_fits(build->text, op_text_bytes(op), b->slice->text.length))
        return "an op's number or text is missing";
    if (build->long_head != 0)
        return op_code(op) == BUILD_PIECE ? NULL : "a text is cut short";
    if (build->root != 0 && build->frames.count == 0)
        return "it has a second root";
    if (expects_key(b) && (op_code(op) != CELL_STRING || op_count(op) > VALUE_KEY_MAX_BYTES))
        return "a key is not a string, or too long";
    return NULL;
}

static int run_op(struct builder *b, uint32_t op)
{
    struct build *build = b->build;
    const char *fault = op_fault(b, op);
    if (fault)
        return REFUSE(b->core, EINVAL, "malformed tree: %s", fault);

    struct text text = {b->slice->text.bytes + build->text, op_text_bytes(op)};
    uint64_t number = op_takes_number(op) ? b->slice->numbers[build->number] : 0;
    uint32_t token = 0;
    int r = make_value(b, op, &number, text, &token);
    if (r != 0 && r != PENDING_TEXT)
        return r;

    pace_charge(b->core, COST_OF_COLLECTING_LINK);
    build->op++;
    build->number += op_takes_number(op);
    build->text += text.length;
    if (r == 0) {
        uint32_t per_entry = op_code(op) == CELL_OBJECT ? 2 : op_code(op) == CELL_ARRAY;
        add_value(b, token, op_count(op) * per_entry);
    }
    return 0;
}

static int begin_slice(struct builder *b, struct session *session)
{
    struct build *build = b->build;

    if (b->slice->sequence == 0) {
        drop_tree(b->core, build);
        build->tree_arena = b->arena->reference;
        session_attach(session, b->arena);
    } else if (build->tree_arena != b->arena->reference ||
               b->slice->sequence != build->next_sequence) {
        return REFUSE(b->core, EAGAIN, "the daemon does not have the start of this tree");
    }
    build->next_sequence = b->slice->sequence + 1;
    build->op = build->number = build->text = 0;
    build->in_slice = true;
    return 0;
}

/* Commits the tree. Its root becomes the session's fresh value, which stays anchored until the
 * client has had time to retain it. The previous fresh value loses its anchor. The client has
 * retained that one by now, but a scan under way may have missed the retain, so we add it to the
 * roots. */
static int finish_tree(struct builder *b, struct session *session)
{
    struct core *core = b->core;
    struct build *build = b->build;
    uint64_t previous = session->record->fresh_value;
    struct arena *previous_arena = working_arena(core, previous);

    if (build->root == 0 || build->frames.count > 0)
        return REFUSE(core, EINVAL, "malformed tree: it ends too soon");
    values_journal_use(core, b->arena);
    journal_u64(core, &core->state_file, &session->record->fresh_value, build->root);
    request_commit_result(core, session, build->root);
    build->root = 0;
    drop_tree(core, build);
    if (previous_arena && values_root(core, previous_arena, previous) == 0)
        value_unanchor(core, previous_arena, previous);
    return 0;
}

static int build_some(struct core *core, struct session *session, struct arena *arena,
                      const struct build_slice *slice)
{
    int r = arena_check_holds_values(core, arena);
    if (r < 0)
        return r;

    struct builder b = {core, arena, build_of(session), slice};
    struct build *build = b.build;
    if (!build->in_slice && (r = begin_slice(&b, session)) < 0)
        return r;
    build->cell_arena = arena->reference;

    for (uint32_t cost = 0; build->op < slice->op_count;) {
        uint32_t op = slice->ops[build->op];
        if (cost >= SLICE_ITEMS)
            return CORE_AGAIN;
        if ((r = values_collect_first(core, session, arena)) != 0 || (r = run_op(&b, op)) != 0)
            return r;
        build->collection_ticket = 0;
        cost += COST_OF_OP + op_text_bytes(op) / 16;
    }
    if (slice->last)
        return finish_tree(&b, session);
    build->in_slice = false;
    return 0;
}

int values_build(struct core *core, struct session *session, struct arena *arena,
                 const struct build_slice *slice)
{
    int r = build_some(core, session, arena, slice);

    pace_settle(core);
    return r;
}
