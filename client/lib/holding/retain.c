#include "client/lib/holding/retain.h"

#include "client/lib/holding/holds.h"
#include "client/lib/link/call.h"
#include "shm/cell.h"
#include "shm/support/map.h"

/* A slot is a place for one hold in the retains' region of the holds file. */
struct retain_table {
    struct map slots;  /* by handle */
    u32_vector counts; /* by slot, for every slot that has been used */
    u32_vector free_slots;

    /* By handle, the counts of retains that a forked child inherited but could not take again. They
     * have no slot, and remain only so that the program can release them. */
    struct map unheld_counts;
};

struct retains {
    struct retain_table own;
    struct retain_table parents; /* only while a forked child takes over from its parent */
    hd_handle fresh_value;
};

static struct retains *retains_of(const hd_client *client)
{
    return STATE_IN(struct retains, client->retains);
}

static struct retain_table *table_of(const hd_client *client)
{
    return &retains_of(client)->own;
}

static hd_handle *slot_at(const hd_client *client, uint32_t slot)
{
    return &holds_of(client)
                ->shared->slots[HOLD_RETAINS][slot / HOLD_BLOCK_SLOTS][slot % HOLD_BLOCK_SLOTS];
}

/* With the client's lock, as is all up to retain(). It reserves room in `free_slots`, so that
 * giving the slot back cannot fail. */
static int take_slot(hd_client *client, uint32_t *slot)
{
    struct retain_table *table = table_of(client);

    if (table->free_slots.count > 0) {
        *slot = table->free_slots.items[--table->free_slots.count];
        return 0;
    }
    *slot = (uint32_t)table->counts.count;
    if (*slot == SESSION_MAX_RETAINS)
        return FAIL(ENOSPC, "too many retains: this connection's limit is %u handles; release some",
                    SESSION_MAX_RETAINS);
    if (!VECTOR_RESERVE(&table->free_slots, (size_t)*slot + 1) ||
        !VECTOR_RESERVE(&table->counts, 1))
        return fail_no_memory();
    int r = *slot % HOLD_BLOCK_SLOTS != 0
                ? 0
                : holds_resize(holds_of(client), HOLD_RETAINS, *slot / HOLD_BLOCK_SLOTS + 1);
    table->counts.count += r == 0;
    return r;
}

static void give_slot(hd_client *client, uint32_t slot)
{
    struct retain_table *table = table_of(client);
    u32_vector *unused = &table->free_slots;

    holds_clear(slot_at(client, slot), slot_at(client, slot) + 1);
    unused->items[unused->count++] = slot;
    if (unused->count == table->counts.count && unused->count > HOLD_BLOCK_SLOTS) {
        VECTOR_FREE(unused);
        VECTOR_FREE(&table->counts);
        holds_resize(holds_of(client), HOLD_RETAINS, 0);
    }
}

/* NULL unless the handle has a slot. */
static uint32_t *find_count(const struct retain_table *table, hd_handle handle)
{
    const struct map_entry *entry = map_find(&table->slots, handle);
    return entry ? &table->counts.items[entry->number] : NULL;
}

static int count_again(uint32_t *count, hd_handle handle)
{
    if (*count == UINT32_MAX)
        return FAIL(ENOSPC, "handle " HANDLE_FORMAT " is retained too many times", handle);
    ++*count;
    return 0;
}

/* Records a new hold, unless another thread has retained the handle while the lock was dropped. */
static int record(hd_client *client, hd_handle handle, uint32_t slot)
{
    struct retain_table *table = table_of(client);
    size_t known = table->slots.count;
    struct map_entry *entry = map_put(&table->slots, handle);

    if (table->slots.count == known) {
        int r = entry ? count_again(&table->counts.items[entry->number], handle) : fail_no_memory();
        give_slot(client, slot);
        return r;
    }
    entry->number = slot;
    table->counts.items[slot] = 1;

    const struct map_entry *unheld = map_find(&table->unheld_counts, handle);
    if (unheld) {
        table->counts.items[slot] += (uint32_t)unheld->number;
        map_remove(&table->unheld_counts, handle);
    }
    return 0;
}

static bool has_unsent_report(const hd_client *client, hd_handle handle)
{
    LIST_FOR_EACH (struct call, call, &link_of(client)->unsent, link)
        if (call->kind == WIRE__REQUEST__BODY_RELEASED && call->sent_bytes == 0 &&
            handle_id(call->target) == handle_id(handle) &&
            handle != retains_of(client)->fresh_value)
            return true;
    return false;
}

/* Tells the daemon of a release, since it does not poll retains. A report makes it check the whole
 * segment, so one that is still unsent covers this handle too. The fresh value always needs a
 * report of its own. If the socket is full, `struct unsent_releases` is the fallback. */
