#include "daemon/values/paths.h"

#include <errno.h>

#define COST_OF_STEP 4U

int refuse_nowhere(const struct drafts *drafts, const struct walk *walk, uint32_t parent)
{
    return REFUSE(drafts->core, ENOENT, "%s",
                  walk_fault(walk, cell_type_name(type_of(drafts->arena, parent)),
                             draft_length(drafts, parent))
                      .text);
}

int spot_find(struct drafts *drafts, uint32_t root, struct walk *walk, struct spot *out)
{
    struct pointer_fault fault;

    *out = (struct spot){NO_TOKEN, 0, root};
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

int spot_find_value(struct drafts *drafts, uint32_t root, struct walk *walk, struct spot *out)
{
    int r = spot_find(drafts, root, walk, out);
    return r == 0 && out->value == NO_TOKEN ? refuse_nowhere(drafts, walk, out->parent) : r;
}
