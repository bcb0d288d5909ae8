#include "daemon/requests/arenas.h"

#include "daemon/lifetimes/create.h"
#include "daemon/lifetimes/destroy.h"
#include "shm/support/address_space.h"

int handle_create_arena(struct call *call)
{
    const Wire__CreateArena *create = call->request->create_arena;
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
    };
    return arena_create(call->core, call->session, &spec);
}

int handle_open_arena(struct call *call)
{
    struct text name = text_from_wire(call->request->open_arena->name);
    int r = arena_find_by_name(call->core, &call->session->caller, name, &call->arena);
    if (r < 0)
        return r;
    arena_note_opened(call->arena);
    return call_give(call, call->arena->reference);
}

static int enclose_file(struct call *call, struct file *file, bool writable)
{
    return call_enclose(call, call->host->share_file(call->host, call->session, file, writable));
}

int handle_attach(struct call *call)
{
    struct arena *arena = call->arena;
    bool writable = !arena->kind->daemon_writes_data &&
                    arena_allows(arena, &call->session->caller, RIGHT_WRITE);

    int r = enclose_file(call, &arena->table_file, false);
    if (r == 0)
        r = enclose_file(call, &arena->data_file, writable);
    if (r < 0)
        return r;
    session_attach(call->session, arena);
    arena_note_opened(arena);

    Wire__Mapping *mapping = call->reply.mapping = call_message(call, &wire__mapping__descriptor);
    mapping->slot_capacity = arena->table->identity.slot_capacity;
    mapping->data_bytes = arena->table->identity.data_bytes;
    mapping->values = (arena->table->identity.flags & ARENA_VALUES) != 0;
    mapping->writable = writable;
    return 0;
}

int handle_destroy_arena(struct call *call)
{
    return arena_destroy(call->core, call->session, call->request->target);
}

int handle_abandon_arena(struct call *call)
{
    arena_abandon(call->core, call->arena);
    return 0;
}

int handle_set_access(struct call *call)
{
    const Wire__Access *access = call->request->set_access;
    return arena_set_access(call->core, call->session, call->arena,
                            access->has_uid ? access->uid : ACCESS_UNCHANGED,
                            access->has_gid ? access->gid : ACCESS_UNCHANGED,
                            access->has_mode ? access->mode : ACCESS_UNCHANGED);
}

int handle_trim(struct call *call)
{
    return core_trim_arena(call->core, &call->attempt->cleanup, call->arena);
}
