/* Clients' connections: their requests, retries and deaths. */
#include "daemon/instance/layers.h"
#include "daemon/requests/dispatch.h"
#include "tests/sim/world.h"

#define LOST_REPLY_ODDS 12U

struct round_trip {
    struct actor *actor;
    int result;
    bool is_done;
    Wire__Reply reply;
};

bool is_alive(uint64_t life)
{
    EACH(actor, world.actors)
    if (actor->life == life)
        return true;
    return false;
}

static void observe(void)
{
    arenas_observe();
    objects_observe();
    nodes_observe();
}

/* As the server does: those sessions end whose process it does not find. */
static void end_orphans(void *unused)
{
    (void)unused;
    for (uint32_t id = 1; id < world.core->state->session_count; id++) {
        bool is_orphan = session_at(world.core, id) != NULL;
        EACH(actor, world.actors)
        is_orphan &= actor->life == 0 || actor->id != id;
        if (is_orphan)
            session_end(world.core, session_at(world.core, id));
    }
}

static void carry_on(void)
{
    while (!daemon_call(end_orphans, NULL))
        continue;
    observe();
    objects_compare();
    nodes_compare();
    holds_verify();
}

void daemon_restart(void)
{
    trace("the daemon restarts");
    daemon_stop();
    world.has_crashed = true;
    daemon_start();
    carry_on();
}

static void step(void *steps)
{
    for (uint32_t i = 0; i < *(uint32_t *)steps; i++)
        core_step(world.core);
}

void daemon_work(uint32_t steps)
{
    trace("%u steps of background work", steps);
    if (daemon_call(step, &steps))
        observe();
    else
        carry_on();
}

/* The first actor is an administrator, and the last two are the same user. */
static void greet(void *argument)
{
    struct round_trip *trip = argument;
    struct actor *actor = trip->actor;
    struct credentials credentials = {.uid = min_u32((uint32_t)(actor - world.actors), 2)};

    trip->result = actor->life == 0 ? session_open(world.core, &credentials, false, &actor->session)
                                    : session_resume(world.core, &credentials, false, actor->id,
                                                     actor->secret, &actor->session);
}

void actor_connect(struct actor *actor)
{
    struct round_trip trip = {.actor = actor};

    if (!daemon_call(greet, &trip)) {
        carry_on();
    } else if (trip.result < 0) {
        REQUIRE(actor->life == 0 && world.profile->failure_odds != 0, "a client is turned away: %s",
                world.core->error);
    } else if (actor->life == 0) {
        actor->life = ++world.lives;
        actor->id = actor->session->id;
        actor->secret = actor->session->record->secret;
        actor->holds_file = (void *)memory_find(FILE_HOLDS, actor->id)->base;
        trace("client %u connects", actor->id);
    }
}

void actor_forget_socket(struct actor *actor)
{
    actor->pending.attempt = (struct attempt){0};
    memset(actor->watches, 0, sizeof(actor->watches));
}

static void detach(void *session)
{
    session_detach(world.core, session);
}

void actor_disconnect(struct actor *actor)
{
    trace("client %u loses its socket", actor->id);
    if (actor->session && !daemon_call(detach, actor->session))
        carry_on();
    actor->session = NULL;
    actor_forget_socket(actor);
}

void actor_die(struct actor *actor)
{
    trace("client %u dies", actor->id);
    queues_note_death(actor);
    VECTOR_FREE(&actor->list);
    tree_free(&actor->tree);
    EACH(stock, actor->stocks)
    VECTOR_FREE(&stock->handles);
    *actor = (struct actor){0};
    carry_on();
}

void *ask(struct actor *actor, Wire__Request__BodyCase kind, uint64_t target)
{
    struct pending *pending = &actor->pending;
    const ProtobufCFieldDescriptor *field =
        protobuf_c_message_descriptor_get_field(&wire__request__descriptor, kind);

    pending->request = (Wire__Request)WIRE__REQUEST__INIT;
    pending->request.id = ++actor->requests;
    pending->request.has_target = target != 0;
    pending->request.target = target;
    pending->request.body_case = kind;
    pending->request.attach = &pending->body.empty; /* the bodies are a union */
    protobuf_c_message_init(field->descriptor, &pending->body);
    return &pending->body;
}

