/* Builds random trees, in slices, and checks what comes of them. */
#include "proto/build.h"
#include "tests/sim/world.h"

#define MAX_NODES 3000U

void tree_free(struct tree *tree)
{
    VECTOR_FREE(&tree->sketches);
    VECTOR_FREE(&tree->ops);
    VECTOR_FREE(&tree->numbers);
    VECTOR_FREE(&tree->text);
    *tree = (struct tree){0};
}

static void add_op(struct tree *tree, uint32_t code, size_t count, const void *operand)
{
    uint32_t op = op_make(code, (uint32_t)count);
    uint64_t number;

    must(VECTOR_PUSH(&tree->ops, op));
    if (op_takes_number(op)) {
        memcpy(&number, operand, sizeof(number));
        must(VECTOR_PUSH(&tree->numbers, number));
    } else if (op_text_bytes(op) > 0) {
        must(bytes_append(&tree->text, operand, count));
    }
}

static size_t add_sketch(struct tree *tree, struct sketch sketch)
{
    sketch.end = tree->sketches.count + 1;
    must(VECTOR_PUSH(&tree->sketches, sketch));
    return sketch.end - 1;
}

static void add_text(struct tree *tree, enum cell_type type, struct text text)
{
    add_sketch(tree, (struct sketch){type, .content = text});
    add_op(tree, type, text.length, text.bytes);
    for (size_t at = 0; text.length > TEXT_PIECE_BYTES && at < text.length; at += TEXT_PIECE_BYTES)
        add_op(tree, BUILD_PIECE, min_u64(text.length - at, TEXT_PIECE_BYTES), text.bytes + at);
}

static void add_leaf(struct tree *tree, uint32_t variety)
{
    enum cell_type type = below(CELL_ARRAY);
    uint64_t existing = one_in(8) ? any_node(arena_of(tree->arena)) : 0;
    uint32_t offset = below(variety);

    if (existing != 0 && (node_of(existing)->is_reached || one_in(8))) {
        add_sketch(tree, (struct sketch){.existing = existing});
        add_op(tree, BUILD_EXISTING, 0, &existing);
    } else if (type >= CELL_STRING && one_in(variety * 2)) {
        add_text(tree, type, some_text(offset, 10000U << below(5)));
    } else if (type >= CELL_STRING) {
        add_text(tree, type, some_text(offset, any_magnitude(variety > 64 ? 5 : 13)));
    } else if (type == CELL_NULL || type == CELL_BOOL) {
        uint32_t index = type == CELL_NULL ? IMMORTAL_NULL : IMMORTAL_FALSE + offset % 2;
        add_sketch(tree, (struct sketch){.existing = tree->arena - SLOT_OF_ARENA + index});
        add_op(tree, type, index == IMMORTAL_TRUE, "");
    } else {
        struct text content = some_text(offset, type == CELL_INVALID ? 0 : 8);
        add_sketch(tree, (struct sketch){type, .content = content});
        add_op(tree, type, 0, content.bytes);
    }
}

#define NO_PLACE UINT32_MAX

static uint32_t set_aside(struct tree *tree, uint32_t place)
{
    if (place == NO_PLACE)
        return NO_PLACE;
    must(VECTOR_PUSH(&tree->ops, op_set_aside(place)));
    return place + 1;
}

/* Of about `size` values. Keys repeat, within an object too. A tree that has no parent yet may send
 * its entries ahead, to the places from `first_place` on. */
static void add_tree(struct tree *tree, uint32_t size, uint32_t variety, uint32_t first_place)
{
    if (size <= 1 && !one_in(6)) {
        add_leaf(tree, variety);
        return;
    }
    enum cell_type type = one_in(2) ? CELL_ARRAY : CELL_OBJECT;
    uint32_t count = size <= 1 ? 0 : one_in(3) ? size - 1 : 1 + below(min_u32(size - 1, 4));
    size_t at = add_sketch(tree, (struct sketch){type, .children = count});
    uint32_t place = first_place != NO_PLACE && one_in(3) ? first_place : NO_PLACE;

    if (place == NO_PLACE)
        add_op(tree, type, count, "");
    for (uint32_t i = 0; i < count; i++) {
        if (type == CELL_OBJECT) {
            add_text(tree, CELL_STRING, any_key(count * 4));
            place = set_aside(tree, place);
        }
        add_tree(tree, (size - 1) / count, variety, place);
        place = set_aside(tree, place);
    }
    if (place != NO_PLACE) {
        add_op(tree, type, count, "");
        for (uint32_t taken = first_place; taken < place; taken++)
            must(VECTOR_PUSH(&tree->ops, op_take(taken)));
    }
    tree->sketches.items[at].end = tree->sketches.count;
}

