#include "daemon/values/change.h"

#include "daemon/lifetimes/receipts.h"
#include "daemon/values/collect.h"
#include "daemon/values/commit.h"
#include "daemon/values/copy.h"
#include "daemon/values/graph.h"

#include <errno.h>
#include <string.h>

/* The most room that removals leave in a container of the greatest length that can be filled in. */
#define FILL_MAX_CAPACITY (4 * VALUE_FILL_MAX_LENGTH)

struct change_job {
    struct core *core;
    struct arena *arena;
    struct build *build;
    const struct change *change;
    uint32_t index;    /* of the container */
    uint32_t child;    /* its token */
    uint32_t position; /* of the entry that the change names, or MEMBER_ABSENT */
};

static uint32_t *target_cell(const struct change_job *job)
{
    return cell_of(job->arena, job->index);
}

/* Moves the target to the new cell, at once or with the commit, and returns the old one. */
static struct new_cell replace_cell(struct change_job *job, uint32_t location, bool journaled)
{
    struct arena *arena = job->arena;
    uint64_t *word = &arena->words[job->index];
    struct new_cell old = cell_extent(values_of(arena)->cells, word_location(*word));

    if (journaled) {
        commit_begin(job->core, arena);
        commit_cell(job->core, arena, job->index, location);
    } else {
        slot_before_change(arena, job->index);
        persist_u64(word, word_live(word_generation(*word), location));
    }
    job->build->cell = (struct new_cell){0};
    job->build->copied = 0;
    return old;
}

/* Makes sure that the container can take one more entry. Moving it to a larger cell leaves its
 * contents the same, so that needs no commit with the request's receipt. */
static int make_room(struct change_job *job)
{
    uint32_t head = *target_cell(job);
    uint32_t length = head_length(head);
    uint32_t location;

    if (length < cell_capacity(target_cell(job), head))
        return 0;
    int r = container_check_length(job->core, length + 1);
    if (r == 0)
        r = container_copy_larger(job->core, job->arena, job->build, job->index, &location);
    if (r == 0)
        cell_drop(job->arena, replace_cell(job, location, false));
    return r;
}

static int add_entry(struct change_job *job, const uint32_t *tokens)
{
    commit_begin(job->core, job->arena);
    commit_entries(job->core, job->arena, job->index, tokens, 1);
    return 0;
}

static int append(struct change_job *job)
{
    int r = make_room(job);
    return r != 0 ? r : add_entry(job, &job->child);
}

static int replace_value(struct change_job *job)
{
    uint32_t width = head_entry_tokens(*target_cell(job));

    commit_begin(job->core, job->arena);
    commit_token(job->core, job->arena, job->index, (job->position + 1) * width - 1, job->child);
    return 0;
}

static int remove_entry(struct change_job *job)
{
    struct values *values = values_of(job->arena);
    uint32_t position = job->position;
    uint32_t location;

    if (position == MEMBER_ABSENT)
        return REFUSE(job->core, ENOENT, "the object has no member %s", QUOTED(job->change->key));
    int r =
        container_copy_without(job->core, job->arena, job->build, job->index, position, &location);
    if (r != 0)
        return r;

    const uint32_t *cell = target_cell(job);
    uint32_t width = head_entry_tokens(*cell);
    for (uint32_t i = 0; i < width; i++)
        value_unlink(job->core, job->arena, cell[1 + (size_t)position * width + i]);
    cell_drop_after_removal(job->core, job->arena, replace_cell(job, location, true));

    /* The later entries have moved up, perhaps past where the marker is. */
    if (values->visit.index == job->index)
        values->visit.position -= min_u32(values->visit.position, width);
    return 0;
}

static int set_member(struct change_job *job)
{
    struct text key = job->change->key;
    uint32_t member[2] = {0, job->child};

    if (job->position != MEMBER_ABSENT)
        return replace_value(job);
    int r = key_check(job->core, key);
    if (r == 0)
        r = make_room(job);
    if (r == 0)
        r = value_intern(job->core, job->arena, CELL_STRING, key, &job->build->cell, member);
    return r != 0 ? r : add_entry(job, member);
}

