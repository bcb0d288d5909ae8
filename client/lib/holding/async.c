#include "client/lib/holding/async.h"

#include "client/lib/holding/holds.h"
#include "shm/support/map.h"

struct async_scope {
    struct pin_set pins;
    uint64_t users; /* guards */
    bool is_closed;
};

/* All of a client's, under its lock. */
struct async_scopes {
    struct map by_id;
    uint64_t last_id;
};

static struct async_scopes *async_of(const hd_client *client)
{
    return STATE_IN(struct async_scopes, client->async_scopes);
}

static int fail_closed(uint64_t id)
{
    return FAIL(ESTALE, "async scope %" PRIu64 " is closed, or was never opened", id);
}

static void end_if_unused(hd_client *client, uint64_t id, struct async_scope *scope)
{
    if (!scope->is_closed || scope->users > 0)
        return;
    pin_set_empty(holds_of(client), &scope->pins);
    map_remove(&async_of(client)->by_id, id);
    free(scope);
}

int hd_async_open(hd_client *client, hd_async_scope *out)
{
    HOLD_LOCK(client);
    struct async_scope *scope = calloc(1, sizeof(*scope));
    struct map_entry *entry =
        scope ? map_put(&async_of(client)->by_id, ++async_of(client)->last_id) : NULL;

    out->id = entry ? entry->key : 0;
    if (!entry) {
        free(scope);
        return fail_no_memory();
    }
    entry->pointer = scope;
    return 0;
}

int hd_async_close(hd_client *client, hd_async_scope async)
{
    HOLD_LOCK(client);
    struct async_scope *scope = map_get(&async_of(client)->by_id, async.id);

    if (!scope || scope->is_closed)
        return fail_closed(async.id);
    scope->is_closed = true;
    end_if_unused(client, async.id, scope);
    return 0;
}

int hd_async_enter(hd_client *client, hd_async_scope async, hd_async_guard *guard)
{
    HOLD_LOCK(client);
    struct async_scope *scope = map_get(&async_of(client)->by_id, async.id);

    *guard = (hd_async_guard){0};
    if (!scope || scope->is_closed)
        return fail_closed(async.id);
    scope->users++;
    *guard = (hd_async_guard){client, async.id};
    return 0;
}

void hd_async_leave(hd_async_guard *guard)
{
    hd_client *client = guard->client;

    if (!client)
        return;
    HOLD_LOCK(client);
    struct async_scope *scope = map_get(&async_of(client)->by_id, guard->id);
    if (scope && scope->users > 0) {
        scope->users--;
        end_if_unused(client, guard->id, scope);
    }
    *guard = (hd_async_guard){0};
}

static int take_slot(const hd_async_guard *guard, hd_handle **slot)
{
    HOLD_LOCK(guard->client);
    struct async_scope *scope = map_get(&async_of(guard->client)->by_id, guard->id);

    if (!scope || scope->is_closed)
        return fail_closed(guard->id);
    return pin_set_take_slot(holds_of(guard->client), &scope->pins, slot);
}

void *hd_async_pin(hd_async_guard *guard, hd_handle handle)
{
    struct place place;
    hd_handle *slot = NULL;

    if (!guard->client) {
        hd_fail(-ESTALE, "the guard has left its async scope, or never entered one");
        return NULL;
    }
    int r = handle_locate(guard->client, handle, &place);
    if (r == 0 && !word_matches(place_word(place), handle))
        r = fail_stale(handle);
    if (r < 0 || take_slot(guard, &slot) < 0)
        return NULL;
    return hold_confirm(guard->client, slot, handle, &place) == 0 ? hold_data(&place) : NULL;
}

void async_forget(hd_client *client)
{
    MAP_FOR_EACH (entry, &async_of(client)->by_id) {
        struct async_scope *scope = entry->pointer;
        VECTOR_FREE(&scope->pins.blocks);
        free(scope);
    }
    map_free(&async_of(client)->by_id);
}