static void report_release(hd_client *client, hd_handle handle)
{
    struct saved_error own;

    error_save(&own);
    if (!has_unsent_report(client, handle))
        call_post(client, request_on(handle, REQUEST(RELEASED, released, EMPTY)), NULL);
    if (!list_is_empty(&link_of(client)->unsent) && holds_of(client)->shared) {
        struct unsent_releases *unsent = &holds_of(client)->shared->unsent;
        if (handle == retains_of(client)->fresh_value)
            STORE_RELAXED(unsent->fresh_value, handle);
        __atomic_add_fetch(&unsent->count, 1, __ATOMIC_SEQ_CST);
        link_poll(client);
        link_flush(client);
    }
    error_restore(&own);
}

static bool is_immortal(struct place place, hd_handle handle)
{
    return place.attachment->values && place.index < IMMORTALS &&
           word_matches(place_word(place), handle);
}

static int retain(hd_client *client, hd_handle handle, const struct place *place)
{
    HOLD_LOCK(client);
    uint32_t *count = find_count(table_of(client), handle);
    uint32_t slot = 0;

    if (count)
        return count_again(count, handle);
    if (!word_matches(place_word(*place), handle))
        return fail_stale(handle);
    int r = take_slot(client, &slot);
    if (r < 0)
        return r;
    client_unlock(client);
    r = hold_confirm(client, slot_at(client, slot), handle, place);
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

    int r = handle_locate(client, handle, &place);
    if (r == 0 && !is_immortal(place, handle))
        r = retain(client, handle, &place);
    if (data)
        *data = r == 0 ? hold_data(&place) : NULL;
    return r;
}

static int release_unheld(struct retain_table *table, hd_handle handle)
{
    struct map_entry *entry = map_find(&table->unheld_counts, handle);

    if (!entry)
        return FAIL(EINVAL, "this connection does not retain handle " HANDLE_FORMAT, handle);
    if (--entry->number == 0)
        map_remove(&table->unheld_counts, handle);
    return 0;
}

int hd_release(hd_client *client, hd_handle handle)
{
    uint32_t id = entry_arena_id(directory_entry(directory_of(client), handle_id(handle)));
    bool is_attached = attachment_find(client, directory_arena(directory_of(client), id)) != NULL;
    struct place place;
    bool is_located = is_attached && handle_locate(client, handle, &place) == 0;

    if (is_located && is_immortal(place, handle))
        return 0;

    HOLD_LOCK(client);
    struct retain_table *table = table_of(client);
    const struct map_entry *entry = map_find(&table->slots, handle);
    if (!entry)
        return release_unheld(table, handle);

    uint32_t slot = (uint32_t)entry->number;
    if (--table->counts.items[slot] > 0)
        return 0;
    map_remove(&table->slots, handle);
    give_slot(client, slot);

    /* No report is needed for an object that is still live after the fence: the scan that follows
     * its free will see that our hold is gone. */
    holds_fence(holds_of(client));
    if (!is_located || place.attachment->values || !word_matches(place_word(place), handle))
        report_release(client, handle);
    return 0;
}

void retains_note_fresh_value(hd_client *client, hd_handle root)
{
    retains_of(client)->fresh_value = root;
}

bool retains_exist(const hd_client *client)
{
    return table_of(client)->slots.count + table_of(client)->unheld_counts.count > 0;
}

static void table_free(struct retain_table *table)
{
    map_free(&table->slots);
    map_free(&table->unheld_counts);
    VECTOR_FREE(&table->counts);
    VECTOR_FREE(&table->free_slots);
}

void retains_forget(hd_client *client)
{
    table_free(table_of(client));
}

void retains_set_aside(hd_client *client)
{
    retains_of(client)->parents = *table_of(client);
    *table_of(client) = (struct retain_table){0};
}

void retains_inherit(hd_client *client)
{
    struct retain_table *own = table_of(client);
    struct retain_table *parents = &retains_of(client)->parents;
    bool is_silent = false; /* one time-out is enough to know that the daemon does not answer */

    own->unheld_counts = parents->unheld_counts;
    parents->unheld_counts = (struct map){0};
    MAP_FOR_EACH (old, &parents->slots) {
        is_silent = is_silent || hd_retain(client, old->key, NULL) == -ETIMEDOUT;

        uint32_t *count = find_count(own, old->key);
        struct map_entry *unheld = count ? NULL : map_put(&own->unheld_counts, old->key);
        if (count)
            *count = parents->counts.items[old->number];
        else if (unheld)
            unheld->number = parents->counts.items[old->number];
    }

    /* Last, since a private copy takes its arena's mapping out of use. */
    MAP_FOR_EACH (old, &parents->slots)
        if (!find_count(own, old->key))
            attachments_make_private(client, old->key);
    table_free(parents);
}