static bool begin_build(struct actor *actor)
{
    struct tree *tree = &actor->tree;
    const struct model_arena *arena = any_arena(true);

    if (tree->arena == 0) {
        if (!arena)
            return false;
        bool is_small = (arena->flags & ARENA_COLLECT_ALWAYS) || world.nodes.count > MAX_NODES;
        uint32_t size = 1 + any_magnitude(is_small ? 3 : one_in(8) ? 12 : 6);
        tree->arena = arena->reference;
        add_tree(tree, size, 8 + size, 0);
    }

    Wire__Build *build = ASK(actor, BUILD, tree->arena);
    size_t left = tree->ops.count - tree->sent_ops;
    build->sequence = tree->sequence++;
    build->n_ops = one_in(3) ? below(left) : left;
    build->last = build->n_ops == left;
    build->ops = tree->ops.items + tree->sent_ops;
    for (size_t i = 0; i < build->n_ops; i++) {
        build->n_numbers += op_takes_number(build->ops[i]);
        build->text.len += op_text_bytes(build->ops[i]);
    }
    build->has_text = build->text.len > 0;
    build->numbers = build->n_numbers > 0 ? tree->numbers.items + tree->sent_numbers : NULL;
    build->text.data = build->has_text ? tree->text.items + tree->sent_text : NULL;
    tree->sent_ops += build->n_ops;
    tree->sent_numbers += build->n_numbers;
    tree->sent_text += build->text.len;
    return true;
}

/* The sketches that a container's children should match: of equal keys, the first one's position
 * and the last one's value. */
static u64_vector children_of(const struct sketch *sketches, size_t at)
{
    u64_vector children = {0};

    for (size_t next = at + 1; next < sketches[at].end; next = sketches[next].end) {
        size_t position = children.count;
        if (sketches[at].type == CELL_OBJECT) {
            for (position = 0; position < children.count; position += 2)
                if (same_text(sketches[children.items[position]].content, sketches[next].content))
                    break;
            if (position++ == children.count)
                must(VECTOR_PUSH(&children, next));
            next++;
        }
        if (position == children.count)
            must(VECTOR_PUSH(&children, 0));
        children.items[position] = next;
    }
    return children;
}

static void learn(const struct sketch *sketches, size_t at, uint64_t handle)
{
    const struct sketch *sketch = &sketches[at];

    if (sketch->existing != 0) {
        REQUIRE(handle == sketch->existing, "a tree has the wrong existing value");
        return;
    }
    if (sketch->type != CELL_INVALID && sketch->type < CELL_ARRAY) {
        node_note_leaf(handle, sketch->type, sketch->content);
        return;
    }

    u64_vector children = children_of(sketches, at);
    node_add(handle, sketch->type, sketch->content)->children = children;
    REQUIRE(head_tokens(*cell_at(arena_of(handle), index_of(handle))) == children.count,
            "a new container has the wrong length");
    for (size_t i = 0; i < children.count; i++) {
        learn(sketches, children.items[i], child_at(handle, i));
        children.items[i] = child_at(handle, i);
    }
}

static int build_error(const struct actor *actor, const Wire__Reply *reply)
{
    const struct tree *tree = &actor->tree;

    if (!arena_is_working(tree->arena))
        return ESTALE;
    if (reply->error == EAGAIN && tree->sequence > 1)
        return EAGAIN; /* the earlier slices went with a socket */
    for (size_t i = 0; reply->error == ESTALE && i < tree->sketches.count; i++) {
        uint64_t existing = tree->sketches.items[i].existing;
        if (existing != 0 && (!node_of(existing) || !node_of(existing)->is_reached))
            return ESTALE;
    }
    return 0;
}

static void finish_build(struct actor *actor, const Wire__Reply *reply)
{
    struct tree *tree = &actor->tree;

    if (reply_is(reply, build_error(actor, reply))) {
        if (!actor->pending.body.build.last)
            return;
        actor->fresh = only_result(reply);
        arena_of(tree->arena)->was_used = true;
        learn(tree->sketches.items, 0, actor->fresh);
    }
    actor->pending.body.build.n_ops = 0; /* a repeat must be answered from the receipt alone */
    tree_free(tree);
}

const struct action tree_actions[] = {
    {"build", 70, begin_build, finish_build},
    {0},
};
