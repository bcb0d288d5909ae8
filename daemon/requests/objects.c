#include "daemon/requests/objects.h"

#include "daemon/bytes/frees.h"
#include "daemon/bytes/objects.h"
#include "daemon/bytes/stock.h"
#include "daemon/lifetimes/releases.h"
#include "proto/steps.h"

#include <errno.h>

static struct object_spec spec_of(const Wire__Allocate *allocate)
{
    return (struct object_spec){
        .size = allocate->size,
        .count = allocate->count,
        .alignment = allocate->alignment,
        .type = text_from_wire(allocate->type),
        .owned = allocate->owned,
    };
}

int handle_allocate(struct call *call)
{
    struct object_spec spec = spec_of(call->request->allocate);
    return objects_allocate(call->core, call->session, call->arena, &spec);
}

/* A client that has lost its rights may still give its stock back. */
int handle_refill(struct call *call)
{
    const Wire__Refill *refill = call->request->refill;
    struct refill_spec spec = {refill->key, refill->cursor, refill->first, refill->trailer,
                               spec_of(refill->objects)};

    int r = arena_find(call->core, &call->session->caller, call->request->target, RIGHT_NONE,
                       &call->arena);
    if (r == 0)
        r = stock_refill(call->core, call->session, call->arena, &spec, &call->reply.lane);
    call->reply.has_lane = r == 0;
    return r;
}

int handle_free(struct call *call)
{
    struct handle_list list = HANDLE_LIST(call->request->free);
    size_t count = steps_count(list);
    uint64_t handles[BATCH_MAX_HANDLES];

    if (count > BATCH_MAX_HANDLES)
        return REFUSE(call->core, ERANGE, "one request frees at most %u handles",
                      BATCH_MAX_HANDLES);
    if (!steps_expand(list, handles))
        return REFUSE(call->core, EINVAL, "the steps do not match the handles");
    return objects_free(call->core, call->session, handles, count);
}

int handle_clone(struct call *call)
{
    return object_clone(call->core, call->session, call->arena, call->request->target);
}

int handle_adopt(struct call *call)
{
    return object_adopt(call->core, call->session, call->arena, call->request->target);
}

int handle_disown(struct call *call)
{
    return object_disown(call->core, call->session, call->arena, call->request->target);
}

int handle_create_foreign(struct call *call)
{
    return foreign_create(call->core, call->session, call->arena,
                          call->request->create_foreign->value);
}

int handle_check_foreign(struct call *call)
{
    const Wire__Handles *serials = call->request->check_foreign;

    if (serials->n_handles > BATCH_MAX_HANDLES)
        return REFUSE(call->core, ERANGE, "one request checks at most %u serial numbers",
                      BATCH_MAX_HANDLES);
    for (size_t i = 0; i < serials->n_handles; i++)
        if (!foreign_exists(call->core, call->session, serials->handles[i]))
            call_give(call, serials->handles[i]);
    return 0;
}

int handle_released(struct call *call)
{
    releases_note(call->core, call->session, call->request->target);
    return 0;
}
