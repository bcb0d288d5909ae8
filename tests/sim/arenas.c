/* Arenas in the model. All have mode 0666, so that every actor can reach every object. */
#include "daemon/arenas/arenas.h"
#include "daemon/store/bits.h"
#include "tests/sim/world.h"

static struct model_arena *arena_of_any_kind(void)
{
    return any_arena(below(4) < world.profile->value_arenas);
}

static bool begin_create(struct actor *actor)
{
    uint32_t count = 0;

    EACH(arena, world.arenas)
    count += arena->reference != 0;
    if (count >= (world.profile->crowded ? 1 : ARENAS) ||
        (count > 1 && !world.profile->recycles && !one_in(count)) ||
        (world.profile->has_queues && count > 0 && any_arena(false) && !one_in(200)))
        return false;

    Wire__CreateArena *create = ASK(actor, CREATE_ARENA, 0);
    create->has_flags = create->has_mode = create->has_max_bytes = create->has_max_objects = true;
    create->mode = 0666;
    create->flags =
        world.profile->crowded || !one_in(world.profile->has_queues ? 6 : 2) ? ARENA_PERSISTENT : 0;
    if (world.profile->recycles && !one_in(4))
        create->flags = 0;
    if (below(4) < world.profile->value_arenas)
        create->flags |= ARENA_VALUES | (one_in(3) ? ARENA_UNTIL_EMPTY : 0);
    if ((create->flags & ARENA_VALUES) && one_in(3))
        create->flags |= ARENA_COLLECT_ALWAYS;
    create->max_bytes = world.profile->tight_limits ? 32 * KIB << below(7) : GIB;
    create->max_objects = world.profile->tight_limits ? 16U << below(8) : 0;
    if (world.profile->recycles) {
        create->has_recycling_key = create->has_recycle = true;
        create->recycling_key = 1;
        create->recycle = one_in(8) ? world.actors[below(ACTORS)].last_arena : actor->last_arena;
    }
    return true;
}

/* These runs have too many ids for one to come round again by itself. */
static void check_recycling(struct actor *actor, uint64_t reference)
{
    uint64_t asked = actor->pending.body.create_arena.recycle;

    if (handle_id(reference) == handle_id(asked)) {
        REQUIRE(asked == actor->last_arena && !actor->has_shared_last_arena,
                "an arena has files that another client can reach");
        sightings[SAW_ARENA_RECYCLED]++;
    }
    actor->last_arena = reference;
    actor->has_shared_last_arena = false;
}

static void finish_create(struct actor *actor, const Wire__Reply *reply)
{
    struct model_arena *arena = world.arenas;
    uint32_t flags = actor->pending.body.create_arena.flags;

    if (!reply_is(reply, 0)) {
        sightings[SAW_IDS_RUN_OUT] += world.core->arenas->idle_count == 0;
        return;
    }
    while (arena->reference != 0)
        arena++;
    uint64_t reference = only_result(reply);
    note_issued(reference, 0);
    check_recycling(actor, reference);
    *arena = (struct model_arena){
        .reference = reference,
        .flags = flags,
        .creator = flags & ARENA_PERSISTENT ? 0 : actor->life,
        .table = (void *)memory_find(FILE_TABLE, handle_id(reference))->base,
        .data = memory_find(FILE_DATA, handle_id(reference))->base,
    };
    if (flags & ARENA_VALUES)
        nodes_add_immortals(arena);
}

static bool ask_of_any(struct actor *actor, Wire__Request__BodyCase kind)
{
    const struct model_arena *arena = arena_of_any_kind();
    return arena && ask(actor, kind, arena->reference);
}

static bool begin_destroy(struct actor *actor)
{
    bool is_too_early = world.profile->crowded && world.objects.count < SEGMENT_SLOTS;

    is_too_early |= world.profile->has_queues && !one_in(6);
    return !is_too_early && ask_of_any(actor, WIRE__REQUEST__BODY_DESTROY_ARENA);
}

static bool begin_destroy_own(struct actor *actor)
{
    return arena_of(actor->last_arena) && one_in(2) &&
           ask(actor, WIRE__REQUEST__BODY_DESTROY_ARENA, actor->last_arena);
}

static bool begin_create_next(struct actor *actor)
{
    return !arena_of(actor->last_arena) && begin_create(actor);
}

static void finish_destroy(struct actor *actor, const Wire__Reply *reply)
{
    const struct model_arena *arena = arena_of(actor->pending.request.target);

    reply_is(reply, 0);
    REQUIRE(!arena || arena->destroyed, "an arena outlives its destroy");
    for (uint32_t index = 0; arena && index < arena->table->slot_count; index++)
        REQUIRE(!word_is_live(arena->table->words[index]), "a handle outlives a destroy");
}

static bool begin_attach(struct actor *actor)
{
    return ask_of_any(actor, WIRE__REQUEST__BODY_ATTACH);
}

