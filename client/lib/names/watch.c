/* Watches on names and handles. */
#include "client/lib/link/call.h"
#include "client/lib/names/events.h"

struct watch {
    uint64_t id;
    hd_handle handle; /* for a name, the one that was last reported */
    char name[];      /* empty: it watches the handle */
};

static int send_watch(hd_client *client, const struct watch *watch, bool is_new, hd_handle *present)
{
    bool is_name = watch->name[0] != 0;
    Wire__Watch *message =
        MESSAGE(Watch, watch, .id = watch->id, .has_name = is_name,
                .name = string_to_wire(watch->name), .has_known = is_name && !is_new,
                .known = watch->handle, .has_edits = is_name, .edits = client->hears_edits);
    return call_simple(client, request_on(watch->handle, REQUEST(WATCH, watch, message)), present);
}

static bool remember(hd_client *client, struct watch *watch)
{
    HOLD_LOCK(client);
    struct map_entry *entry = map_put(&events_of(client)->watches, watch->id);
    if (entry)
        entry->pointer = watch;
    return entry != NULL;
}

static int add_watch(hd_client *client, struct text name, hd_handle handle, uint64_t *id)
{
    GATE_PASS(pass);
    hd_handle present;

    int r = events_enter(client, &pass);
    if (r < 0)
        return r;
    struct watch *watch = calloc(1, sizeof(*watch) + name.length + 1);
    if (!watch)
        return fail_no_memory();
    watch->id = ++events_of(client)->last_watch;
    watch->handle = handle;
    memcpy(watch->name, name.bytes, name.length);

    r = send_watch(client, watch, true, &present);
    if (name.length > 0)
        watch->handle = present;
    if (r == 0 && !remember(client, watch))
        r = fail_no_memory();
    if (r != 0) {
        call_post_cleanup(client, REQUEST(UNWATCH, unwatch, NUMBER(watch->id)));
        free(watch);
    } else if (id) {
        *id = watch->id;
    }
    return r;
}

int hd_watch_name(hd_client *client, const char *name, uint64_t *watch)
{
    ProtobufCBinaryData text;

    int r = name_to_wire(name, &text);
    if (r == 0 && text.len == 0)
        r = FAIL(EINVAL, "a name cannot be empty");
    return r < 0 ? r : add_watch(client, text_from_wire(text), HD_NULL, watch);
}

int hd_watch_handle(hd_client *client, hd_handle handle, uint64_t *watch)
{
    return add_watch(client, text_of(""), handle, watch);
}

int hd_unwatch(hd_client *client, uint64_t id)
{
    GATE_PASS(pass);

    int r = gate_enter(client, &events_of(client)->gate, &pass);
    if (r < 0)
        return r;
    HOLD_LOCK(client);
    struct watch *watch = map_get(&events_of(client)->watches, id);
    if (!watch)
        return FAIL(ENOENT, "there is no watch %" PRIu64 "; one on a handle ends with its event",
                    id);
    map_remove(&events_of(client)->watches, id);
    free(watch);
    call_post(client, REQUEST(UNWATCH, unwatch, NUMBER(id)), NULL);
    return 0;
}

/* A handle that we may no longer read, or whose arena is damaged, is as good as stale. */
int watches_resend(hd_client *client)
{
    MAP_FOR_EACH (entry, &events_of(client)->watches) {
        const struct watch *watch = entry->pointer;
        int r = send_watch(client, watch, false, NULL);
        if (r == -EACCES || r == -EUCLEAN)
            r = events_push(client,
                            (struct queued_event){HD_EVENT_STALE, watch->id, watch->handle});
        if (r < 0)
            return r;
    }
    return 0;
}

bool watch_describe(struct events *events, struct queued_event event, struct hd_event *out)
{
    struct watch *watch = map_get(&events->watches, event.id);

    if (!watch || (event.kind == HD_EVENT_NAME && event.handle == watch->handle))
        return false;
    out->watch = event.id;
    out->handle = watch->handle = event.handle;
    memcpy(out->name, watch->name, strlen(watch->name));
    if (event.kind == HD_EVENT_STALE) {
        map_remove(&events->watches, event.id);
        free(watch);
    }
    return true;
}
