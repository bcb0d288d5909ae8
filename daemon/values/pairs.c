#include "daemon/values/pairs.h"

#include "daemon/values/graph.h"
#include "shm/digits.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#define COST_OF_ENTRY 8U

static void descend(struct pairs *pairs, uint32_t source, uint32_t target)
{
    must(VECTOR_PUSH(&pairs->stack, (struct pair){source, target, 0}));
    pairs->visited++;
}

static struct pair *innermost(const struct pairs *pairs)
{
    return &pairs->stack.items[pairs->stack.count - 1];
}

static bool is_slice_over(struct drafts *drafts)
{
    return (drafts->cost += COST_OF_ENTRY) > SLICE_ITEMS;
}

/* ---- Copying ---- */

/* A container's copy is empty until its pair has been visited. */
static int begin_copy(struct drafts *drafts, struct pairs *pairs, uint32_t original, uint32_t *copy)
{
    enum cell_type type = type_of(drafts->arena, original);

    *copy = original;
    if (type < CELL_ARRAY)
        return 0;
    if (pairs->stack.count == PATCH_COPY_MAX_DEPTH)
        return REFUSE(drafts->core, ERANGE, "the value has a cycle, or more than %u levels",
                      PATCH_COPY_MAX_DEPTH);
    int r = container_make(drafts->core, drafts->arena, head_make(type, 0, true),
                           draft_length(drafts, original), drafts->pending, copy);
    if (r == 0)
        descend(pairs, original, *copy);
    return r;
}

static int copy_entry(struct drafts *drafts, struct pairs *pairs)
{
    size_t level = pairs->stack.count - 1;
    struct pair pair = *innermost(pairs);
    uint32_t value = draft_value(drafts, pair.source, pair.position);
    bool is_member = type_of(drafts->arena, pair.source) == CELL_OBJECT;

    if (value != NO_TOKEN) {
        int r = begin_copy(drafts, pairs, value, &value);
        if (r != 0)
            return r;
        container_push(drafts->core, drafts->arena, pair.target,
                       is_member ? draft_key(drafts, pair.source, pair.position) : 0, value);
    }
    pairs->stack.items[level].position++;
    return 0;
}

int pairs_copy(struct drafts *drafts, struct pairs *pairs, uint32_t original, uint32_t *out)
{
    int r = 0;

    if (pairs->stack.count == 0 && (r = begin_copy(drafts, pairs, original, &pairs->copy)) == 0)
        drafts_anchor(drafts, pairs->copy);
    while (r == 0 && pairs->stack.count > 0) {
        if (is_slice_over(drafts))
            return CORE_AGAIN;
        if (innermost(pairs)->position == draft_positions(drafts, innermost(pairs)->source))
            pairs->stack.count--;
        else
            r = copy_entry(drafts, pairs);
    }
    if (r == 0)
        *out = pairs->copy;
    return r;
}

/* ---- Comparing ---- */

static double double_in(const uint32_t *cell)
{
    double value;
    memcpy(&value, cell + 1, sizeof(value));
    return value;
}

static bool is_integer(const uint32_t *cell)
{
    return head_type(*cell) == CELL_INT || cell_digits(cell, *cell).length > 0;
}

/* A number's exact digits, or none if it has a fraction or is not finite. */
static struct text spell_integer(const uint32_t *cell, char room[DIGITS_TELLING_BYTES])
{
    double real = double_in(cell);
    int64_t whole;

    memcpy(&whole, cell + 1, sizeof(whole));
    if (cell_digits(cell, *cell).length > 0)
        return cell_digits(cell, *cell);
    room[0] = 0;
    if (head_type(*cell) == CELL_INT)
        snprintf(room, DIGITS_TELLING_BYTES, "%" PRId64, whole);
    else if (real <= -0x1p62 || real >= 0x1p62)
        snprintf(room, DIGITS_TELLING_BYTES, "%.0f", real);
    else if (real == real && (double)(int64_t)real == real)
        snprintf(room, DIGITS_TELLING_BYTES, "%" PRId64, (int64_t)real);
    return text_of(room);
}

static bool are_equal_numbers(const uint32_t *one, const uint32_t *other)
{
    char rooms[2][DIGITS_TELLING_BYTES];

    if (!is_integer(one) && !is_integer(other))
        return double_in(one) == double_in(other) ||
               memcmp(one + 1, other + 1, sizeof(double)) == 0;
    return text_equal(spell_integer(one, rooms[0]), spell_integer(other, rooms[1]));
}

static bool is_number(enum cell_type type)
{
    return type == CELL_INT || type == CELL_DOUBLE;
}