static bool begin_trim(struct actor *actor)
{
    return ask_of_any(actor, WIRE__REQUEST__BODY_TRIM);
}

/* It settles stock as it counts. */
static bool begin_inspect(struct actor *actor)
{
    return ASK(actor, LIST_ARENAS, 0) != NULL;
}

static void finish_inspect(struct actor *actor, const Wire__Reply *reply)
{
    size_t count = 0;

    (void)actor;
    EACH(arena, world.arenas)
    count += arena->reference != 0;
    REQUIRE(reply_is(reply, 0) && reply->n_arenas == count, "%zu arenas are listed, not %zu",
            reply->n_arenas, count);
}

static bool begin_give_away(struct actor *actor)
{
    if (actor != world.actors || !ask_of_any(actor, WIRE__REQUEST__BODY_SET_ACCESS))
        return false;
    actor->pending.body.access.has_uid = true;
    actor->pending.body.access.uid = below(3);
    return true;
}

static void finish_on_arena(struct actor *actor, const Wire__Reply *reply)
{
    reply_is(reply, arena_is_working(actor->pending.request.target) ? 0 : ESTALE);
}

static void finish_attach(struct actor *actor, const Wire__Reply *reply)
{
    finish_on_arena(actor, reply);
    EACH(other, world.actors)
    if (other != actor && other->last_arena == actor->pending.request.target && !reply->has_error)
        other->has_shared_last_arena = true;
}

const struct action trim_action = {"trim", 0, begin_trim, finish_on_arena};
const struct action destroy_action = {"destroy", 0, begin_destroy, finish_destroy};

const struct action recycling_actions[] = {
    {"create", 200, begin_create_next, finish_create},
    {"destroy", 200, begin_destroy_own, finish_destroy},
    {0},
};

const struct action arena_actions[] = {
    {"create", 20, begin_create, finish_create},
    {"destroy", 2, begin_destroy, finish_destroy},
    {"attach", 20, begin_attach, finish_attach},
    {"trim", 8, begin_trim, finish_on_arena},
    {"inspect", 2, begin_inspect, finish_inspect},
    {"give away", 4, begin_give_away, finish_on_arena},
    {0},
};

static bool is_being_destroyed(const struct model_arena *arena)
{
    EACH(actor, world.actors)
    if (actor->pending.action && actor->pending.request.target == arena->reference &&
        actor->pending.request.body_case == WIRE__REQUEST__BODY_DESTROY_ARENA)
        return true;
    return arena->creator != 0 && !is_alive(arena->creator);
}

/* By all who could finish its first tree. */
static bool is_abandoned(const struct model_arena *arena)
{
    const struct table *table = arena_of(arena->reference) ? arena->table : NULL;

    EACH(actor, world.actors)
    if (actor->life != 0 && (arena->attached & 1U << (actor - world.actors)))
        return false;
    return !table || table->words[IMMORTALS] != 0;
}

static bool has_run_out(const struct model_arena *arena)
{
    return (arena->flags & ARENA_UNTIL_EMPTY) && !arena->is_rooted &&
           (arena->was_used || is_abandoned(arena));
}

void arenas_observe(void)
{
    EACH(arena, world.arenas)
    {
        if (arena->reference == 0)
            continue;
        if (!arena->destroyed && !arena_is_working(arena->reference)) {
            REQUIRE(is_being_destroyed(arena) || has_run_out(arena),
                    "arena " HANDLE_FORMAT " is lost", arena->reference);
            sightings[SAW_ARENA_RUN_OUT] += !is_being_destroyed(arena);
            arena->destroyed = true;
        }
        REQUIRE(!arena->destroyed || !arena_is_working(arena->reference),
                "an arena is resurrected");
        if (!arena_of(arena->reference)) {
            holds_verify();
            arena->reference = 0;
            continue;
        }
        arena->attached = 0;
        for (uint32_t i = 0; i < ACTORS; i++)
            arena->attached |= (uint32_t)bit_test(arena->table->attached, world.actors[i].id) << i;
    }
}

static bool is_held(const struct model_arena *arena)
{
    EACH(actor, world.actors)
    for (size_t region = 0; region < HOLD_REGIONS; region++)
        EACH(hold, actor->holds[region])
    if (hold->value != 0 && hold->arena == arena)
        return true;
    return queues_count_kept(arena) > 0;
}

/* All value arenas have just been collected. */
void arenas_check_idle(void)
{
    uint32_t count = 0;

    EACH(arena, world.arenas)
    {
        if (arena->reference == 0)
            continue;
        count++;
        REQUIRE(arena->destroyed ? is_held(arena)
                                 : !is_being_destroyed(arena) && !has_run_out(arena),
                "arena " HANDLE_FORMAT " leaks", arena->reference);
    }
    REQUIRE(count == world.core->arenas->count, "the daemon has an arena that nobody made");
}
