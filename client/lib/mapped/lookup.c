#include "client/lib/mapped/lookup.h"

#include "client/lib/mapped/ends.h"
#include "shm/lookup.h"

static bool is_listed(const hd_client *client, const struct attachment *attachment, uint32_t id)
{
    return client->lookup.bases[id] == attachment->data &&
           (attachments_of(client)->published_ids[id / 64] >> id % 64 & 1);
}

static void clear_ends(struct hd_lookup *lookup, uint32_t id)
{
    if (LOAD_RELAXED(lookup->ends[id]) != 0)
        STORE_RELAXED(lookup->ends[id], 0);
    if (LOAD_RELAXED(lookup->value_ends[id]) != 0)
        STORE_RELAXED(lookup->value_ends[id], 0);
}

void lookup_withdraw(hd_client *client, struct attachment *attachment)
{
    for (size_t i = 0; i < attachment->published_ids.count; i++) {
        uint32_t id = attachment->published_ids.items[i];
        if (is_listed(client, attachment, id)) {
            clear_ends(&client->lookup, id);
            attachments_of(client)->published_ids[id / 64] &= ~((uint64_t)1 << id % 64);
        }
    }
    attachment->published_ids.count = 0;

    /* After the ends are cleared, so an inline hd_read() that got past them sees this rise. */
    __atomic_fetch_add(&client->findings.withdrawals, 1, __ATOMIC_SEQ_CST);
}

/* `first` is the index of the segment's first slot. */
static bool list_segment(hd_client *client, struct attachment *attachment, uint32_t id,
                         uint32_t first)
{
    struct hd_lookup *lookup = &client->lookup;
    uintptr_t biased = (uintptr_t)&attachment->table->words[first] -
                       (uintptr_t)id * SEGMENT_SLOTS * sizeof(uint64_t);

    if (!ends_share(client, id, attachment->values) || !VECTOR_PUSH(&attachment->published_ids, id))
        return false;
    clear_ends(lookup, id);
    STORE_RELEASE(lookup->bases[id], attachment->data);
    STORE_RELEASE(lookup->words[id], (const uint64_t *)biased);
    attachments_of(client)->published_ids[id / 64] |= (uint64_t)1 << id % 64;
    return true;
}

/* The exchange is the fence that pairs with the one in the daemon's clear_ends(). The swap
 * releases, which pairs with the acquires in hd_locate(). */
static void publish_end(hd_client *client, struct attachment *attachment, uint32_t id,
                        uint32_t first)
{
    uint32_t *end = attachment->values ? &client->lookup.value_ends[id] : &client->lookup.ends[id];
    uint32_t pending = END_PENDING;

    __atomic_exchange_n(end, pending, __ATOMIC_SEQ_CST);
    atomic_thread_fence(memory_order_seq_cst);

    uint32_t count = attachment_slot_count(attachment);
    if (count > first && !LOAD_ACQUIRE(attachment->table->destroyed))
        __atomic_compare_exchange_n(end, &pending,
                                    id * SEGMENT_SLOTS + min_u32(count - first, SLOT_OF_ARENA),
                                    false, __ATOMIC_SEQ_CST, __ATOMIC_RELAXED);
}

void lookup_publish(hd_client *client, struct place place, hd_handle handle)
{
    struct attachment *attachment = place.attachment;
    uint32_t id = handle_id(handle);
    uint32_t first = place.index - handle_slot(handle);

    /* A deref must not wait. If the lock is busy, a later deref publishes the segment. */
    if (pthread_mutex_trylock(&client->lock) != 0)
        return;

    uint32_t owner = entry_arena_id(directory_entry(directory_of(client), id));
    if (attachment->arena != 0 &&
        attachment->arena == directory_arena(directory_of(client), owner) &&
        (is_listed(client, attachment, id) || list_segment(client, attachment, id, first)))
        publish_end(client, attachment, id, first);
    client_unlock(client);
}