static int fill(struct change_job *job)
{
    struct values *values = values_of(job->arena);
    const uint32_t *source = token_cell(job->arena, job->child);
    uint32_t head = *source | CELL_HAS_CAPACITY;
    uint32_t capacity = cell_capacity(source, *source);

    if (job->index < IMMORTALS || head_type(head) == CELL_INVALID)
        return REFUSE(job->core, EINVAL, "the target is immortal, or the source is not filled");
    if (head_length(head) > VALUE_FILL_MAX_LENGTH || capacity > FILL_MAX_CAPACITY)
        return REFUSE(job->core, ERANGE, "a placeholder takes a value of length at most %u",
                      VALUE_FILL_MAX_LENGTH);
    int r = cell_take(job->core, job->arena, cell_units(head, capacity), &job->build->cell);
    if (r != 0)
        return r;

    uint32_t location = cell_begin(values, job->build->cell, head, capacity);
    memcpy(values->cells + location + 1, source + 1,
           (size_t)(job->build->cell.units - 2) * CELL_UNIT_BYTES);
    for (uint32_t i = 0; i < head_tokens(head); i++)
        link_by_change(values, source[1 + i]);
    cell_drop(job->arena, replace_cell(job, location, true));
    return 0;
}

static const struct {
    int (*run)(struct change_job *job);
    enum cell_type target;
    bool has_child, has_index;
} changes[] = {
    [CHANGE_APPEND] = {append, CELL_ARRAY, .has_child = true},
    [CHANGE_SET_AT] = {replace_value, CELL_ARRAY, .has_child = true, .has_index = true},
    [CHANGE_REMOVE_AT] = {remove_entry, CELL_ARRAY, .has_index = true},
    [CHANGE_SET] = {set_member, CELL_OBJECT, .has_child = true},
    [CHANGE_REMOVE] = {remove_entry, CELL_OBJECT, .has_child = false},
    [CHANGE_FILL] = {fill, CELL_INVALID, .has_child = true},
};

static int resolve(struct change_job *job)
{
    const struct change *change = job->change;
    enum cell_type expected = changes[change->kind].target;

    int r = value_find(job->core, job->arena, change->target, &job->index);
    if (r < 0)
        return r;
    enum cell_type actual = head_type(*target_cell(job));
    if (actual != expected)
        return REFUSE(job->core, EINVAL, "wrong type: expected %s, but " HANDLE_FORMAT " is %s",
                      expected == CELL_INVALID ? "an unfilled placeholder"
                                               : cell_type_name(expected),
                      change->target, cell_type_name(actual));
    if (changes[change->kind].has_child)
        return value_token(job->core, job->arena, change->child, &job->child);
    return 0;
}

static int find_position(struct change_job *job)
{
    const struct change *change = job->change;
    uint32_t head = *target_cell(job);

    if (changes[change->kind].has_index && change->index >= head_length(head))
        return REFUSE(job->core, ERANGE,
                      "index %" PRIu64 " is out of range: the array has %u elements", change->index,
                      head_length(head));
    job->position = head_type(head) == CELL_OBJECT
                        ? member_find(job->arena, job->index, change->key)
                        : (uint32_t)change->index;
    return 0;
}

int change_take_turn(struct core *core, struct session *session, struct arena *arena)
{
    struct values *values = values_of(arena);

    if (arena_is_being_audited(arena))
        return CORE_AGAIN;
    int r = values_collect_first(core, session, arena);
    if (r != 0 || (values->changer && values->changer != session))
        return r != 0 ? r : CORE_AGAIN;
    values->changer = session;
    build_of(session)->cell_arena = arena->reference;
    return 0;
}

int change_journal(struct core *core, struct session *session, struct arena *arena,
                   const struct change *change)
{
    struct change_job job = {core, arena, session->build, change, 0, 0, 0};

    int r = resolve(&job);
    if (r == 0)
        r = find_position(&job);
    if (r == 0)
        r = changes[change->kind].run(&job);
    if (r == 0)
        commit_end(core, arena);
    return r;
}

int values_change(struct core *core, struct session *session, struct arena *arena,
                  const struct change *change)
{
    if ((size_t)change->kind >= COUNT_OF(changes) || !changes[change->kind].run)
        return REFUSE(core, EINVAL, "unknown kind of change %u", (unsigned)change->kind);
    int r = arena_check_holds_values(core, arena);
    if (r == 0)
        r = change_take_turn(core, session, arena);
    if (r != 0)
        return r;

    r = change_journal(core, session, arena, change);
    if (r == 0)
        request_commit(core, session);
    if (r != CORE_AGAIN)
        build_drop_cell(core, session);
    pace_settle(core);
    return r;
}
