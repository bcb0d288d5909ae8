#include "client/lib/mapped/retire.h"

#include "client/lib/mapped/lookup.h"
#include "shm/support/address_space.h"

/* Looking for ended arenas visits every attachment, so it waits until the number that have ended in
 * the instance exceeds our attachments divided by this. */
#define SWEEP_SHARE 64U

static void detach(struct attachment *attachment)
{
    STORE_RELAXED(attachment->arena, 0);
    lookup_withdraw(attachment->client, attachment);
}

static void take_out_of_use(struct attachment *attachment, struct list *list)
{
    hd_client *client = attachment->client;
    uint32_t id = handle_id(attachment->mapped_arena);

    detach(attachment);
    if (attachments_of(client)->by_arena_id[id] == attachment)
        STORE_RELEASE(attachments_of(client)->by_arena_id[id], NULL);
    list_append(list, &attachment->link);
    attachments_of(client)->live_count--;
}

static void cover(struct attachment *attachment)
{
    mapping_cover(attachment->mapping);
    STORE_RELAXED(attachment->expects_stock, false);
    attachment->mapped_arena = 0;
    attachment->retired_ns = monotonic_ns();
    attachments_of(attachment->client)->retired_count++;
}

void attachment_retire(struct attachment *attachment)
{
    take_out_of_use(attachment, &attachments_of(attachment->client)->retired);
    cover(attachment);
}

static bool are_files_kept(const struct attachment *attachment)
{
    return entry_is_spare(
        directory_entry(directory_of(attachment->client), handle_id(attachment->mapped_arena)));
}

static bool can_be_spare(const struct attachment *attachment)
{
    const struct mapping *mapping = attachment->mapping;

    return are_files_kept(attachment) && mapping->windows.is_writable &&
           !mapping->windows.is_covered &&
           mapping->attachments.next == mapping->attachments.previous;
}

static void keep_as_spare(struct attachment *attachment)
{
    take_out_of_use(attachment, &attachments_of(attachment->client)->spares);
    mapping_withdraw(attachment->mapping);
    attachment->retired_ns = monotonic_ns();
    attachments_of(attachment->client)->spare_count++;
}

void attachment_recycle(struct attachment *attachment, uint64_t reference)
{
    mapping_recycle(attachment->mapping, reference);
    attachment->mapped_arena = reference;
    list_append(&attachments_of(attachment->client)->live, &attachment->link);
    attachments_of(attachment->client)->spare_count--;
    attachments_of(attachment->client)->live_count++;
}

void attachment_cover_spare(struct attachment *attachment)
{
    list_append(&attachments_of(attachment->client)->retired, &attachment->link);
    attachments_of(attachment->client)->spare_count--;
    cover(attachment);
}

/* The daemon removes the oldest first. */
static void cover_removed_spares(hd_client *client)
{
    LIST_FOR_EACH (struct attachment, attachment, &attachments_of(client)->spares, link) {
        if (attachment->is_offered)
            continue;
        if (are_files_kept(attachment))
            break;
        mappings_lock();
        attachment_cover_spare(attachment);
        mappings_unlock();
    }
}

void attachment_revive(struct attachment *attachment, uint64_t reference)
{
    attachment->mapped_arena = reference;
    list_append(&attachments_of(attachment->client)->live, &attachment->link);
    attachments_of(attachment->client)->retired_count--;
    attachments_of(attachment->client)->live_count++;
}

void attachments_park(struct mapping *mapping)
{
    mapping_withdraw(mapping);
    mapping->is_parked = true;
    LIST_FOR_EACH (struct attachment, attachment, &mapping->attachments, mapping_link)
        if (attachment->mapped_arena != 0)
            take_out_of_use(attachment, &attachments_of(attachment->client)->parked);
}

void attachments_retire_ended(hd_client *client)
{
    uint64_t ended = attachments_of(client)->live_count > 0
                         ? LOAD_ACQUIRE(directory_of(client)->arenas_ended)
                         : 0;

    cover_removed_spares(client);
    if (ended <=
        attachments_of(client)->arenas_ended + attachments_of(client)->live_count / SWEEP_SHARE)
        return;
    attachments_of(client)->arenas_ended = ended;
    mappings_lock();
    LIST_FOR_EACH (struct attachment, attachment, &attachments_of(client)->live, link) {
        if (arena_exists(client, attachment->mapped_arena))
            continue;
        if (can_be_spare(attachment))
            keep_as_spare(attachment);
        else
            attachment_retire(attachment);
    }
    mappings_unlock();
}

void attachments_detach(hd_client *client)
{
    LIST_FOR_EACH (struct attachment, attachment, &attachments_of(client)->live, link)
        detach(attachment);
}

/* For a forked child. The parent's request is under way with the key from before the fork, so the
 * daemon may still build the new arena in these files. */
static void cover_offered_spares(hd_client *client)
{
    mappings_lock();
    LIST_FOR_EACH (struct attachment, attachment, &attachments_of(client)->spares, link) {
        if (attachment->is_offered)
            attachment_cover_spare(attachment);
        attachment->is_offered = false;
    }
    mappings_unlock();
}

void attachments_forget(hd_client *client)
{
    cover_offered_spares(client);
    attachments_detach(client);
    attachments_of(client)->gate = (struct gate){0};
}