/* Compares all but containers' entries, which it leaves for later. */
static bool may_be_equal(struct drafts *drafts, struct pairs *pairs, uint32_t expected,
                         uint32_t actual)
{
    const uint32_t *one = token_cell(drafts->arena, expected);
    const uint32_t *other = token_cell(drafts->arena, actual);
    enum cell_type type = head_type(*one);

    if (one == other)
        return true;
    if (is_number(type) && is_number(head_type(*other)))
        return are_equal_numbers(one, other);
    if (type != head_type(*other))
        return false;
    if (type >= CELL_ARRAY) {
        descend(pairs, expected, actual);
        return draft_length(drafts, expected) == draft_length(drafts, actual);
    }
    if (type >= CELL_STRING)
        return text_equal(cell_text(one), cell_text(other));
    return memcmp(one + 1, other + 1, (cell_units(type, 0) - 1) * CELL_UNIT_BYTES) == 0;
}

static bool compare_entry(struct drafts *drafts, struct pairs *pairs)
{
    struct pair pair = *innermost(pairs);
    uint32_t expected = draft_value(drafts, pair.source, pair.position);
    uint32_t position = innermost(pairs)->position++;

    if (expected == NO_TOKEN)
        return true;
    if (type_of(drafts->arena, pair.source) == CELL_OBJECT) {
        uint32_t key = draft_key(drafts, pair.source, position);
        position = draft_find(drafts, pair.target, cell_text(token_cell(drafts->arena, key)));
    }
    return position != MEMBER_ABSENT &&
           may_be_equal(drafts, pairs, expected, draft_value(drafts, pair.target, position));
}

/* A tree has no more containers than its arena has values. Past that, the walk might never end. */
static int check_is_tree(const struct drafts *drafts, const struct pairs *pairs)
{
    if (pairs->visited <= drafts->arena->contents.tally.objects)
        return 0;
    return REFUSE(drafts->core, EINVAL, "the patch has a cycle, or repeats shared containers");
}

int pairs_compare(struct drafts *drafts, struct pairs *pairs, uint32_t expected, uint32_t actual,
                  bool *is_equal)
{
    *is_equal = true;
    if (pairs->stack.count == 0) {
        pairs->visited = 0;
        *is_equal = may_be_equal(drafts, pairs, expected, actual);
    }
    while (*is_equal && pairs->stack.count > 0) {
        if (is_slice_over(drafts))
            return check_is_tree(drafts, pairs) < 0 ? -EINVAL : CORE_AGAIN;
        if (innermost(pairs)->position == draft_positions(drafts, innermost(pairs)->source))
            pairs->stack.count--;
        else
            *is_equal = compare_entry(drafts, pairs);
    }
    pairs->stack.count = 0;
    return 0;
}

/* ---- Merging ---- */

/* The patch is read from its cells, since it has drafts of its own where it is the target too. */
static int merge_member(struct drafts *drafts, struct pairs *pairs)
{
    const struct arena *arena = drafts->arena;
    uint32_t target = innermost(pairs)->target;
    const uint32_t *member =
        token_cell(arena, innermost(pairs)->source) + 1 + (size_t)innermost(pairs)->position++ * 2;
    uint32_t value = member[1];
    uint32_t position = draft_find(drafts, target, cell_text(token_cell(arena, *member)));
    uint32_t old = position == MEMBER_ABSENT ? NO_TOKEN : draft_value(drafts, target, position);

    if (type_of(arena, value) == CELL_NULL) {
        if (old != NO_TOKEN)
            draft_remove(drafts, target, position);
        return 0;
    }
    if (type_of(arena, value) == CELL_OBJECT) {
        bool merges = old != NO_TOKEN && type_of(arena, old) == CELL_OBJECT;
        descend(pairs, value, merges ? old : value);
        if (merges)
            return 0;
    }
    if (old == NO_TOKEN)
        return draft_add_member(drafts, target, *member, value);
    draft_replace(drafts, target, position, value);
    return 0;
}

int pairs_merge(struct drafts *drafts, struct pairs *pairs, uint32_t patch, uint32_t target)
{
    int r = 0;

    if (pairs->stack.count == 0)
        descend(pairs, patch, target);
    while (r == 0 && pairs->stack.count > 0) {
        const struct pair *pair = innermost(pairs);
        if (is_slice_over(drafts))
            return check_is_tree(drafts, pairs) < 0 ? -EINVAL : CORE_AGAIN;
        if (pair->position == head_length(*token_cell(drafts->arena, pair->source)))
            pairs->stack.count--;
        else
            r = merge_member(drafts, pairs);
    }
    return r;
}
