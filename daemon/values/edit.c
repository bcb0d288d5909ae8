#include "daemon/values/edit.h"

#include "daemon/lifetimes/events.h"
#include "daemon/lifetimes/receipts.h"
#include "daemon/values/build.h"
#include "daemon/values/change.h"
#include "daemon/values/collect.h"
#include "daemon/values/graph.h"
#include "daemon/values/patch.h"
#include "proto/build.h"

#include <errno.h>
#include <string.h>

/* What lasts from slice to slice. A set, delete or increment uses `patch` only to read. */
struct edit {
    uint64_t arena;
    uint64_t document; /* what the name stood for when the edit began */
    struct tree tree;
    uint32_t value; /* the request's tree, or an increment's sum; NO_TOKEN until it is made */
    struct patch patch;
};

struct editor {
    struct core *core;
    struct session *session;
    struct arena *arena;
    struct edit *edit;
    const struct edit_request *request;
};

void edit_end(struct core *core, struct session *session)
{
    struct edit *edit = session->build->edit;

    if (!edit)
        return;
    build_drop_cell(core, session);
    tree_drop(core, &edit->tree);
    edit->patch.drafts.arena = working_arena(core, edit->arena);
    drafts_end(&edit->patch.drafts);
    VECTOR_FREE(&edit->patch.pairs.stack);
    free(edit);
    session->build->edit = NULL;
}

static uint64_t handle_of(const struct editor *e, uint32_t token)
{
    return slot_handle(e->arena, token_index(token));
}

/* Journals a set or an increment. A new root needs no store but the name's. */
static int put_at(struct editor *e, const struct walk *walk, struct spot spot)
{
    struct patch *patch = &e->edit->patch;

    if (spot.parent == NO_TOKEN) {
        patch->root = e->edit->value;
        return 0;
    }
    struct change change = {CHANGE_SET, handle_of(e, spot.parent), spot.position,
                            handle_of(e, e->edit->value), walk->key};
    if (type_of(e->arena, spot.parent) == CELL_ARRAY) {
        if (spot.value == NO_TOKEN && !walk_is_past_end(walk))
            return refuse_nowhere(&patch->drafts, walk, spot.parent);
        change.kind = spot.value == NO_TOKEN ? CHANGE_APPEND : CHANGE_SET_AT;
    }
    return change_journal(e->core, e->session, e->arena, &change);
}

static int run_set(struct editor *e)
{
    WALK(walk, e->request->pointer);
    struct spot spot;

    int r = spot_find(&e->edit->patch, &walk, &spot);
    return r < 0 ? r : put_at(e, &walk, spot);
}

static int run_delete(struct editor *e)
{
    WALK(walk, e->request->pointer);
    struct spot spot;

    int r = spot_find_value(&e->edit->patch, &walk, &spot);
    if (r < 0)
        return r;
    if (spot.parent == NO_TOKEN)
        return REFUSE(e->core, EINVAL, "the root cannot be deleted; drop the document");
    struct change change = {
        .kind = type_of(e->arena, spot.parent) == CELL_ARRAY ? CHANGE_REMOVE_AT : CHANGE_REMOVE,
        .target = handle_of(e, spot.parent),
        .index = spot.position,
        .key = walk.key,
    };
    return change_journal(e->core, e->session, e->arena, &change);
}

static int add_up(const struct editor *e, uint32_t counter, int64_t *sum)
{
    const uint32_t *cell = token_cell(e->arena, counter);
    struct text pointer = e->request->pointer;
    int64_t old;

    if (cell_digits(cell, *cell).length > 0)
        return REFUSE(e->core, ERANGE,
                      "the integer at %s does not fit 64 bits with a sign, as a counter must",
                      QUOTED(pointer));
    if (head_type(*cell) != CELL_INT)
        return REFUSE(e->core, EINVAL, "wrong type: expected int, but the value at %s is %s",
                      QUOTED(pointer), cell_type_name(head_type(*cell)));
    memcpy(&old, cell + 1, sizeof(old));
    if (__builtin_add_overflow(old, e->request->by, sum))
        return REFUSE(e->core, ERANGE,
                      "overflow: %" PRId64 " at %s plus %" PRId64 " does not fit 64 bits", old,
                      QUOTED(pointer), e->request->by);
    return 0;
}

static int run_increment(struct editor *e)
{
    struct edit *edit = e->edit;
    WALK(walk, e->request->pointer);
    int64_t sum = e->request->by;
    struct spot spot;

    int r = spot_find(&edit->patch, &walk, &spot);
    if (r == 0 && spot.value != NO_TOKEN)
        r = add_up(e, spot.value, &sum);
    if (r == 0 && spot.parent == NO_TOKEN)
        r = receipt_prepare(e->core, e->session, 2); /* the name's binding adds a result */
    if (r == 0 && edit->value == NO_TOKEN) {
        r = value_intern(e->core, e->arena, CELL_INT, (struct text){(char *)&sum, sizeof(sum)},
                         edit->patch.drafts.pending, &edit->value);
        if (r == 0)
            drafts_anchor(&edit->patch.drafts, edit->value);
    }
    if (r == 0)
        r = put_at(e, &walk, spot);
    if (r == 0)
        must(VECTOR_PUSH(&e->session->request.results, (uint64_t)sum));
    return r;
}

