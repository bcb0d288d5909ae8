#include "client/lib/mapped/attachment.h"

#include "client/lib/link/call.h"
#include "client/lib/mapped/ends.h"
#include "client/lib/mapped/lookup.h"
#include "client/lib/mapped/retire.h"

void attachments_init(hd_client *client, const struct attachment_hooks *hooks)
{
    struct attachments *all = attachments_of(client);

    list_init(&all->live);
    list_init(&all->retired);
    list_init(&all->spares);
    list_init(&all->parked);
    all->hooks = hooks;
}

static struct attachment *attachment_in(const struct mapping *mapping, const hd_client *client)
{
    LIST_FOR_EACH (struct attachment, attachment, &mapping->attachments, mapping_link)
        if (attachment->client == client)
            return attachment;
    return NULL;
}

static struct attachment *attachment_new(hd_client *client, struct mapping *mapping)
{
    struct arena_shape shape = mapping->windows.shape;
    char *base = mapping->windows.base;
    struct attachment *attachment = malloc(sizeof(*attachment));

    if (!attachment)
        return NULL;
    *attachment = (struct attachment){
        .table = (const void *)base,
        .metas = (const void *)(base + table_metas_offset(shape.slot_capacity)),
        .tags = (const void *)(base + table_tags_offset(shape.slot_capacity)),
        .data = base + shape_table_bytes(shape),
        .values = shape.holds_values,
        .mapping = mapping,
        .client = client,
    };
    list_init(&attachment->link);
    list_init(&attachment->mapping_link);
    list_append(&mapping->attachments, &attachment->mapping_link);
    list_append(&attachments_of(client)->retired, &attachment->link);
    attachments_of(client)->retired_count++;
    return attachment;
}

static enum mapping_users users_like(const hd_client *client, const Wire__Mapping *reply)
{
    if (client->maps_whole)
        return USERS_ONE;
    if (reply->writable)
        return USERS_WRITERS;
    return client->read_only || reply->values ? USERS_READ_ONLY : USERS_READERS;
}

/* With the mappings' lock, as is the next. The attachment stays retired until take_mapping()
 * revives it. */
static int map_arena(hd_client *client, const struct call *call, struct attachment **out)
{
    const Wire__Mapping *reply = call->reply->mapping;
    struct mapping_key key = {session_of(client)->instance_id, call->target,
                              users_like(client, reply)};
    struct arena_shape shape = {reply->data_bytes, reply->slot_capacity, reply->values};
    struct mapping *mapping = mapping_find(key);
    bool is_mapped = mapping != NULL;

    if (!mapping && !(mapping = attachments_find_range(client, shape, call->descriptors.fds[0]))) {
        fail_to_map(ENOMEM, "the arena", shape_bytes(shape));
        return -ENOMEM;
    }
    if (!(*out = attachment_in(mapping, client)) && !(*out = attachment_new(client, mapping))) {
        if (list_is_empty(&mapping->attachments))
            mapping_free(mapping);
        return fail_no_memory();
    }
    if (is_mapped || mapping_fill(mapping, key, call->descriptors.fds, reply->writable))
        return 0;

    int error = errno;
    mapping_cover(mapping);
    return fail_to_map(error, "the arena", shape_bytes(shape));
}

static int take_mapping(hd_client *client, const struct call *call, struct attachment **attachment)
{
    int r = *attachment ? 0 : map_arena(client, call, attachment);
    if (r < 0)
        return r;

    struct mapping *mapping = (*attachment)->mapping;
    if ((*attachment)->mapped_arena == 0)
        attachment_revive(*attachment, call->target);
    if (!ends_are_shared(client))
        mapping_open_whole(mapping);
    if (call->reply->mapping->writable && !mapping->windows.is_writable &&
        !mapping_make_writable(mapping, call->descriptors.fds[1]))
        return fail_to_map(errno, "the arena", mapping->windows.shape.data_bytes);
    return 0;
}

static struct access read_access(const struct table *table)
{
    return (struct access){LOAD_RELAXED(table->uid), LOAD_RELAXED(table->gid),
                           LOAD_RELAXED(table->mode)};
}

void attachment_publish(struct attachment *attachment, uint64_t reference, bool is_writable)
{
    STORE_RELEASE(attachment->writable, is_writable);
    attachment->access = read_access(attachment->table);
    attachment->max_bytes = attachment->table->identity.max_bytes;
    attachment->max_objects = attachment->table->identity.max_objects;
    STORE_RELEASE(attachment->arena, reference);
    STORE_RELEASE(attachments_of(attachment->client)->by_arena_id[handle_id(reference)],
                  attachment);
}

