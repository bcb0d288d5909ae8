/* Foreign handles. The daemon knows each object by a serial number; its cookie stays here. */
#include "client/lib/allocating/stock.h"
#include "client/lib/link/call.h"
#include "client/lib/mapped/object.h"
#include "client/lib/names/events.h"

static bool remember(hd_client *client, uint64_t serial, uint64_t cookie)
{
    HOLD_LOCK(client);
    struct map_entry *entry = map_put(&events_of(client)->cookies, serial);
    if (entry)
        entry->number = cookie;
    return entry != NULL;
}

int hd_foreign_create(hd_client *client, hd_arena arena, uint64_t cookie, hd_handle *out)
{
    GATE_PASS(pass);

    *out = HD_NULL;
    int r = events_enter(client, &pass);
    if (r < 0)
        return r;
    uint64_t serial = ++events_of(client)->last_serial;
    if (!remember(client, serial, cookie))
        return fail_no_memory();
    r = call_for_slot(
        client, request_on(arena.raw, REQUEST(CREATE_FOREIGN, create_foreign, NUMBER(serial))),
        out);
    if (r < 0) {
        HOLD_LOCK(client);
        map_remove(&events_of(client)->cookies, serial);
    }
    return r;
}

bool hd_is_foreign(hd_client *client, hd_handle handle)
{
    struct object object;
    return object_find(client, handle, &object) == 0 && word_is_foreign(object.slot.word);
}

int hd_foreign_resolve(hd_client *client, hd_handle handle, uint64_t *cookie)
{
    struct object object;

    int r = object_find(client, handle, &object);
    if (r < 0)
        return r;
    if (!word_is_foreign(object.slot.word))
        return FAIL(EINVAL, "handle " HANDLE_FORMAT " is not foreign", handle);

    HOLD_LOCK(client);
    if (tag_detail(object.slot.tag) != session_of(client)->id)
        return FAIL(EACCES,
                    "permission denied: handle " HANDLE_FORMAT " is foreign, and only its maker, "
                    "client %u, can resolve it",
                    handle, tag_detail(object.slot.tag));
    const struct map_entry *entry =
        map_find(&events_of(client)->cookies, meta_size(object.slot.meta));
    if (!entry)
        return fail_stale(handle);
    *cookie = entry->number;
    return 0;
}

static int recheck_some(hd_client *client, const uint64_t *serials, size_t count)
{
    CALL(call);

    int r = call_run(client, REQUEST(CHECK_FOREIGN, check_foreign, HANDLES(serials, count)), &call);
    for (size_t i = 0; r == 0 && i < call->reply->n_handles; i++)
        r = events_push(client,
                        (struct queued_event){HD_EVENT_RELEASED, call->reply->handles[i], 0});
    return r;
}

int foreign_recheck(hd_client *client)
{
    uint64_t serials[256];
    size_t count = 0;

    MAP_FOR_EACH (entry, &events_of(client)->cookies) {
        serials[count++] = entry->key;
        int r = count == COUNT_OF(serials) ? recheck_some(client, serials, count) : 0;
        if (r < 0)
            return r;
        count %= COUNT_OF(serials);
    }
    return count > 0 ? recheck_some(client, serials, count) : 0;
}

bool foreign_describe(struct events *events, struct queued_event event, struct hd_event *out)
{
    const struct map_entry *entry = map_find(&events->cookies, event.id);

    if (!entry)
        return false;
    out->cookie = entry->number;
    map_remove(&events->cookies, event.id);
    return true;
}
