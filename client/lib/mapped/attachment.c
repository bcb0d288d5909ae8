#include "client/lib/mapped/attachment.h"

#include "client/lib/link/call.h"
#include "client/lib/mapped/lookup.h"
#include "client/lib/mapped/retire.h"

static struct view *view_in(const struct mapping *mapping, const hd_client *client)
{
    LIST_FOR_EACH (struct view, view, &mapping->views, mapping_link)
        if (view->client == client)
            return view;
    return NULL;
}

static struct view *view_new(hd_client *client, struct mapping *mapping)
{
    struct arena_shape shape = mapping->windows.shape;
    char *base = mapping->windows.base;
    struct view *view = malloc(sizeof(*view));

    if (!view)
        return NULL;
    *view = (struct view){
        .table = (const void *)base,
        .metas = (const void *)(base + table_metas_offset(shape.slot_capacity)),
        .tags = (const void *)(base + table_tags_offset(shape.slot_capacity)),
        .data = base + shape_table_bytes(shape),
        .values = shape.holds_values,
        .mapping = mapping,
        .client = client,
    };
    list_init(&view->link);
    list_init(&view->mapping_link);
    list_append(&mapping->views, &view->mapping_link);
    list_append(&client->retired_views, &view->link);
    client->retired_count++;
    return view;
}

static enum mapping_users users_like(const hd_client *client, const Wire__Mapping *reply)
{
    if (client->maps_whole)
        return USERS_ONE;
    if (reply->writable)
        return USERS_WRITERS;
    return client->read_only || reply->values ? USERS_READ_ONLY : USERS_READERS;
}

/* With the mappings' lock, as is the next. The view that this gives is not live yet. */
static int map_arena(hd_client *client, const struct call *call, struct view **out)
{
    const Wire__Mapping *reply = call->reply->mapping;
    struct mapping_key key = {client->instance_id, call->target, users_like(client, reply)};
    struct arena_shape shape = {reply->data_bytes, reply->slot_capacity, reply->values};
    struct mapping *mapping = mapping_find(key);
    bool is_mapped = mapping != NULL;

    if (!mapping && !(mapping = views_find_range(client, shape, call->descriptors.fds[0])))
        return fail_to_map(ENOMEM, "the arena", shape_bytes(shape));
    if (!(*out = view_in(mapping, client)) && !(*out = view_new(client, mapping))) {
        if (list_is_empty(&mapping->views))
            mapping_free(mapping);
        return fail_no_memory();
    }
    if (is_mapped || mapping_fill(mapping, key, call->descriptors.fds, reply->writable))
        return 0;

    int error = errno;
    mapping_cover(mapping);
    return fail_to_map(error, "the arena", shape_bytes(shape));
}

static int take_mapping(hd_client *client, const struct call *call, struct view **view)
{
    int r = *view ? 0 : map_arena(client, call, view);
    if (r < 0)
        return r;

    struct mapping *mapping = (*view)->mapping;
    if ((*view)->mapped_arena == 0)
        view_revive(*view, call->target);
    if (!client->holds.ends)
        mapping_open_whole(mapping);
    if (call->reply->mapping->writable && !mapping->windows.is_writable &&
        !mapping_make_writable(mapping, call->descriptors.fds[1]))
        return fail_to_map(errno, "the arena", mapping->windows.shape.data_bytes);
    return 0;
}

static void read_access(const struct view *view, uint32_t access[3])
{
    access[0] = LOAD_RELAXED(view->table->uid);
    access[1] = LOAD_RELAXED(view->table->gid);
    access[2] = LOAD_RELAXED(view->table->mode);
}

static int install(hd_client *client, const struct call *call, struct view **out)
{
    HOLD_LOCK(client);
    struct view **entry = &client->views[handle_id(call->target)];
    struct view *view = *entry;

    if (!arena_exists(client, call->target))
        return fail_stale(call->target);

    mappings_lock();
    if (view && view->mapped_arena != call->target) {
        view_retire(view);
        view = NULL;
    }
    int r = take_mapping(client, call, &view);
    mappings_unlock();
    if (r < 0)
        return r;

    /* While it is attached, a client keeps the right to write that it once had. */
    STORE_RELEASE(view->writable,
                  call->reply->mapping->writable || (view->arena && view->writable));
    read_access(view, view->access);
    STORE_RELEASE(view->arena, call->target);
    STORE_RELEASE(*entry, view);
    *out = view;
    return 0;
}