static bool is_in_use(const struct mapping *mapping)
{
    LIST_FOR_EACH (struct attachment, attachment, &mapping->attachments, mapping_link)
        if (attachment->mapped_arena != 0)
            return true;
    return false;
}

/* A mapping that other clients have only retired attachments to is covered now, since none of them
 * would notice when its arena ends. */
void attachments_free(hd_client *client)
{
    mappings_lock();
    list_prepend_all(&attachments_of(client)->retired, &attachments_of(client)->live);
    list_prepend_all(&attachments_of(client)->retired, &attachments_of(client)->spares);
    list_prepend_all(&attachments_of(client)->retired, &attachments_of(client)->parked);
    LIST_FOR_EACH (struct attachment, attachment, &attachments_of(client)->retired, link) {
        list_remove(&attachment->mapping_link);
        if (list_is_empty(&attachment->mapping->attachments))
            mapping_free(attachment->mapping);
        else if (!is_in_use(attachment->mapping))
            mapping_cover(attachment->mapping);
        VECTOR_FREE(&attachment->published_ids);
        free(attachment);
    }
    mappings_unlock();
}

/* True if the attachment's client no longer needs the range. Another client may be idle and not
 * have noticed the arena's end, so we retire its attachment for it. By the order of locks we may
 * not wait for that client's, so we only try it. */
static bool try_retire(struct attachment *attachment, const hd_client *asker)
{
    hd_client *client = attachment->client;

    if (client != asker && pthread_mutex_trylock(&client->lock) != 0)
        return false;
    if (attachment->mapped_arena != 0)
        attachment_retire(attachment);

    const struct attachment_hooks *hooks = attachments_of(client)->hooks;
    bool can = !hooks->has_pin_in_ended_arena(client) && !hooks->allocates_in_ended_arena(client);
    if (client != asker)
        client_unlock(client);
    return can;
}

static bool try_retire_all(const struct mapping *mapping, const hd_client *asker)
{
    LIST_FOR_EACH (struct attachment, attachment, &mapping->attachments, mapping_link)
        if (!try_retire(attachment, asker))
            return false;
    return true;
}

static bool is_vacant(const struct mapping *mapping)
{
    return mapping->windows.is_covered && !mapping->is_parked;
}

/* How urgently a dead arena's range is wanted, which decides whether its quarantine is cut
 * short. */
enum need {
    NEED_NONE,
    NEED_FEWER_RANGES, /* many are waiting */
    NEED_ANY,          /* there is no address space for another */
};

/* A value arena's table ends after its last slot. In a shorter one, a thread that has stalled would
 * read past the end of the file. */
static bool is_ready(const struct attachment *attachment, uint64_t word_bytes, enum need need)
{
    bool has_waited = monotonic_ns() - attachment->retired_ns >= QUARANTINE_NS;
    bool is_shorter =
        attachment->values && word_bytes < attachment->mapping->windows.used_bytes[WINDOW_WORDS];

    if (is_shorter)
        return need == NEED_ANY || (need == NEED_FEWER_RANGES && has_waited);
    return need != NEED_NONE || has_waited;
}

static struct mapping *reuse(hd_client *client, struct arena_shape shape, uint64_t word_bytes,
                             enum need need)
{
    LIST_FOR_EACH (struct attachment, attachment, &attachments_of(client)->retired, link) {
        struct arena_shape own = attachment->mapping->windows.shape;
        if (own.data_bytes == shape.data_bytes && own.slot_capacity == shape.slot_capacity &&
            own.holds_values == shape.holds_values && is_vacant(attachment->mapping) &&
            is_ready(attachment, word_bytes, need) && try_retire_all(attachment->mapping, client))
            return attachment->mapping;
        if (need == NEED_NONE && monotonic_ns() - attachment->retired_ns < QUARANTINE_NS)
            break; /* the rest are younger still */
    }
    return NULL;
}

struct mapping *attachments_find_range(hd_client *client, struct arena_shape shape, int table_fd)
{
    uint32_t slots = 0;

    if (shape.holds_values && attachments_of(client)->retired_count > 0)
        (void)!pread(table_fd, &slots, sizeof(slots), offsetof(struct table, slot_count));

    uint64_t word_bytes = round_up(slots * sizeof(uint64_t), system_page_bytes());
    struct mapping *mapping = reuse(
        client, shape, word_bytes,
        attachments_of(client)->retired_count >= QUARANTINE_MAX_ATTACHMENTS ? NEED_FEWER_RANGES
                                                                            : NEED_NONE);
    if (!mapping)
        mapping = mapping_new(shape);
    return mapping ? mapping : reuse(client, shape, word_bytes, NEED_ANY);
}

uint64_t attachments_address_space(hd_client *client, bool for_values)
{
    DEFER_CANCELLATION;
    uint64_t bytes = address_space_measure().free_bytes;

    if (bytes == UINT64_MAX)
        return bytes;

    HOLD_LOCK(client);
    attachments_retire_ended(client);
    mappings_lock();
    LIST_FOR_EACH (struct attachment, attachment, &attachments_of(client)->retired, link)
        if (attachment->values == for_values && is_vacant(attachment->mapping))
            bytes = max_u64(bytes, shape_bytes(attachment->mapping->windows.shape));
    mappings_unlock();
    return max_u64(bytes, 1);
}
