/* Names, watches and events. */
#include "daemon/lifetimes/events.h"
#include "tests/sim/world.h"

static ProtobufCBinaryData any_name(struct actor *actor)
{
    actor->pending.subject = below(NAMES);
    return text_to_wire(some_text(0, 1 + actor->pending.subject * 36));
}

static uint64_t any_handle(const struct actor *actor)
{
    if (below(4) >= world.profile->value_arenas)
        return any_object();
    return actor->fresh != 0 && one_in(2) ? actor->fresh : any_node(any_arena(true));
}

static bool is_usable(uint64_t handle)
{
    return arena_is_working(handle) && handle_is_live(handle);
}

static uint64_t bound_to(uint32_t name)
{
    return is_usable(world.names[name]) ? world.names[name] : 0;
}

static bool begin_bind(struct actor *actor)
{
    Wire__Bind *bind = ASK(actor, BIND, one_in(3) ? 0 : any_handle(actor));

    bind->name = any_name(actor);
    bind->has_expected = one_in(3);
    bind->expected = one_in(4) ? 0 : bound_to(actor->pending.subject);
    return true;
}

static int bind_error(const struct actor *actor, const Wire__Reply *reply)
{
    const Wire__Bind *bind = &actor->pending.body.bind;
    uint64_t target = actor->pending.request.target;
    uint64_t previous = bound_to(actor->pending.subject);
    const struct node *node = node_of(target);

    if (target != 0 &&
        (!is_usable(target) || (node && !node->is_reached && reply->error == ESTALE)))
        return ESTALE;
    if (bind->has_expected && bind->expected != previous)
        return EAGAIN;
    return target == 0 && previous == 0 ? ENOENT : 0;
}

static void finish_bind(struct actor *actor, const Wire__Reply *reply)
{
    uint64_t target = actor->pending.request.target;
    uint32_t name = actor->pending.subject;

    if (!reply_is(reply, bind_error(actor, reply)))
        return;
    REQUIRE(only_result(reply) == bound_to(name), "a bind gives the wrong previous handle");
    world.names[name] = target;
    if (object_of(target))
        object_of(target)->owner = 0;
    else if (target != 0)
        arena_of(target)->was_used = true;
}

static bool begin_lookup(struct actor *actor)
{
    ((Wire__Name *)ASK(actor, LOOKUP, 0))->name = any_name(actor);
    return true;
}

static void finish_lookup(struct actor *actor, const Wire__Reply *reply)
{
    uint64_t handle = bound_to(actor->pending.subject);

    if (reply_is(reply, handle != 0 ? 0 : ENOENT))
        REQUIRE(only_result(reply) == handle, "a name stands for the wrong handle");
}

static bool begin_watch(struct actor *actor)
{
    bool of_name = one_in(2);
    Wire__Watch *watch = ASK(actor, WATCH, of_name ? 0 : any_handle(actor));

    watch->id = 1 + below(WATCHES);
    watch->has_name = of_name;
    watch->name = any_name(actor);
    return !actor->watches[watch->id - 1].is_set;
}

static void finish_watch(struct actor *actor, const Wire__Reply *reply)
{
    const Wire__Watch *watch = &actor->pending.body.watch;

    reply_is(reply, 0);
    actor->watches[watch->id - 1] = (struct model_watch){
        .is_set = true,
        .name = watch->has_name ? actor->pending.subject : NAMES,
        .handle = watch->has_name ? only_result(reply) : actor->pending.request.target,
    };
}

static bool begin_take_events(struct actor *actor)
{
    return ASK(actor, TAKE_EVENTS, 0) != NULL;
}

static void take_event(struct actor *actor, const Wire__Event *event)
{
    if (event->kind == EVENT_RELEASED) {
        for (size_t i = 0; i < world.objects.count; i++)
            REQUIRE(world.objects.items[i].maker != actor->life ||
                        world.objects.items[i].serial != event->id,
                    "a foreign object is released while it has a handle");
        return;
    }

    REQUIRE(event->id - 1 < WATCHES && actor->watches[event->id - 1].is_set,
            "an event comes for no watch");
    struct model_watch *watch = &actor->watches[event->id - 1];
    if (watch->name == NAMES)
        REQUIRE(event->kind == EVENT_STALE && event->handle == watch->handle &&
                    !is_usable(event->handle),
                "a live handle is reported stale");
    else
        REQUIRE(event->kind == EVENT_NAME && event->handle != watch->handle,
                "a name is reported that has not changed");
    watch->handle = event->handle;
    watch->is_set = watch->name != NAMES;
}

static void finish_take_events(struct actor *actor, const Wire__Reply *reply)
{
    reply_is(reply, 0);
    for (size_t i = 0; i < reply->n_events; i++)
        take_event(actor, reply->events[i]);
}

const struct action take_events_action = {"take events", 0, begin_take_events, finish_take_events};

const struct action name_actions[] = {
    {"bind", 30, begin_bind, finish_bind},
    {"look up", 8, begin_lookup, finish_lookup},
    {"watch", 12, begin_watch, finish_watch},
    {"take events", 6, begin_take_events, finish_take_events},
    {0},
};

/* The actor has just taken its events. */
void watches_check_idle(const struct actor *actor)
{
    EACH(watch, actor->watches)
    REQUIRE(!watch->is_set || (watch->name == NAMES ? is_usable(watch->handle)
                                                    : watch->handle == bound_to(watch->name)),
            "a watch has missed a change");
}
