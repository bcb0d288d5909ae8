/* The requests about values. */
#include "daemon/requests/handlers.h"

#include "daemon/values/build.h"
#include "daemon/values/change.h"
#include "daemon/values/collect.h"
#include "daemon/values/edit.h"

static struct build_slice slice_from_wire(const Wire__Build *build)
{
    return (struct build_slice){
        .sequence = build->sequence,
        .last = build->last,
        .ops = build->ops,
        .op_count = build->n_ops,
        .numbers = build->numbers,
        .number_count = build->n_numbers,
        .text = text_from_wire(build->text),
    };
}

int handle_build(struct exchange *exchange)
{
    struct build_slice slice = slice_from_wire(exchange->request->build);

    exchange->reply.has_takes_repeats = exchange->reply.takes_repeats = !slice.last;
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

int handle_edit(struct exchange *exchange)
{
    const Wire__Edit *wire = exchange->request->edit;
    struct build_slice tree = wire->tree ? slice_from_wire(wire->tree) : (struct build_slice){0};
    struct edit_request request = {
        .kind = (enum edit_kind)wire->kind,
        .name = text_from_wire(wire->name),
        .pointer = text_from_wire(wire->pointer),
        .by = wire->by,
        .tree = wire->tree ? &tree : NULL,
        .built = exchange->request->target,
    };

    int r = values_edit(exchange->core, exchange->session, &request, &exchange->arena);
    if (exchange->arena)
        exchange->attempt->subject = exchange->arena->reference;
    return r;
}

int handle_history(struct exchange *exchange)
{
    const Wire__History *wire = exchange->request->history;
    struct history_part part = {0};

    int r = history_read(exchange->core, exchange->session, exchange->arena, wire->id,
                         wire->has_cursor ? &wire->cursor : NULL, &part);
    exchange->reply.history = (uint32_t *)part.entries;
    exchange->reply.n_history = part.count * HISTORY_ENTRY_NUMBERS;
    exchange_continue_at(exchange, part.end);
    return r;
}

int handle_end_history(struct exchange *exchange)
{
    history_end(exchange->core, exchange->session, exchange->request->end_history->value);
    return 0;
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
