#include "daemon/values/build.h"

#include "daemon/lifetimes/receipts.h"
#include "daemon/values/collect.h"
#include "daemon/values/edit.h"
#include "daemon/values/graph.h"

#include <errno.h>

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
    tree_drop(core, &build->tree);
    build->in_slice = false;
}

void values_finish_request(struct core *core, struct session *session)
{
    if (!session->build)
        return;
    session->build->collection_ticket = 0;
    edit_end(core, session);
    build_drop_cell(core, session);
    if (session->build->in_slice)
        drop_tree(core, session->build);
}

void values_abandon_build(struct core *core, struct session *session)
{
    if (!session->build)
        return;
    edit_end(core, session);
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

static int begin_slice(struct core *core, struct session *session, struct arena *arena,
                       uint32_t sequence)
{
    struct build *build = session->build;

    if (sequence == 0) {
        drop_tree(core, build);
        build->tree.arena = arena->reference;
        session_attach(session, arena);
    } else if (build->tree.arena != arena->reference || sequence != build->next_sequence) {
        return REFUSE(core, EAGAIN, "the daemon does not have the start of this tree");
    }
    build->next_sequence = sequence + 1;
    build->tree.op = build->tree.number = build->tree.text = 0;
    build->in_slice = true;
    return 0;
}

/* Commits the tree. Its root becomes the session's fresh value, which stays anchored until the
 * client has had time to retain it. The previous fresh value loses its anchor. The client has
 * retained that one by now, but a scan under way may have missed the retain, so we add it to the
 * roots. */
static int finish_tree(struct core *core, struct session *session, struct arena *arena)
{
    struct build *build = session->build;
    uint64_t previous = session->record->fresh_value;
    struct arena *previous_arena = working_arena(core, previous);

    int r = tree_check_whole(core, &build->tree);
    if (r < 0)
        return r;
    values_journal_use(core, arena);
    journal_u64(core, &core->state_file, &session->record->fresh_value, build->tree.root);
    request_commit_result(core, session, build->tree.root);
    build->tree.root = 0;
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
    if (arena_is_being_audited(arena))
        return CORE_AGAIN;

    struct build *build = build_of(session);
    if (!build->in_slice)
        r = begin_slice(core, session, arena, slice->sequence);
    if (r == 0)
        r = tree_grow(core, session, arena, &build->tree, slice);
    if (r != 0)
        return r;
    if (slice->last)
        return finish_tree(core, session, arena);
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
