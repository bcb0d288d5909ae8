/* Retains: one hold for each handle, with a count in private memory. */
#include "client/lib/holding/retain.h"

#include "client/lib/link/call.h"
#include "client/lib/mapped/attachment.h"
#include "shm/cell.h"

#define ONE_RETAIN ((uint64_t)1 << 32)
#define NO_SLOT UINT32_MAX /* a forked child has the count, but could not take the hold */

static hd_handle *slot_at(const hd_client *client, uint32_t slot)
{
    return &client->holds.shared
                ->slots[HOLD_RETAINS][slot / HOLD_BLOCK_SLOTS][slot % HOLD_BLOCK_SLOTS];
}

/* With the client's lock, as are the next four. Giving a slot back then needs no memory. */
static int take_slot(hd_client *client, uint32_t *slot)
{
    u32_vector *unused = &client->free_retain_slots;

    if (unused->count > 0) {
        *slot = unused->items[--unused->count];
        return 0;
    }
    *slot = client->retain_slots;
    if (*slot == SESSION_MAX_RETAINS)
        return FAIL(ENOSPC, "too many retains: this connection's limit is %u handles; release some",
                    SESSION_MAX_RETAINS);
    if (!VECTOR_RESERVE(unused, (size_t)*slot + 1))
        return fail_no_memory();
    int r = *slot % HOLD_BLOCK_SLOTS != 0
                ? 0
                : holds_resize(&client->holds, HOLD_RETAINS, *slot / HOLD_BLOCK_SLOTS + 1);
    client->retain_slots += r == 0;
    return r;
}

static void give_slot(hd_client *client, uint32_t slot)
{
    u32_vector *unused = &client->free_retain_slots;

    holds_clear(slot_at(client, slot), slot_at(client, slot) + 1);
    unused->items[unused->count++] = slot;
    if (unused->count == client->retain_slots && unused->count > HOLD_BLOCK_SLOTS) {
        VECTOR_FREE(unused);
        client->retain_slots = 0;
        holds_resize(&client->holds, HOLD_RETAINS, 0);
    }
}

static int count_again(struct map_entry *entry)
{
    if (entry->number >> 32 == UINT32_MAX)
        return FAIL(ENOSPC, "handle " HANDLE_FORMAT " is retained too many times", entry->key);
    entry->number += ONE_RETAIN;
    return 0;
}

/* Another thread may have retained the handle while the lock was dropped. */
static int record(hd_client *client, hd_handle handle, uint32_t slot)
{
    struct map_entry *entry = map_put(&client->retains, handle);

    if (entry && (entry->number == 0 || (uint32_t)entry->number == NO_SLOT)) {
        entry->number = entry->number / ONE_RETAIN * ONE_RETAIN + ONE_RETAIN + slot;
        return 0;
    }
    int r = entry ? count_again(entry) : fail_no_memory();
    give_slot(client, slot);
    return r;
}

static bool has_unsent_report(const hd_client *client, hd_handle handle)
{
    LIST_FOR_EACH (struct call, call, &client->link.unsent, link)
        if (call->kind == WIRE__REQUEST__BODY_RELEASED && call->sent_bytes == 0 &&
            handle_id(call->target) == handle_id(handle) && handle != client->fresh_value)
            return true;
    return false;
}

/* The daemon does not poll retains. One report that has yet to leave does for a whole segment, but
 * the value that we made last is let go by name. See `struct unsent_releases` for the rest. */
static void report_release(hd_client *client, hd_handle handle)
{
    struct saved_error own;

    error_save(&own);
    if (!has_unsent_report(client, handle))
        call_post(client, request_on(handle, REQUEST(RELEASED, released, EMPTY)), NULL);
    if (!list_is_empty(&client->link.unsent) && client->holds.shared) {
        struct unsent_releases *unsent = &client->holds.shared->unsent;
        if (handle == client->fresh_value)
            STORE_RELAXED(unsent->fresh_value, handle);
        __atomic_add_fetch(&unsent->count, 1, __ATOMIC_SEQ_CST);
        link_poll(client);
        link_flush(client);
    }
    error_restore(&own);
}

static bool is_immortal(struct place place, hd_handle handle)
{
    return place.view->values && place.index < IMMORTALS && word_matches(place_word(place), handle);
}

static int retain(hd_client *client, hd_handle handle, const struct place *place)
{
    HOLD_LOCK(client);
    struct map_entry *entry = map_find(&client->retains, handle);
    uint32_t slot = 0;
    void *data;

    if (entry && (uint32_t)entry->number != NO_SLOT)
        return count_again(entry);
    if (!word_matches(place_word(*place), handle))
        return fail_stale(handle);
    int r = take_slot(client, &slot);
    if (r < 0)
        return r;
    client_unlock(client);
    r = hold_confirm(client, slot_at(client, slot), handle, place, &data);
    client_lock(client);
    if (r == 0)
        return record(client, handle, slot);
    give_slot(client, slot);
    report_release(client, handle);
    return r;
}

int hd_retain(hd_client *client, hd_handle handle, void **data)
{
    struct place place;

    int r = view_locate(client, handle, &place);
    if (r == 0 && !is_immortal(place, handle))
        r = retain(client, handle, &place);
    if (data)
        *data = r == 0 ? hold_data(&place) : NULL;
    return r;
}

int hd_release(hd_client *client, hd_handle handle)
{
    uint32_t id = entry_arena_id(directory_entry(client->directory, handle_id(handle)));
    bool is_attached = view_if_attached(client, directory_arena(client->directory, id)) != NULL;
    struct place place;
    bool is_located = is_attached && view_locate(client, handle, &place) == 0;

    if (is_located && is_immortal(place, handle))
        return 0;

    HOLD_LOCK(client);
    struct map_entry *entry = map_find(&client->retains, handle);
    if (!entry)
        return FAIL(EINVAL, "this connection does not retain handle " HANDLE_FORMAT, handle);
    if ((entry->number -= ONE_RETAIN) >= ONE_RETAIN)
        return 0;

    uint32_t slot = (uint32_t)entry->number;
    map_remove(&client->retains, handle);
    if (slot == NO_SLOT)
        return 0;
    give_slot(client, slot);

    /* If the object is still live after this, whichever scan follows its free sees no hold. */
    holds_fence(&client->holds);
    if (!is_located || place.view->values || !word_matches(place_word(place), handle))
        report_release(client, handle);
    return 0;
}

void retains_forget(hd_client *client)
{
    map_free(&client->retains);
    VECTOR_FREE(&client->free_retain_slots);
    client->retain_slots = 0;
}

/* One time-out is enough to know that the daemon is silent. */
static void retain_again(hd_client *client, const struct map *inherited)
{
    bool is_silent = false;

    MAP_FOR_EACH (old, inherited) {
        if (!is_silent && (uint32_t)old->number != NO_SLOT)
            is_silent = hd_retain(client, old->key, NULL) == -ETIMEDOUT;

        struct map_entry *entry = map_put(&client->retains, old->key);
        if (entry)
            entry->number = old->number / ONE_RETAIN * ONE_RETAIN +
                            (entry->number != 0 ? (uint32_t)entry->number : NO_SLOT);
    }
}

static bool was_lost(const hd_client *client, const struct map_entry *old)
{
    const struct map_entry *entry = map_find(&client->retains, old->key);
    return (uint32_t)old->number != NO_SLOT && (!entry || (uint32_t)entry->number == NO_SLOT);
}

void retains_inherit(hd_client *client, const struct map *inherited)
{
    retain_again(client, inherited);
    MAP_FOR_EACH (old, inherited)
        if (was_lost(client, old))
            views_make_private(client, old->key);
}
