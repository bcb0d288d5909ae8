/* The requests about objects in byte arenas. */
#include "daemon/requests/handlers.h"

#include "daemon/bytes/frees.h"
#include "daemon/bytes/objects.h"
#include "daemon/bytes/stock.h"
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

int handle_allocate(struct exchange *exchange)
{
    struct object_spec spec = spec_of(exchange->request->allocate);
    return objects_allocate(exchange->core, exchange->session, exchange->arena, &spec);
}

/* A client that has lost its rights may still give its stock back. */
int handle_refill(struct exchange *exchange)
{
    const Wire__Refill *refill = exchange->request->refill;
    struct refill_spec spec = {refill->key,     refill->cursor, refill->first,
                               refill->trailer, refill->needed, spec_of(refill->objects)};

    int r = arena_find(exchange->core, &exchange->session->caller, exchange->request->target,
                       RIGHT_NONE, &exchange->arena);
    if (r == 0)
        r = stock_refill(exchange->core, exchange->session, exchange->arena, &spec,
                         &exchange->reply.lane);
    exchange->reply.has_lane = r == 0;
    return r;
}

int handle_free(struct exchange *exchange)
{
    struct handle_list list = HANDLE_LIST(exchange->request->free);
    size_t count = steps_count(list);
    uint64_t handles[BATCH_MAX_HANDLES];

    if (count > BATCH_MAX_HANDLES)
        return REFUSE(exchange->core, ERANGE, "one request frees at most %u handles",
                      BATCH_MAX_HANDLES);
    if (!steps_expand(list, handles))
        return REFUSE(exchange->core, EINVAL, "the steps do not match the handles");
    return objects_free(exchange->core, exchange->session, handles, count);
}

int handle_clone(struct exchange *exchange)
{
    return object_clone(exchange->core, exchange->session, exchange->arena,
                        exchange->request->target);
}

int handle_adopt(struct exchange *exchange)
{
    return object_adopt(exchange->core, exchange->session, exchange->arena,
                        exchange->request->target);
}

int handle_disown(struct exchange *exchange)
{
    return object_disown(exchange->core, exchange->session, exchange->arena,
                         exchange->request->target);
}

int handle_create_foreign(struct exchange *exchange)
{
    return foreign_create(exchange->core, exchange->session, exchange->arena,
                          exchange->request->create_foreign->value);
}

int handle_check_foreign(struct exchange *exchange)
{
    const Wire__Handles *serials = exchange->request->check_foreign;

    if (serials->n_handles > BATCH_MAX_HANDLES)
        return REFUSE(exchange->core, ERANGE, "one request checks at most %u serial numbers",
                      BATCH_MAX_HANDLES);
    for (size_t i = 0; i < serials->n_handles; i++)
        if (!foreign_exists(exchange->session, serials->handles[i]))
            exchange_give(exchange, serials->handles[i]);
    return 0;
}

int handle_released(struct exchange *exchange)
{
    releases_note(exchange->core, exchange->session, exchange->request->target);
    return 0;
}