void actor_begin(struct actor *actor, const struct action *action)
{
    actor->pending = (struct pending){0};
    if (!action->begin(actor))
        return;
    actor->pending.action = action;
    trace("client %u asks: %s " HANDLE_FORMAT, actor->id, action->name,
          actor->pending.request.target);
    if (world.options->on_request)
        world.options->on_request((uint32_t)(actor - world.actors), &actor->pending.request);
}

bool reply_is(const Wire__Reply *reply, int expected)
{
    const struct profile *profile = world.profile;
    int error = (int)reply->error;
    bool is_shortage = error == ENOSPC || error == EDQUOT || error == EMFILE || error == ENOMEM;

    sightings[SAW_REFUSAL] += is_shortage;
    if (is_shortage && (profile->tight_limits || profile->failure_odds || profile->usable_ids))
        return false;
    REQUIRE(error == expected, "error %d was due, not %d: %s", expected, error,
            error ? world.core->error : "success");
    return error == 0;
}

uint64_t only_result(const Wire__Reply *reply)
{
    REQUIRE(reply->n_handles == 1, "the reply has %zu results, not one", reply->n_handles);
    return reply->handles[0];
}

static void serve(void *argument)
{
    struct round_trip *trip = argument;
    struct actor *actor = trip->actor;

    trip->is_done = dispatch_quietly(world.core, actor->session, &actor->pending.request,
                                     &actor->pending.attempt, &trip->reply);
}

static bool has_receipt(const struct actor *actor)
{
    return world.core->state->sessions[actor->id].receipt >> 16 == actor->pending.request.id;
}

static void take_reply(struct actor *actor, const Wire__Reply *reply)
{
    struct pending *pending = &actor->pending;
    uint64_t digest = reply->error;

    for (size_t i = 0; i < reply->n_handles; i++)
        digest = scramble(digest ^ reply->handles[i]);
    world.digest = scramble(world.digest + digest);
    trace("client %u gets error %u and %zu results, from " HANDLE_FORMAT, actor->id, reply->error,
          reply->n_handles, reply->n_handles > 0 ? reply->handles[0] : 0);
    sightings[pending->is_repeat ? SAW_REPEATED_REPLY : SAW_REPLY]++;

    arenas_observe();
    objects_observe();
    if (pending->is_repeat)
        REQUIRE(digest == pending->reply_digest, "a repeated request gets another reply");
    else
        pending->action->finish(actor, reply);
    pending->reply_digest = digest;
    pending->is_repeat = has_receipt(actor) && !world.is_calm && one_in(LOST_REPLY_ODDS);
    if (!pending->is_repeat)
        pending->action = NULL;
    nodes_observe();
}

/* If the request that the crash cut off has a receipt, the model must learn of it before anything
 * else happens. If it has none, the comparison shows that it has had no effect. */
static void resolve_doubt(struct actor *actor)
{
    struct round_trip trip = {.actor = actor};
    bool was_calm = world.is_calm;

    stock_note_unknown(actor);
    if (has_receipt(actor)) {
        world.is_calm = true;
        actor_connect(actor);
        daemon_call(serve, &trip);
        REQUIRE(trip.is_done, "a receipt does not answer its request");
        take_reply(actor, &trip.reply);
        world.is_calm = was_calm;
    }
    carry_on();
}

void actor_serve(struct actor *actor)
{
    struct round_trip trip = {.actor = actor};
    bool is_refill = actor->pending.request.body_case == WIRE__REQUEST__BODY_REFILL;

    if (!actor->session) {
        actor_connect(actor);
    } else if (!daemon_call(serve, &trip)) {
        resolve_doubt(actor);
    } else if (!trip.is_done) {
        sightings[SAW_SLICED_REQUEST]++;
        observe();
    } else if (is_refill && !world.is_calm && one_in(LOST_REPLY_ODDS)) {
        stock_note_unknown(actor);
        observe();
        actor_disconnect(actor);
    } else {
        take_reply(actor, &trip.reply);
        if (actor->pending.is_repeat)
            actor_disconnect(actor);
    }
}