static int attach(hd_client *client, uint64_t reference, bool again, struct view **out)
{
    GATE_PASS(pass);
    CALL(call);

    int r = gate_enter(client, &client->attach_gate, &pass);
    if (r < 0 || (!again && (*out = view_if_attached(client, reference))))
        return r;
    r = call_for_descriptors(client, request_on(reference, REQUEST(ATTACH, attach, EMPTY)), 2,
                             &call);
    if (r == 0 && !call->reply->mapping)
        r = FAIL(EPROTO, "the daemon's reply has no Mapping");
    return r < 0 ? r : install(client, call, out);
}

/* Acquire: pairs with the releases in install(). */
static inline struct view *find_attached(const hd_client *client, uint64_t reference)
{
    struct view *view = LOAD_ACQUIRE(client->views[handle_id(reference)]);
    return view && LOAD_ACQUIRE(view->arena) == reference ? view : NULL;
}

struct view *view_if_attached(const hd_client *client, uint64_t reference)
{
    return arena_exists(client, reference) ? find_attached(client, reference) : NULL;
}

bool arena_is_destroyed(const hd_client *client, uint64_t reference)
{
    const struct view *view = view_if_attached(client, reference);
    return (view && LOAD_ACQUIRE(view->table->destroyed)) || !arena_exists(client, reference);
}

int view_of_arena(hd_client *client, uint64_t reference, struct view **out)
{
    if (!arena_exists(client, reference))
        return fail_stale(reference);
    return (*out = find_attached(client, reference)) ? 0 : attach(client, reference, false, out);
}

int view_locate(hd_client *client, hd_handle handle, struct place *out)
{
    uint64_t entry = directory_entry(client->directory, handle_id(handle));
    uint64_t reference = directory_arena(client->directory, entry_arena_id(entry));

    /* The second look makes sure that the arena is the one that the entry meant. */
    if (reference == 0 || handle_generation(handle) < entry_floor(entry) ||
        handle_slot(handle) == SLOT_OF_ARENA ||
        directory_entry(client->directory, handle_id(handle)) != entry)
        return fail_stale(handle);
    if (UNLIKELY(!(out->view = find_attached(client, reference)))) {
        int r = attach(client, reference, false, &out->view);
        if (r < 0)
            return r == -ESTALE ? fail_stale(handle) : r;
    }
    out->index = entry_segment_number(entry) * SEGMENT_SLOTS + handle_slot(handle);
    return out->index < view_slot_count(out->view) ? 0 : fail_stale(handle);
}

static bool access_has_changed(hd_client *client, const struct view *view)
{
    HOLD_LOCK(client);
    uint32_t access[3];

    read_access(view, access);
    return memcmp(access, view->access, sizeof(access)) != 0;
}

int view_make_writable(hd_client *client, uint64_t reference, struct view **out)
{
    int r = view_of_arena(client, reference, out);
    if (r < 0 || LOAD_ACQUIRE((*out)->writable))
        return r;
    if ((*out)->values)
        return FAIL(EINVAL,
                    "arena %u holds values, not bytes; use <handled/value.h> or `handlectl json`",
                    handle_id(reference));
    if (access_has_changed(client, *out) && (r = attach(client, reference, true, out)) < 0)
        return r;
    if (LOAD_ACQUIRE((*out)->writable))
        return 0;
    if (client->read_only)
        return FAIL(EACCES, "permission denied: this connection is read-only");
    return FAIL(EACCES,
                "permission denied: this user may only read arena %u; its owner can change that "
                "with `handlectl chmod`",
                handle_id(reference));
}

/* The child has one thread, so no lock is needed. The parent's hold keeps the slot as it is. */
void views_make_private(hd_client *client, hd_handle handle)
{
    uint64_t entry = directory_entry(client->directory, handle_id(handle));
    uint64_t reference = directory_arena(client->directory, entry_arena_id(entry));
    uint32_t index = entry_segment_number(entry) * SEGMENT_SLOTS + handle_slot(handle);
    struct view *current = client->views[handle_id(reference)];

    if (current && current->mapped_arena == reference && !current->values)
        views_park(current->mapping);
    LIST_FOR_EACH (struct view, view, &client->parked_views, link) {
        if (view->mapped_arena != reference || index >= view_slot_count(view))
            continue;

        struct place place = {view, index};
        uint64_t word = place_word(place);
        if (word_matches(word, handle) || word_holds(word, handle))
            pages_make_private(place_bytes(place, word), max_u64(meta_size(view->metas[index]), 1));
    }
}
