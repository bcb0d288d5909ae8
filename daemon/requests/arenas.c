/* The requests about whole arenas. */
#include "daemon/requests/handlers.h"

#include "daemon/lifetimes/create.h"
#include "daemon/lifetimes/destroy.h"
#include "daemon/lifetimes/spares.h"
#include "shm/support/address_space.h"

int handle_create_arena(struct exchange *exchange)
{
    const Wire__CreateArena *create = exchange->request->create_arena;
    struct arena_spec spec = {
        .name = create->has_name ? text_from_wire(create->name) : (struct text){0},
        .max_bytes = create->max_bytes,
        .max_objects = create->max_objects,
        .flags = create->flags,
        .mode = create->has_mode ? create->mode : ACCESS_UNCHANGED,
        .gid = create->has_gid ? create->gid : ACCESS_UNCHANGED,
        .for_document = create->for_document,
        .client_space_bytes = create->address_space,
        .daemon_space_bytes = address_space_measure().free_bytes,
        .dead_arena = create->recycle,
    };

    /* Spares would take the address space that live arenas need. */
    spec.recycling_key = spec.daemon_space_bytes == UINT64_MAX ? create->recycling_key : 0;
    return arena_create(exchange->core, exchange->session, &spec);
}

int handle_open_arena(struct exchange *exchange)
{
    struct text name = text_from_wire(exchange->request->open_arena->name);
    int r = arena_find_by_name(exchange->core, &exchange->session->caller, name, &exchange->arena);
    if (r < 0)
        return r;
    arena_note_opened(exchange->arena);
    return exchange_give(exchange, exchange->arena->reference);
}

int handle_attach(struct exchange *exchange)
{
    struct arena *arena = exchange->arena;
    bool writable = !arena->kind->daemon_writes_data &&
                    arena_allows(arena, &exchange->session->caller, RIGHT_WRITE);

    spares_note_holder(arena, exchange->session);
    int r = exchange_enclose_file(exchange, &arena->table_file, false);
    if (r == 0)
        r = exchange_enclose_file(exchange, &arena->data_file, writable);
    if (r < 0)
        return r;
    session_attach(exchange->session, arena);
    arena_note_opened(arena);

    Wire__Mapping *mapping = exchange->reply.mapping =
        exchange_message(exchange, &wire__mapping__descriptor);
    mapping->slot_capacity = arena->table->identity.slot_capacity;
    mapping->data_bytes = arena->table->identity.data_bytes;
    mapping->values = (arena->table->identity.flags & ARENA_VALUES) != 0;
    mapping->writable = writable;
    return 0;
}

int handle_destroy_arena(struct exchange *exchange)
{
    return arena_destroy(exchange->core, exchange->session, exchange->request->target);
}

int handle_abandon_arena(struct exchange *exchange)
{
    arena_abandon(exchange->core, exchange->arena);
    return 0;
}

int handle_set_access(struct exchange *exchange)
{
    const Wire__Access *access = exchange->request->set_access;
    return arena_set_access(exchange->core, exchange->session, exchange->arena,
                            access->has_uid ? access->uid : ACCESS_UNCHANGED,
                            access->has_gid ? access->gid : ACCESS_UNCHANGED,
                            access->has_mode ? access->mode : ACCESS_UNCHANGED);
}

int handle_trim(struct exchange *exchange)
{
    return core_trim_arena(exchange->core, &exchange->attempt->cleanup, exchange->arena);
}
