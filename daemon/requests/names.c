#include "daemon/requests/names.h"

#include "daemon/lifetimes/events.h"

#define NAMES_PER_REPLY 256U

int handle_bind(struct call *call)
{
    const Wire__Bind *bind = call->request->bind;
    return name_bind(call->core, call->session, text_from_wire(bind->name), call->request->target,
                     bind->has_expected ? &bind->expected : NULL);
}

int handle_lookup(struct call *call)
{
    uint64_t handle = 0;
    int r = name_lookup(call->core, call->session, text_from_wire(call->request->lookup->name),
                        &handle);
    return r < 0 ? r : call_give(call, handle);
}

int handle_list_names(struct call *call)
{
    const struct state *state = call->core->state;
    Wire__Reply *reply = &call->reply;
    uint64_t next = min_u64(call->request->list_names->value, state->name_count);
    uint64_t end = min_u64(next + SLICE_ITEMS, state->name_count);

    reply->names = call_list(call, NAMES_PER_REPLY);
    for (; next < end && reply->n_names < NAMES_PER_REPLY; next++) {
        const struct name_record *record = &state->names[next];
        if (name_visible_handle(call->core, call->session, record->handle) == 0)
            continue;
        Wire__Binding *binding = call_message(call, &wire__binding__descriptor);
        binding->name = text_to_wire((struct text){record->text, record->length});
        binding->handle = record->handle;
        reply->names[reply->n_names++] = binding;
    }
    if (next < state->name_count)
        call_continue_at(call, next);
    return 0;
}

int handle_watch(struct call *call)
{
    const Wire__Watch *watch = call->request->watch;

    if (!watch->has_name)
        return watch_handle(call->core, call->session, watch->id, call->request->target);
    return watch_name(call->core, call->session, watch->id, text_from_wire(watch->name),
                      watch->has_known ? &watch->known : NULL);
}

int handle_unwatch(struct call *call)
{
    watch_cancel(call->core, call->session, call->request->unwatch->value);
    return 0;
}

int handle_open_events(struct call *call)
{
    return call_enclose(call, call->host->open_doorbell(call->host, call->session));
}

int handle_take_events(struct call *call)
{
    struct session *session = call->session;

    call->reply.n_events = session->events.count;
    call->reply.events = call_list(call, session->events.count);
    for (size_t i = 0; i < session->events.count; i++) {
        Wire__Event *event = call->reply.events[i] = call_message(call, &wire__event__descriptor);
        event->kind = session->events.items[i].kind;
        event->id = session->events.items[i].id;
        event->handle = session->events.items[i].handle;
    }
    events_clear(session);
    return 0;
}
