/* The requests about names, watches and events. */
#include "daemon/requests/handlers.h"

#include "daemon/lifetimes/events.h"

#define NAMES_PER_REPLY 256U

int handle_bind(struct exchange *exchange)
{
    const Wire__Bind *bind = exchange->request->bind;
    return name_bind(exchange->core, exchange->session, text_from_wire(bind->name),
                     exchange->request->target, bind->has_expected ? &bind->expected : NULL);
}

int handle_lookup(struct exchange *exchange)
{
    uint64_t handle = 0;
    int r = name_lookup(exchange->core, exchange->session,
                        text_from_wire(exchange->request->lookup->name), &handle);
    return r < 0 ? r : exchange_give(exchange, handle);
}

int handle_list_names(struct exchange *exchange)
{
    const struct state *state = exchange->core->state;
    Wire__Reply *reply = &exchange->reply;
    uint64_t next = min_u64(exchange->request->list_names->value, state->name_count);
    uint64_t end = min_u64(next + SLICE_ITEMS, state->name_count);

    reply->names = exchange_list(exchange, NAMES_PER_REPLY);
    for (; next < end && reply->n_names < NAMES_PER_REPLY; next++) {
        const struct name_record *record = &state->names[next];
        if (name_visible_handle(exchange->core, exchange->session, record->handle) == 0)
            continue;
        Wire__Binding *binding = exchange_message(exchange, &wire__binding__descriptor);
        binding->name = text_to_wire((struct text){record->text, record->length});
        binding->handle = record->handle;
        reply->names[reply->n_names++] = binding;
    }
    if (next < state->name_count)
        exchange_continue_at(exchange, next);
    return 0;
}

int handle_watch(struct exchange *exchange)
{
    const Wire__Watch *watch = exchange->request->watch;

    if (!watch->has_name)
        return watch_handle(exchange->core, exchange->session, watch->id,
                            exchange->request->target);
    return watch_name(exchange->core, exchange->session, watch->id, text_from_wire(watch->name),
                      watch->has_known ? &watch->known : NULL, watch->edits);
}

int handle_unwatch(struct exchange *exchange)
{
    watch_cancel(exchange->core, exchange->session, exchange->request->unwatch->value);
    return 0;
}

int handle_open_events(struct exchange *exchange)
{
    return exchange_enclose(exchange,
                            exchange->host->open_doorbell(exchange->host, exchange->session));
}

int handle_take_events(struct exchange *exchange)
{
    struct session *session = exchange->session;

    exchange->reply.n_events = session->events.count;
    exchange->reply.events = exchange_list(exchange, session->events.count);
    for (size_t i = 0; i < session->events.count; i++) {
        Wire__Event *event = exchange->reply.events[i] =
            exchange_message(exchange, &wire__event__descriptor);
        event->kind = session->events.items[i].kind;
        event->id = session->events.items[i].id;
        event->handle = session->events.items[i].handle;
    }
    events_clear(session);
    return 0;
}