static int run_patch(struct editor *e)
{
    struct patch *patch = &e->edit->patch;

    int r = e->request->kind == EDIT_PATCH ? patch_apply(patch, e->edit->value)
                                           : patch_merge(patch, e->edit->value);
    return r != 0 ? r : drafts_journal(&patch->drafts);
}

/* Each journals its stores, and leaves the document's root in `patch.root`. */
static const struct {
    int (*run)(struct editor *e);
    bool has_tree;
} edits[] = {
    [EDIT_SET] = {run_set, true},
    [EDIT_DELETE] = {run_delete, false},
    [EDIT_INCREMENT] = {run_increment, false},
    [EDIT_PATCH] = {run_patch, true},
    [EDIT_MERGE] = {run_patch, true},
};

static int check_is_small(const struct editor *e)
{
    for (size_t i = 0; i < e->request->tree->op_count; i++)
        if (op_starts_pieces(e->request->tree->ops[i]))
            return REFUSE(e->core, EINVAL, "a tree with a long text must be built before the edit");
    return 0;
}

static int take_tree(struct editor *e)
{
    struct edit *edit = e->edit;
    uint64_t root = e->request->built;

    if (e->request->tree) {
        int r = edit->tree.op == 0 ? check_is_small(e) : 0;
        if (r == 0)
            r = tree_grow(e->core, e->session, e->arena, &edit->tree, e->request->tree);
        if (r == 0)
            r = tree_check_whole(e->core, &edit->tree);
        return r != 0 ? r : value_token(e->core, e->arena, edit->tree.root, &edit->value);
    }
    if (root != 0 && arena_at(e->core, root) != e->arena)
        return REFUSE(e->core, EXDEV, "the tree is not in the document's arena");
    int r = value_token(e->core, e->arena, root, &edit->value);
    if (r == 0)
        drafts_anchor(&edit->patch.drafts, edit->value);
    return r;
}

static int commit(struct editor *e)
{
    uint64_t root = handle_of(e, e->edit->patch.root);

    /* This cannot fail: the name is bound, in an arena that the session may write. */
    if (root != e->edit->document)
        return name_bind(e->core, e->session, e->request->name, root, NULL);
    request_commit(e->core, e->session);
    events_name_edited(e->core, name_get(e->core, e->request->name));
    return 0;
}

static int find_document(struct editor *e, uint64_t *document)
{
    struct text name = e->request->name;

    int r = name_lookup(e->core, e->session, name, document);
    if (r == -ENOENT)
        return REFUSE(e->core, ENOENT, "there is no document %s; load it first", QUOTED(name));
    if (r == 0)
        r = arena_find(e->core, &e->session->caller, *document, RIGHT_WRITE, &e->arena);
    if (r == 0 && !arena_holds_values(e->arena))
        return REFUSE(e->core, EINVAL,
                      "the name %s stands for an object of bytes, not for a document",
                      QUOTED(name));
    return r;
}

/* If the name has come to stand for another document since the last slice, the edit starts again.
 */
static int begin_or_resume(struct editor *e, uint64_t document)
{
    struct build *build = build_of(e->session);

    if (build->edit && build->edit->document != document)
        edit_end(e->core, e->session);
    build->cell_arena = e->arena->reference;
    if ((e->edit = build->edit)) {
        e->edit->patch.drafts.cost = 0;
        return 0;
    }
    e->edit = build->edit = must_calloc(sizeof(struct edit));
    e->edit->arena = e->edit->tree.arena = e->arena->reference;
    e->edit->document = document;
    e->edit->value = e->edit->patch.carried = NO_TOKEN;
    e->edit->patch.drafts.core = e->core;
    e->edit->patch.drafts.arena = e->arena;
    e->edit->patch.drafts.pending = &build->cell;
    return value_token(e->core, e->arena, document, &e->edit->patch.root);
}

static int edit_some(struct editor *e)
{
    const struct edit_request *request = e->request;
    uint64_t document = 0;

    if ((size_t)request->kind >= COUNT_OF(edits) || !edits[request->kind].run)
        return REFUSE(e->core, EINVAL, "unknown kind of edit %u", (unsigned)request->kind);
    int r = find_document(e, &document);
    if (r == 0)
        r = arena_is_being_audited(e->arena) ? CORE_AGAIN : begin_or_resume(e, document);
    if (r == 0 && edits[request->kind].has_tree && e->edit->value == NO_TOKEN)
        r = take_tree(e);
    if (r == 0)
        r = change_take_turn(e->core, e->session, e->arena);
    if (r == 0)
        r = edits[request->kind].run(e);
    return r != 0 ? r : commit(e);
}

int values_edit(struct core *core, struct session *session, const struct edit_request *request,
                struct arena **arena)
{
    struct editor e = {.core = core, .session = session, .request = request};

    int r = edit_some(&e);
    if (r != CORE_AGAIN && session->build)
        edit_end(core, session);
    *arena = e.arena;
    pace_settle(core);
    return r;
}
