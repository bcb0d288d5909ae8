#include "daemon/values/change.h"

#include "daemon/lifetimes/receipts.h"
#include "daemon/values/collect.h"
#include "daemon/values/copy.h"
#include "daemon/values/graph.h"
#include "daemon/values/pace.h"

#include <errno.h>
#include <string.h>

/* The most room that removals leave in a container of the greatest length that can be filled in. */
#define FILL_MAX_CAPACITY (4 * VALUE_FILL_MAX_LENGTH)

struct edit {
    struct core *core;
    struct session *session;
    struct arena *arena;
    struct build *build;
    const struct change *change;
    uint32_t index; /* of the container */
    uint32_t child; /* its token */
};

static uint32_t *target_cell(const struct edit *edit)
{
    return cell_of(edit->arena, edit->index);
}

static void commit_u32(struct edit *edit, uint32_t *place, uint32_t value)
{
    journal_u32(edit->core, &edit->arena->data_file, place, value);
}

static void link_child(struct edit *edit, uint32_t token)
{
    value_link(values_of(edit->arena), token);
    if (!token_is_leaf(token) && values_of(edit->arena)->cycles == CYCLES_IMPOSSIBLE)
        values_of(edit->arena)->cycles = CYCLES_POSSIBLE;
}

/* Moves the target to the new cell, at once or with the commit, and returns the old one. */
static struct new_cell replace_cell(struct edit *edit, uint32_t location, bool journaled)
{
    struct arena *arena = edit->arena;
    uint64_t *word = &arena->words[edit->index];
    struct new_cell old = cell_extent(values_of(arena)->cells, word_location(*word));
    uint64_t moved = word_live(word_generation(*word), location);

    if (journaled)
        journal_u64(edit->core, &arena->table_file, word, moved);
    else
        persist_u64(word, moved);
    edit->build->cell = (struct new_cell){0};
    edit->build->copied = 0;
    return old;
}

/* Makes sure that the container can take one more entry. Moving it to a larger cell leaves its
 * contents the same, so that needs no commit with the request's receipt. */
static int make_room(struct edit *edit)
{
    uint32_t head = *target_cell(edit);
    uint32_t length = head_length(head);
    uint32_t location;

    if (length < cell_capacity(target_cell(edit), head))
        return 0;
    if (length == VALUE_MAX_LENGTH)
        return REFUSE(edit->core, ERANGE, "a container has at most %u entries", VALUE_MAX_LENGTH);
    int r = container_copy_larger(edit->core, edit->arena, edit->build, edit->index, &location);
    if (r == 0)
        cell_drop(edit->arena, replace_cell(edit, location, false));
    return r;
}

static int append(struct edit *edit)
{
    int r = make_room(edit);
    if (r != 0)
        return r;

    uint32_t *array = target_cell(edit);
    link_child(edit, edit->child);
    commit_u32(edit, &array[1 + head_length(*array)], edit->child);
    commit_u32(edit, array, head_with_length(*array, head_length(*array) + 1));
    return 0;
}

static int replace_token(struct edit *edit, uint32_t *place)
{
    link_child(edit, edit->child);
    value_unlink(edit->core, edit->arena, *place);
    commit_u32(edit, place, edit->child);
    return 0;
}

static int remove_entry(struct edit *edit, uint32_t position)
{
    struct values *values = values_of(edit->arena);
    uint32_t location;

    int r = container_copy_without(edit->core, edit->arena, edit->build, edit->index, position,
                                   &location);
    if (r != 0)
        return r;

    const uint32_t *cell = target_cell(edit);
    uint32_t width = head_type(*cell) == CELL_OBJECT ? 2 : 1;
    for (uint32_t i = 0; i < width; i++)
        value_unlink(edit->core, edit->arena, cell[1 + (size_t)position * width + i]);
    cell_drop_after_removal(edit->core, edit->arena, replace_cell(edit, location, true));

    /* The later entries have moved up, perhaps past where the marker is. */
    if (values->visit.index == edit->index)
        values->visit.position -= min_u32(values->visit.position, width);
    return 0;
}

static int check_index(struct edit *edit)
{
    uint32_t length = head_length(*target_cell(edit));
    if (edit->change->index < length)
        return 0;
    return REFUSE(edit->core, ERANGE,
                  "index %" PRIu64 " is out of range: the array has %u elements",
                  edit->change->index, length);
}

static int set_at(struct edit *edit)
{
    int r = check_index(edit);
    return r < 0 ? r : replace_token(edit, &target_cell(edit)[1 + edit->change->index]);
}

static int remove_at(struct edit *edit)
{
    int r = check_index(edit);
    return r < 0 ? r : remove_entry(edit, (uint32_t)edit->change->index);
}

static uint32_t find_key(const struct edit *edit)
{
    const struct arena *arena = edit->arena;
    struct cell_space space = {arena->words, values_of(arena)->cells,
                               arena->table->identity.member_key};
    return cell_find_member(&space, target_cell(edit), *target_cell(edit), edit->change->key);
}

