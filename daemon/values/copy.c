#include "daemon/values/copy.h"

#include "daemon/values/graph.h"

#include <string.h>

#define MIN_CAPACITY 4U
#define SKIP_NONE UINT32_MAX

/* What one slice does. */
#define SLICE_COPIED_UNITS (SLICE_ITEMS * 16)
#define SLICE_FOLDED_PLACES (SLICE_ITEMS * 2)
#define SLICE_HASHED_MEMBERS (SLICE_ITEMS / 8)

struct copy {
    struct arena *arena;
    uint32_t *from, *to; /* the heads */
    uint32_t length;     /* of the copy */
    uint32_t skipped;    /* the position in the original that is left out */
    uint32_t *done;
    bool is_sliced; /* only a large cell may be left unfinished */
};

static uint32_t index_places(const uint32_t *cell)
{
    return head_type(*cell) == CELL_OBJECT ? member_index_entries(cell_capacity(cell, *cell)) : 0;
}

static uint32_t *index_of(uint32_t *object)
{
    return object + 1 + (size_t)cell_capacity(object, *object) * 2;
}

static uint32_t head_of_copy(const uint32_t *original, uint32_t length, uint32_t capacity)
{
    enum cell_type type = head_type(*original);
    bool indexed = type == CELL_OBJECT && capacity > MEMBERS_UNINDEXED_MAX;

    return head_make(type, length, capacity > length || indexed);
}

/* Copies the next entries, at most `limit` if the copy is sliced. */
static void copy_entries(const struct copy *copy, uint32_t limit)
{
    size_t width = head_type(*copy->to) == CELL_OBJECT ? 2 : 1;
    uint32_t first = *copy->done;
    uint32_t end = copy->is_sliced ? min_u32(first + limit, copy->length) : copy->length;
    uint32_t split = min_u32(max_u32(copy->skipped, first), end);

    memcpy(copy->to + 1 + first * width, copy->from + 1 + first * width,
           (split - first) * width * CELL_UNIT_BYTES);
    memcpy(copy->to + 1 + split * width, copy->from + 1 + (split + 1) * width,
           (end - split) * width * CELL_UNIT_BYTES);
    *copy->done = end;
}

/* Makes the index, if there is to be one, from the keys. */
static int copy_and_hash(const struct copy *copy)
{
    bool indexed = index_places(copy->to) > 0;
    uint32_t position = *copy->done;

    copy_entries(copy, indexed ? SLICE_HASHED_MEMBERS : SLICE_COPIED_UNITS);
    for (; indexed && position < *copy->done; position++) {
        struct member_place place =
            member_locate(copy->arena, copy->to, 0, copy->to[1 + (size_t)position * 2]);
        *place.entry = member_entry_make(place.hash, position);
    }
    return *copy->done < copy->length ? CORE_AGAIN : 0;
}

typedef int32_t four_entries __attribute__((vector_size(16), aligned(4), may_alias));

/* The members after the removed one have moved up by one. A true comparison of vectors is -1. */
static void renumber_places(const struct copy *copy, uint32_t first, uint32_t end)
{
    const four_entries *from = (const four_entries *)index_of(copy->from);
    four_entries *to = (four_entries *)index_of(copy->to);
    int32_t removed = (int32_t)copy->skipped + 1;

    for (uint32_t i = first / 4; i < end / 4; i++)
        to[i] = from[i] + ((from[i] & (int32_t)MEMBER_ENTRY_POSITION_MASK) > removed);
}

static uint32_t first_empty(const uint32_t *index, uint32_t mask, uint32_t place)
{
    while (index[place & mask] != 0)
        place++;
    return place & mask;
}

/* Into a smaller index, without the hashes. An entry goes to its old place, wrapped around, or to
 * the next empty one. So every place that a search passed on the way to it is taken here too. */
static void fold_places(const struct copy *copy, uint32_t first, uint32_t end)
{
    const uint32_t *from = index_of(copy->from);
    uint32_t *to = index_of(copy->to);
    uint32_t mask = index_places(copy->to) - 1;

    for (uint32_t place = first; place < end; place++) {
        uint32_t position = member_entry_position(from[place]);
        if (from[place] != 0 && position != copy->skipped)
            to[first_empty(to, mask, place)] = from[place] - (position > copy->skipped);
    }
}

