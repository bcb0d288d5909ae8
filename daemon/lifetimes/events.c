#include "daemon/lifetimes/events.h"

#include "daemon/arenas/budget.h"
#include "daemon/arenas/slots.h"

#include <errno.h>

struct watch {
    struct session *session;
    uint64_t id;
    struct name *name; /* NULL: it watches the handle */
    uint64_t handle;   /* for a name, the last that was reported */
    struct list link;  /* among the name's watches, or in a ring of the handle's */
    bool hears_edits;
};

void event_send(struct core *core, struct session *session, struct event event)
{
    if (session->ending || session->missed_events)
        return;
    if (session->events.count == SESSION_MAX_EVENTS) {
        session->missed_events = true;
        event = (struct event){EVENT_MISSED, 0, 0};
    }
    if (session->events.count == 0)
        list_include(&core->lifetimes->sessions_with_events, &session->events_link);
    must(VECTOR_PUSH(&session->events, event));
}

void events_clear(struct session *session)
{
    session->events.count = 0;
    session->missed_events = false;
    list_remove(&session->events_link);
}

static void watch_free(struct core *core, struct watch *watch)
{
    if (!watch->name) {
        arena_at(core, watch->handle)->life->watch_count--;
        if (list_is_empty(&watch->link))
            map_remove(&core->lifetimes->handle_watches, watch->handle);
        else
            map_find(&core->lifetimes->handle_watches, watch->handle)->pointer =
                CONTAINER_OF(watch->link.next, struct watch, link);
    }
    list_remove(&watch->link);
    if (watch->name)
        name_put(core, watch->name);
    watch->session->caller.user->watches--;
    free(watch);
}

void watch_cancel(struct core *core, struct session *session, uint64_t id)
{
    struct watch *watch = map_get(&session->watches, id);
    if (watch) {
        map_remove(&session->watches, id);
        watch_free(core, watch);
    }
}

static int watch_new(struct core *core, struct session *session, uint64_t id, struct watch **out)
{
    struct user *user = session->caller.user;

    if (id == 0)
        return REFUSE(core, EINVAL, "a watch needs an id other than 0");
    watch_cancel(core, session, id);
    if (session->watches.count == SESSION_MAX_WATCHES)
        return REFUSE(core, EDQUOT, "this connection has %u watches, which is the limit",
                      SESSION_MAX_WATCHES);
    if (user->watches >= USER_MAX_WATCHES && !uid_is_admin(core, user->uid))
        return REFUSE(core, EDQUOT, "user %u has %u watches, which is the limit", user->uid,
                      USER_MAX_WATCHES);

    user->watches++;
    struct watch *watch = *out = must_calloc(sizeof(*watch));
    *watch = (struct watch){.session = session, .id = id};
    list_init(&watch->link);
    must_put(&session->watches, id)->pointer = watch;
    return 0;
}

static void report_name(struct core *core, struct watch *watch)
{
    uint64_t handle = name_visible_handle(core, watch->session, watch->name->handle);
    if (handle != watch->handle)
        event_send(core, watch->session, (struct event){EVENT_NAME, watch->id, handle});
    watch->handle = handle;
}

int watch_name(struct core *core, struct session *session, uint64_t id, struct text text,
               const uint64_t *known, bool hears_edits)
{
    struct watch *watch;
    int r = name_check(core, text);
    if (r == 0)
        r = watch_new(core, session, id, &watch);
    if (r != 0)
        return r;

    watch->name = name_get(core, text);
    watch->hears_edits = hears_edits;
    watch->handle = known ? *known : name_visible_handle(core, session, watch->name->handle);
    list_append(&watch->name->watches, &watch->link);
    report_name(core, watch);
    must(VECTOR_PUSH(&session->request.results, watch->handle));
    return 0;
}

int watch_handle(struct core *core, struct session *session, uint64_t id, uint64_t handle)
{
    struct arena *arena;
    struct watch *watch;
    uint32_t index;

    int r = arena_find(core, &session->caller, handle, RIGHT_READ, &arena);
    if (r == 0)
        r = slot_find(core, arena, handle, &index);
    if (r == -ESTALE) {
        watch_cancel(core, session, id);
        event_send(core, session, (struct event){EVENT_STALE, id, handle});
        return 0;
    }
    if (r == 0)
        r = watch_new(core, session, id, &watch);
    if (r != 0)
        return r;

    struct map_entry *first = must_put(&core->lifetimes->handle_watches, handle);
    if (first->pointer)
        list_append(&((struct watch *)first->pointer)->link, &watch->link);
    first->pointer = watch;
    watch->handle = handle;
    arena->life->watch_count++;
    return 0;
}

void events_name_changed(struct core *core, struct name *name)
{
    LIST_FOR_EACH (struct watch, watch, &name->watches, link)
        report_name(core, watch);
}

void events_name_edited(struct core *core, struct name *name)
{
    LIST_FOR_EACH (struct watch, watch, &name->watches, link)
        if (watch->hears_edits && name_visible_handle(core, watch->session, name->handle) != 0)
            event_send(core, watch->session, (struct event){EVENT_EDITED, watch->id, name->handle});
}

void events_handle_died(struct core *core, uint64_t handle)
{
    for (struct watch *watch; (watch = map_get(&core->lifetimes->handle_watches, handle));) {
        event_send(core, watch->session, (struct event){EVENT_STALE, watch->id, handle});
        watch_cancel(core, watch->session, watch->id);
    }
}

void events_forget(struct core *core, struct session *session)
{
    MAP_FOR_EACH (entry, &session->watches)
        watch_free(core, entry->pointer);
    map_free(&session->watches);
    events_clear(session);
    VECTOR_FREE(&session->events);
}
