#include "daemon/values/patch.h"

#include "daemon/values/graph.h"

#include <errno.h>
#include <string.h>

#define COST_OF_OPERATION 32U
#define COST_OF_STEP 4U

/* Its texts are in cells, which may move between slices, so it is read anew in each. */
struct operation {
    const struct operation_kind *kind;
    struct text path, from;
    uint32_t value;
};

struct operation_kind {
    const char *name;
    int (*run)(struct patch *patch, const struct operation *operation);
    bool has_value, has_from;
};

int refuse_nowhere(const struct drafts *drafts, const struct walk *walk, uint32_t parent)
{
    return REFUSE(drafts->core, ENOENT, "%s",
                  walk_fault(walk, cell_type_name(type_of(drafts->arena, parent)),
                             draft_length(drafts, parent))
                      .text);
}

int spot_find(struct patch *patch, struct walk *walk, struct spot *out)
{
    struct drafts *drafts = &patch->drafts;
    struct pointer_fault fault;

    *out = (struct spot){NO_TOKEN, 0, patch->root};
    if (!pointer_is_valid(walk->pointer, &fault))
        return REFUSE(drafts->core, EINVAL, "%s", fault.text);
    while (!walk_is_done(walk)) {
        uint32_t parent = out->value;
        if (parent == NO_TOKEN)
            return refuse_nowhere(drafts, walk, out->parent);
        must(walk_step(walk));
        enum cell_type type = type_of(drafts->arena, parent);
        if (type < CELL_ARRAY)
            return refuse_nowhere(drafts, walk, parent);

        uint32_t at = type == CELL_ARRAY ? walk_index(walk) : draft_find(drafts, parent, walk->key);
        bool exists = at < draft_positions(drafts, parent);
        *out = (struct spot){parent, at, exists ? draft_value(drafts, parent, at) : NO_TOKEN};
        drafts->cost += COST_OF_STEP;
    }
    return 0;
}

int spot_find_value(struct patch *patch, struct walk *walk, struct spot *out)
{
    int r = spot_find(patch, walk, out);
    return r == 0 && out->value == NO_TOKEN ? refuse_nowhere(&patch->drafts, walk, out->parent) : r;
}

/* Whoever holds the old root keeps the old document, as after a load. So the new root must share no
 * container with it, and what the patch has done to it is dropped. */
static int replace_root(struct patch *patch, uint32_t value)
{
    drafts_discard(&patch->drafts);
    patch->root = value;
    return 0;
}

static int add_member(struct patch *patch, uint32_t object, struct text key, uint32_t value)
{
    struct drafts *drafts = &patch->drafts;
    uint32_t token = 0;

    int r = key_check(drafts->core, key);
    if (r == 0)
        r = value_intern(drafts->core, drafts->arena, CELL_STRING, key, drafts->pending, &token);
    if (r != 0)
        return r;
    drafts_anchor(drafts, token);
    return draft_add_member(drafts, object, token, value);
}

static int add_at(struct patch *patch, struct text path, uint32_t value)
{
    struct drafts *drafts = &patch->drafts;
    WALK(walk, path);
    struct spot spot;

    int r = spot_find(patch, &walk, &spot);
    if (r < 0)
        return r;
    if (spot.parent == NO_TOKEN)
        return replace_root(patch, value);
    if (type_of(drafts->arena, spot.parent) == CELL_ARRAY) {
        uint32_t length = draft_length(drafts, spot.parent);
        uint32_t position = walk_is_past_end(&walk) ? length : spot.position;
        return position <= length ? draft_insert(drafts, spot.parent, position, value)
                                  : refuse_nowhere(drafts, &walk, spot.parent);
    }
    if (spot.value == NO_TOKEN)
        return add_member(patch, spot.parent, walk.key, value);
    draft_replace(drafts, spot.parent, spot.position, value);
    return 0;
}

static int find(struct patch *patch, struct text path, struct spot *spot)
{
    WALK(walk, path);
    return spot_find_value(patch, &walk, spot);
}

static int run_add(struct patch *patch, const struct operation *operation)
{
    return add_at(patch, operation->path, operation->value);
}

static int run_remove(struct patch *patch, const struct operation *operation)
{
    struct spot spot;

    int r = find(patch, operation->path, &spot);
    if (r == 0 && spot.parent == NO_TOKEN)
        return REFUSE(patch->drafts.core, EINVAL, "the root cannot be removed; drop the document");
    if (r == 0)
        draft_remove(&patch->drafts, spot.parent, spot.position);
    return r;
}

static int run_replace(struct patch *patch, const struct operation *operation)
{
    struct spot spot;

    int r = find(patch, operation->path, &spot);
    if (r == 0 && spot.parent == NO_TOKEN)
        return replace_root(patch, operation->value);
    if (r == 0)
        draft_replace(&patch->drafts, spot.parent, spot.position, operation->value);
    return r;
}

static int run_copy(struct patch *patch, const struct operation *operation)
{
    struct spot spot;
    int r = 0;

    if (patch->carried == NO_TOKEN && (r = find(patch, operation->from, &spot)) == 0)
        r = pairs_copy(&patch->drafts, &patch->pairs, spot.value, &patch->carried);
    return r != 0 ? r : add_at(patch, operation->path, patch->carried);
}

