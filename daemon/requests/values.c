#include "daemon/requests/values.h"

#include "daemon/values/build.h"
#include "daemon/values/change.h"
#include "daemon/values/collect.h"

#include <errno.h>

int handle_build(struct exchange *exchange)
{
    const Wire__Build *build = exchange->request->build;
    struct build_slice slice = {
        .sequence = build->sequence,
        .last = build->last,
        .ops = build->ops,
        .op_count = build->n_ops,
        .numbers = build->numbers,
        .number_count = build->n_numbers,
        .text = text_from_wire(build->text),
    };
    return values_build(exchange->core, exchange->session, exchange->arena, &slice);
}

int handle_cancel_build(struct exchange *exchange)
{
    values_cancel_build(exchange->core, exchange->session);
    return 0;
}

int handle_change(struct exchange *exchange)
{
    const Wire__Change *wire = exchange->request->change;
    struct change change = {
        .kind = (enum change_kind)wire->kind,
        .target = exchange->request->target,
        .index = wire->index,
        .child = wire->child,
        .key = text_from_wire(wire->key),
    };
    return values_change(exchange->core, exchange->session, exchange->arena, &change);
}

/* The request reports a pin. Like the pin, it is allowed to any client that has attached the arena,
 * even one that has since lost the right to read. */
int handle_root(struct exchange *exchange)
{
    uint64_t handle = exchange->request->target;

    int r = arena_find(exchange->core, &exchange->session->caller, handle, RIGHT_NONE,
                       &exchange->arena);
    if (r == 0 && !hold_arena(exchange->core, exchange->session, handle))
        r = arena_check_right(exchange->core, exchange->arena, &exchange->session->caller,
                              RIGHT_READ);
    return r < 0 ? r : values_root(exchange->core, exchange->arena, handle);
}