static int set_member(struct edit *edit)
{
    struct text key = edit->change->key;
    uint32_t position = find_key(edit);
    uint32_t key_token;

    if (position != MEMBER_ABSENT)
        return replace_token(edit, &target_cell(edit)[2 + (size_t)position * 2]);
    if (key.length > VALUE_KEY_MAX_BYTES)
        return REFUSE(edit->core, ERANGE, "a key has at most %u bytes", VALUE_KEY_MAX_BYTES);
    int r = value_check_text(edit->core, key, "key");
    if (r == 0)
        r = make_room(edit);
    if (r == 0)
        r = value_intern(edit->core, edit->arena, CELL_STRING, key, &edit->build->cell, &key_token);
    if (r != 0)
        return r;

    uint32_t *object = target_cell(edit);
    position = head_length(*object);
    struct member_place place = member_locate(edit->arena, object, 0, key_token);
    link_child(edit, key_token);
    link_child(edit, edit->child);
    commit_u32(edit, &object[1 + (size_t)position * 2], key_token);
    commit_u32(edit, &object[2 + (size_t)position * 2], edit->child);
    if (place.entry)
        commit_u32(edit, place.entry, member_entry_make(place.hash, position));
    commit_u32(edit, object, head_with_length(*object, position + 1));
    return 0;
}

static int remove_member(struct edit *edit)
{
    uint32_t position = find_key(edit);
    if (position == MEMBER_ABSENT)
        return REFUSE(edit->core, ENOENT, "the object has no member %s", QUOTED(edit->change->key));
    return remove_entry(edit, position);
}

static int fill(struct edit *edit)
{
    struct values *values = values_of(edit->arena);
    const uint32_t *source = cell_of(edit->arena, token_index(edit->child));
    uint32_t head = *source | CELL_HAS_CAPACITY;
    uint32_t capacity = cell_capacity(source, *source);

    if (edit->index < IMMORTALS || head_type(head) == CELL_INVALID)
        return REFUSE(edit->core, EINVAL, "the target is immortal, or the source is not filled");
    if (head_length(head) > VALUE_FILL_MAX_LENGTH || capacity > FILL_MAX_CAPACITY)
        return REFUSE(edit->core, ERANGE, "a placeholder takes a value of length at most %u",
                      VALUE_FILL_MAX_LENGTH);
    int r = cell_take(edit->core, edit->arena, cell_units(head, capacity), &edit->build->cell);
    if (r != 0)
        return r;

    uint32_t location = cell_begin(values, edit->build->cell, head, capacity);
    memcpy(values->cells + location + 1, source + 1,
           (size_t)(edit->build->cell.units - 2) * CELL_UNIT_BYTES);
    for (uint32_t i = 0; i < head_tokens(head); i++)
        link_child(edit, source[1 + i]);
    cell_drop(edit->arena, replace_cell(edit, location, true));
    return 0;
}

static const struct {
    int (*run)(struct edit *edit);
    enum cell_type target;
    bool has_child;
} changes[] = {
    [CHANGE_APPEND] = {append, CELL_ARRAY, true},
    [CHANGE_SET_AT] = {set_at, CELL_ARRAY, true},
    [CHANGE_REMOVE_AT] = {remove_at, CELL_ARRAY, false},
    [CHANGE_SET] = {set_member, CELL_OBJECT, true},
    [CHANGE_REMOVE] = {remove_member, CELL_OBJECT, false},
    [CHANGE_FILL] = {fill, CELL_INVALID, true},
};

static int resolve(struct edit *edit)
{
    const struct change *change = edit->change;
    enum cell_type expected = changes[change->kind].target;

    int r = value_find(edit->core, edit->arena, change->target, &edit->index);
    if (r < 0)
        return r;
    enum cell_type actual = head_type(*target_cell(edit));
    if (actual != expected)
        return REFUSE(edit->core, EINVAL, "wrong type: expected %s, but " HANDLE_FORMAT " is %s",
                      expected == CELL_INVALID ? "an unfilled placeholder"
                                               : cell_type_name(expected),
                      change->target, cell_type_name(actual));
    if (changes[change->kind].has_child)
        return value_token(edit->core, edit->arena, change->child, &edit->child);
    return 0;
}

int values_change(struct core *core, struct session *session, struct arena *arena,
                  const struct change *change)
{
    if ((size_t)change->kind >= COUNT_OF(changes) || !changes[change->kind].run)
        return REFUSE(core, EINVAL, "unknown kind of change %u", (unsigned)change->kind);
    int r = arena_check_holds_values(core, arena);
    if (r == 0)
        r = values_collect_first(core, session, arena);
    if (r != 0)
        return r;
    if (values_of(arena)->changer && values_of(arena)->changer != session)
        return CORE_AGAIN;

    struct edit edit = {core, session, arena, build_of(session), change, 0, 0};
    values_of(arena)->changer = session;
    edit.build->cell_arena = arena->reference;
    r = resolve(&edit);
    if (r == 0)
        r = changes[change->kind].run(&edit);
    if (r == 0)
        request_commit(core, session);
    if (r != CORE_AGAIN)
        build_drop_cell(core, session);
    pace_settle(core);
    return r;
}