static int run_move(struct patch *patch, const struct operation *operation)
{
    struct text from = operation->from;
    struct text path = operation->path;
    bool starts_alike = from.length <= path.length && !memcmp(from.bytes, path.bytes, from.length);
    struct spot spot;

    if (starts_alike && from.length == path.length)
        return find(patch, from, &spot);
    if (starts_alike && path.bytes[from.length] == '/')
        return REFUSE(patch->drafts.core, EINVAL, "%s cannot be moved into itself", QUOTED(from));
    if (path.length == 0)
        return run_copy(patch, operation); /* see replace_root() */
    if (patch->carried == NO_TOKEN) {
        int r = find(patch, from, &spot);
        if (r < 0)
            return r;
        if (spot.parent == NO_TOKEN) /* then the path is malformed, which add_at() will say */
            return add_at(patch, path, spot.value);
        draft_remove(&patch->drafts, spot.parent, spot.position);
        patch->carried = spot.value;
    }
    return add_at(patch, path, patch->carried);
}

static int run_test(struct patch *patch, const struct operation *operation)
{
    bool is_equal = false;
    struct spot spot;

    int r = find(patch, operation->path, &spot);
    if (r == 0)
        r = pairs_compare(&patch->drafts, &patch->pairs, operation->value, spot.value, &is_equal);
    if (r == 0 && !is_equal)
        return REFUSE(patch->drafts.core, EAGAIN,
                      "the test failed: the document has another value");
    return r;
}

static const struct operation_kind operation_kinds[] = {
    {"add", run_add, .has_value = true},         {"remove", run_remove, .has_value = false},
    {"replace", run_replace, .has_value = true}, {"move", run_move, .has_from = true},
    {"copy", run_copy, .has_from = true},        {"test", run_test, .has_value = true},
};

static int take_member(const struct drafts *drafts, uint32_t object, const char *key, uint32_t *out)
{
    uint32_t position = member_find(drafts->arena, token_index(object), text_of(key));

    if (position == MEMBER_ABSENT)
        return REFUSE(drafts->core, EINVAL, "it has no \"%s\"", key);
    *out = token_cell(drafts->arena, object)[2 + (size_t)position * 2];
    return 0;
}

static int take_string(const struct drafts *drafts, uint32_t object, const char *key,
                       struct text *out)
{
    uint32_t token = 0;

    int r = take_member(drafts, object, key, &token);
    if (r < 0)
        return r;
    if (type_of(drafts->arena, token) != CELL_STRING)
        return REFUSE(drafts->core, EINVAL, "its \"%s\" must be a string, but is %s", key,
                      cell_type_name(type_of(drafts->arena, token)));
    *out = cell_text(token_cell(drafts->arena, token));
    if (out->length > POINTER_MAX_BYTES)
        return REFUSE(drafts->core, ERANGE, "its \"%s\" is longer than the limit of %u bytes", key,
                      POINTER_MAX_BYTES);
    return 0;
}

static int read_operation(const struct drafts *drafts, uint32_t object, struct operation *out)
{
    struct text name = {"", 0};

    if (type_of(drafts->arena, object) != CELL_OBJECT)
        return REFUSE(drafts->core, EINVAL, "it must be an object, but is %s",
                      cell_type_name(type_of(drafts->arena, object)));
    int r = take_string(drafts, object, "op", &name);
    if (r < 0)
        return r;
    for (size_t i = 0; i < COUNT_OF(operation_kinds); i++)
        if (text_equal(name, text_of(operation_kinds[i].name)))
            out->kind = &operation_kinds[i];
    if (!out->kind)
        return REFUSE(drafts->core, EINVAL,
                      "%s is not one of add, remove, replace, move, copy and test", QUOTED(name));
    r = take_string(drafts, object, "path", &out->path);
    if (r == 0 && out->kind->has_from)
        r = take_string(drafts, object, "from", &out->from);
    return r == 0 && out->kind->has_value ? take_member(drafts, object, "value", &out->value) : r;
}

static int name_operation(const struct patch *patch, const struct operation *operation,
                          uint32_t count, int error)
{
    struct core *core = patch->drafts.core;
    char cause[CORE_ERROR_BYTES];

    memcpy(cause, core->error, sizeof(cause));
    if (!operation->kind)
        return REFUSE(core, -error, "operation %u of %u: %s", patch->done + 1, count, cause);
    return REFUSE(core, -error, "operation %u of %u (%s%s%s): %s", patch->done + 1, count,
                  operation->kind->name, operation->path.bytes ? " " : "",
                  operation->path.bytes ? QUOTED(operation->path) : "", cause);
}

int patch_apply(struct patch *patch, uint32_t operations)
{
    struct drafts *drafts = &patch->drafts;
    const uint32_t *list = token_cell(drafts->arena, operations);

    if (head_type(*list) != CELL_ARRAY)
        return REFUSE(drafts->core, EINVAL,
                      "a JSON Patch is an array of operations, but this is %s%s",
                      cell_type_name(head_type(*list)),
                      head_type(*list) == CELL_OBJECT ? "; put it in [ ], or use merge" : "");
    for (; patch->done < head_length(*list); patch->done++) {
        struct operation operation = {0};

        if (drafts->cost > SLICE_ITEMS)
            return CORE_AGAIN;
        int r = read_operation(drafts, list[1 + patch->done], &operation);
        if (r == 0)
            r = operation.kind->run(patch, &operation);
        if (r != 0)
            return r < 0 ? name_operation(patch, &operation, head_length(*list), r) : r;
        patch->carried = NO_TOKEN;
        drafts->cost += COST_OF_OPERATION;
    }
    return 0;
}

int patch_merge(struct patch *patch, uint32_t value)
{
    const struct arena *arena = patch->drafts.arena;
    int r = 0;

    if (patch->done > 0)
        return 0;
    if (type_of(arena, value) != CELL_OBJECT || type_of(arena, patch->root) != CELL_OBJECT)
        patch->root = value;
    if (type_of(arena, value) == CELL_OBJECT)
        r = pairs_merge(&patch->drafts, &patch->pairs, value, patch->root);
    patch->done = r == 0;
    return r;
}