/* Moves back the entries whose search would now stop short at the gap. */
static void close_gap(const struct copy *copy, uint32_t gap)
{
    uint32_t *index = index_of(copy->to);
    uint32_t mask = index_places(copy->to) - 1;

    for (uint32_t place = (gap + 1) & mask; index[place] != 0; place = (place + 1) & mask) {
        uint32_t position = member_entry_position(index[place]);
        if (position >= copy->length)
            continue; /* left by a build that was cut off */
        uint32_t home = (uint32_t)member_hash(copy->arena, copy->to[1 + (size_t)position * 2]);
        if (((place - home) & mask) >= ((place - gap) & mask)) {
            index[gap] = index[place];
            index[place] = 0;
            gap = place;
        }
    }
}

static void drop_removed_entry(const struct copy *copy)
{
    uint32_t key = copy->from[1 + (size_t)copy->skipped * 2];
    struct member_place removed = member_locate(copy->arena, copy->from, copy->length + 1, key);
    uint32_t place = (uint32_t)(removed.entry - index_of(copy->from));
    uint32_t *index = index_of(copy->to);

    if (index_places(copy->to) == index_places(copy->from))
        index[place] = 0;
    close_gap(copy, first_empty(index, index_places(copy->to) - 1, place));
}

/* Makes the index from the old one: hashing a million keys takes fifty times as long. */
static int copy_with_index(const struct copy *copy)
{
    uint32_t places = index_places(copy->from);
    bool folds = index_places(copy->to) < places;

    if (*copy->done < copy->length) {
        copy_entries(copy, SLICE_COPIED_UNITS / 2);
        return CORE_AGAIN;
    }
    uint32_t first = *copy->done - copy->length;
    uint32_t end = min_u32(first + (folds ? SLICE_FOLDED_PLACES : SLICE_COPIED_UNITS), places);
    if (folds)
        fold_places(copy, first, end);
    else
        renumber_places(copy, first, end);
    *copy->done = copy->length + end;
    if (end < places)
        return CORE_AGAIN;
    drop_removed_entry(copy);
    return 0;
}

static struct copy copy_of(struct arena *arena, struct build *build, uint32_t index,
                           uint32_t location, uint32_t skipped)
{
    uint32_t *to = values_of(arena)->cells + location;

    return (struct copy){
        .arena = arena,
        .from = cell_of(arena, index),
        .to = to,
        .length = head_length(*to),
        .skipped = skipped,
        .done = &build->copied,
        .is_sliced = build->cell.units > SMALL_CELL_MAX_UNITS,
    };
}

int container_copy_larger(struct core *core, struct arena *arena, struct build *build,
                          uint32_t index, uint32_t *location)
{
    uint32_t length = head_length(*cell_of(arena, index));
    uint32_t capacity = min_u32(max_u32(length * 2, MIN_CAPACITY), VALUE_MAX_LENGTH);
    uint32_t head = head_of_copy(cell_of(arena, index), length, capacity);

    int r = cell_take(core, arena, cell_units(head, capacity), &build->cell);
    if (r != 0)
        return r;
    *location = cell_begin(values_of(arena), build->cell, head, capacity);
    struct copy copy = copy_of(arena, build, index, *location, SKIP_NONE);
    return copy_and_hash(&copy);
}

/* The capacity of the copy after a removal. It stays the same, so that adding needs no further
 * copy, until three quarters are unused. A small container without a capacity gets none, since
 * storing one would make it larger. */
static uint32_t capacity_after_removal(const uint32_t *cell)
{
    uint32_t length = head_length(*cell) - 1;
    uint32_t capacity = cell_capacity(cell, *cell);

    if (!(*cell & CELL_HAS_CAPACITY) && capacity <= MEMBERS_UNINDEXED_MAX)
        return length;
    return length <= capacity / 4 ? length * 2 : capacity;
}

int container_copy_without(struct core *core, struct arena *arena, struct build *build,
                           uint32_t index, uint32_t position, uint32_t *location)
{
    const uint32_t *original = cell_of(arena, index);
    uint32_t capacity = capacity_after_removal(original);
    uint32_t head = head_of_copy(original, head_length(*original) - 1, capacity);

    /* With the same capacity, all of the index is overwritten. Unused room is never read. */
    bool may_be_dirty = capacity == cell_capacity(original, *original);
    int r = cell_take_for_removal(core, arena, (uint32_t)cell_units(head, capacity), may_be_dirty,
                                  &build->cell);
    if (r != 0)
        return r;
    *location = cell_begin(values_of(arena), build->cell, head, capacity);
    struct copy copy = copy_of(arena, build, index, *location, position);
    return copy.is_sliced && index_places(copy.to) > 0 ? copy_with_index(&copy)
                                                       : copy_and_hash(&copy);
}
