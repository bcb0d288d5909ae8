#include "daemon/values/values.h"

#include "daemon/requests/handlers.h"

#include <errno.h>

int handle_build(struct call *call)
{
    const Wire__Build *build = call->request->build;
    struct build_slice slice = {
        .sequence = build->sequence,
        .last = build->last,
        .ops = build->ops,
        .op_count = build->n_ops,
        .numbers = build->numbers,
        .number_count = build->n_numbers,
        .text = text_from_wire(build->text),
    };
    return values_build(call->core, call->session, call->arena, &slice);
}

/* The tree may have been finished meanwhile. If not, the session's fresh value is an earlier one,
 * whose retain a scan under way may have missed, so it is rooted as it is let go. */
int handle_cancel_build(struct call *call)
{
    uint64_t fresh = call->session->record->fresh_value;
    struct arena *arena = arena_at(call->core, fresh);

    values_abandon_build(call->core, call->session);
    if (arena && arena->values && !arena->destroyed)
        values_root(call->core, arena, fresh);
    values_drop_fresh(call->core, call->session);
    return 0;
}

int handle_change(struct call *call)
{
    const Wire__Change *wire = call->request->change;
    struct change change = {
        .kind = (enum change_kind)wire->kind,
        .target = call->request->target,
        .index = wire->index,
        .child = wire->child,
        .key = text_from_wire(wire->key),
    };
    return values_change(call->core, call->session, call->arena, &change);
}

/* It stands in for a pin, so it needs what a pin needs: to have attached the arena. */
int handle_root(struct call *call)
{
    uint64_t handle = call->request->target;

    int r = arena_find(call->core, call->session, handle, RIGHT_NONE, &call->arena);
    if (r == 0 && !hold_arena(call->core, call->session, handle))
        r = arena_check_right(call->core, call->arena, call->session, RIGHT_READ);
    return r < 0 ? r : values_root(call->core, call->arena, handle);
}