static int install(hd_client *client, const struct call *call, struct attachment **out)
{
    HOLD_LOCK(client);
    struct attachment *attachment = attachments_of(client)->by_arena_id[handle_id(call->target)];

    if (!arena_exists(client, call->target))
        return fail_stale(call->target);

    mappings_lock();
    if (attachment && attachment->mapped_arena != call->target) {
        attachment_retire(attachment);
        attachment = NULL;
    }
    int r = take_mapping(client, call, &attachment);
    mappings_unlock();
    if (r < 0)
        return r;

    /* While it is attached, a client keeps the right to write that it once had. */
    attachment_publish(attachment, call->target,
                       call->reply->mapping->writable ||
                           (attachment->arena && attachment->writable));
    *out = attachment;
    return 0;
}

static int attach(hd_client *client, uint64_t reference, bool again, struct attachment **out)
{
    GATE_PASS(pass);
    CALL(call);

    int r = gate_enter(client, &attachments_of(client)->gate, &pass);
    if (r < 0 || (!again && (*out = attachment_find(client, reference))))
        return r;
    r = call_for_descriptors(client, request_on(reference, REQUEST(ATTACH, attach, EMPTY)), 2,
                             &call);
    if (r == 0 && !call->reply->mapping)
        r = FAIL(EPROTO, "the daemon's reply has no Mapping");
    return r < 0 ? r : install(client, call, out);
}

/* Acquire: pairs with the releases in attachment_publish(). */
static inline struct attachment *find_attached(const hd_client *client, uint64_t reference)
{
    struct attachment *attachment =
        LOAD_ACQUIRE(attachments_of(client)->by_arena_id[handle_id(reference)]);
    return attachment && LOAD_ACQUIRE(attachment->arena) == reference ? attachment : NULL;
}

struct attachment *attachment_find(const hd_client *client, uint64_t reference)
{
    return arena_exists(client, reference) ? find_attached(client, reference) : NULL;
}

bool arena_is_destroyed(const hd_client *client, uint64_t reference)
{
    const struct attachment *attachment = attachment_find(client, reference);
    return (attachment && LOAD_ACQUIRE(attachment->table->destroyed)) ||
           !arena_exists(client, reference);
}

int attachment_for_arena(hd_client *client, uint64_t reference, struct attachment **out)
{
    if (!arena_exists(client, reference))
        return fail_stale(reference);
    return (*out = find_attached(client, reference)) ? 0 : attach(client, reference, false, out);
}

int handle_locate(hd_client *client, hd_handle handle, struct place *out)
{
    uint64_t entry = directory_entry(directory_of(client), handle_id(handle));
    uint64_t reference = directory_arena(directory_of(client), entry_arena_id(entry));

    /* The entry is read again, in case its id went to another arena between the two reads above. */
    if (reference == 0 || handle_generation(handle) < entry_floor(entry) ||
        handle_slot(handle) == SLOT_OF_ARENA ||
        directory_entry(directory_of(client), handle_id(handle)) != entry)
        return fail_stale(handle);
    if (UNLIKELY(!(out->attachment = find_attached(client, reference)))) {
        int r = attach(client, reference, false, &out->attachment);
        if (r < 0)
            return r == -ESTALE ? fail_stale(handle) : r;
    }
    out->index = entry_segment_number(entry) * SEGMENT_SLOTS + handle_slot(handle);
    return out->index < attachment_slot_count(out->attachment) ? 0 : fail_stale(handle);
}

static bool access_has_changed(hd_client *client, const struct attachment *attachment)
{
    HOLD_LOCK(client);
    struct access now = read_access(attachment->table);

    return memcmp(&now, &attachment->access, sizeof(now)) != 0;
}

int attachment_make_writable(hd_client *client, uint64_t reference, struct attachment **out)
{
    int r = attachment_for_arena(client, reference, out);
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
void attachments_make_private(hd_client *client, hd_handle handle)
{
    uint64_t entry = directory_entry(directory_of(client), handle_id(handle));
    uint64_t reference = directory_arena(directory_of(client), entry_arena_id(entry));
    uint32_t index = entry_segment_number(entry) * SEGMENT_SLOTS + handle_slot(handle);
    struct attachment *current = attachments_of(client)->by_arena_id[handle_id(reference)];

    if (current && current->mapped_arena == reference && !current->values)
        attachments_park(current->mapping);
    LIST_FOR_EACH (struct attachment, attachment, &attachments_of(client)->parked, link) {
        if (attachment->mapped_arena != reference || index >= attachment_slot_count(attachment))
            continue;

        struct place place = {attachment, index};
        uint64_t word = place_word(place);
        if (word_matches(word, handle) || word_holds(word, handle))
            pages_make_private(place_bytes(place, word),
                               max_u64(meta_size(attachment->metas[index]), 1));
    }
}
