#include "daemon/requests/values.h"

#include "daemon/values/build.h"
#include "daemon/values/change.h"
#include "daemon/values/collect.h"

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

int handle_cancel_build(struct call *call)
{
    values_cancel_build(call->core, call->session);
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

    int r = arena_find(call->core, &call->session->caller, handle, RIGHT_NONE, &call->arena);
    if (r == 0 && !hold_arena(call->core, call->session, handle))
        r = arena_check_right(call->core, call->arena, &call->session->caller, RIGHT_READ);
    return r < 0 ? r : values_root(call->core, call->arena, handle);
}
