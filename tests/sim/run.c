/* The course of a run: random steps, now and then a rest, and in the end an empty instance. */
#include "daemon/arenas/budget.h"
#include "daemon/bytes/bytes.h"
#include "daemon/instance/layers.h"
#include "daemon/values/values.h"
#include "tests/sim/world.h"

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>

#define REST_NS (8 * NS_PER_SECOND)
#define PATIENCE_STEPS 200000U

const struct profile profiles[PROFILES] = {
    {"calm", 1500, .value_arenas = 2},
    {"calm, short of room", 1500, .failure_odds = 40, .value_arenas = 2, .tight_limits = true},
    {"bytes, crashing", 1200, .crash_odds = 10},
    {"values, crashing", 1500, .crash_odds = 10, .value_arenas = 4},
    {"values, seldom crashing", 3000, .crash_odds = 100, .value_arenas = 4},
    {"failing reservations", 1500, .crash_odds = 20, .failure_odds = 12, .value_arenas = 2},
    {"tight limits", 1500, .crash_odds = 40, .value_arenas = 2, .tight_limits = true},
    {"few ids", 1500, .crash_odds = 30, .value_arenas = 1, .usable_ids = 3},
    {"last generations", 1500, .crash_odds = 30, .value_arenas = 2,
     .first_generation = GENERATION_RETIRED - 3, .usable_ids = 6},
    {"crowded", 450, .crash_odds = 40, .crowded = true},
    [CALM_QUEUES_PROFILE] = {"queues, calm", 3000, .has_queues = true},
    {"queues, crashing", 3000, .crash_odds = 6, .has_queues = true},
    {"queues, short of room", 3000, .crash_odds = 40, .failure_odds = 12, .tight_limits = true,
     .has_queues = true},
    {"recycling, calm", 600, .recycles = true},
    {"recycling, crashing", 600, .crash_odds = 25, .recycles = true},
    {"recycling, short of room", 600, .failure_odds = 40, .tight_limits = true, .recycles = true},
};

static const uint32_t system_page_sizes[] = {4 * KIB, 16 * KIB, 64 * KIB};

struct world world;
uint64_t sightings[SIGHTINGS];

static void say_how_to_replay(int signal_number)
{
    /* NOLINTNEXTLINE(bugprone-signal-handler): the process is about to die anyway */
    fprintf(stderr, "%sSeed %" PRIu64 " (%s) fails at step %" PRIu64 ". Replay: %s %" PRIu64 "\n",
            signal_number == SIGSEGV ? "Memory was touched that is not reserved.\n" : "",
            world.seed, world.profile->name, world.step, program_invocation_name, world.seed);
}

void sim_fail(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    abort();
}

void trace(const char *format, ...)
{
    va_list arguments;

    if (!world.options->trace)
        return;
    fprintf(stderr, "%6" PRIu64 "  ", world.step);
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
}

/* By weight, leaving out what makes no sense without arenas of some kind. */
static const struct action *any_action(void)
{
    uint32_t values = world.profile->value_arenas;
    const struct action *lists[] = {
        arena_actions,
        hold_actions,
        name_actions,
        below(4) < values ? tree_actions : object_actions,
        below(4) < values ? change_actions : stock_actions,
    };
    const struct action *chosen = NULL;
    uint32_t total = 0;

    if (world.profile->has_queues) {
        lists[1] = one_in(8) ? lists[1] : queue_actions;
        lists[2] = one_in(8) ? lists[2] : stock_actions;
        lists[3] = one_in(8) ? lists[3] : stock_actions;
    }
    if (world.profile->recycles && !one_in(4))
        lists[2] = recycling_actions;
    EACH(list, lists)
    for (const struct action *action = *list; action->name; action++)
        if (below(total += action->weight) < action->weight)
            chosen = action;
    return chosen;
}

static void compare(void)
{
    daemon_audit();
    objects_compare();
    nodes_compare();
    holds_verify();
}

static void complete_requests(void)
{
    for (uint32_t steps = 0, busy = 1; busy > 0; steps++) {
        REQUIRE(steps < PATIENCE_STEPS, "a request never ends");
        busy = 0;
        EACH(actor, world.actors)
        {
            if (actor->pending.action)
                actor_serve(actor);
            busy += actor->pending.action != NULL;
        }
        if (busy > 0)
            daemon_work(16);
    }
}

/* Lets time pass. The daemon may go on polling only while somebody holds something. */
static void drain(void)
{
    struct core *core = world.core;
    uint64_t until = core->now_ns + REST_NS;

    for (uint32_t steps = 0; core_due_ns(core) < until; steps++) {
        REQUIRE(steps < PATIENCE_STEPS, "the daemon never comes to rest");
        core->now_ns = max_u64(core->now_ns, core_due_ns(core));
        daemon_work(64);
    }
    REQUIRE(core_due_ns(core) == NEVER || holds_exist(), "an idle daemon keeps waking up");
}

static void request_of_all(const struct action *action, Wire__Request__BodyCase kind)
{
    struct actor *admin = world.actors;

    if (!admin->session)
        actor_connect(admin);
    EACH(arena, world.arenas)
    {
        if (arena->reference == 0)
            continue;
        admin->pending = (struct pending){.action = action};
        ask(admin, kind, arena->reference);
        complete_requests();
    }
}

/* The next daemon must count just what is reserved, unless something was left half done. What
 * guards hold back it counts only as it gives it back. */
static void check_recovered_counts(void)
{
    const struct profile *profile = world.profile;

    if (profile->crash_odds != 0 || profile->failure_odds != 0)
        return;
    LIST_FOR_EACH (struct arena, arena, &world.core->arenas->all, link)
        if (arena_holds_values(arena) && (arena->destroyed || values_of(arena)->retired.count > 0))
            return;
    daemon_restart();
    world.has_crashed = false;
    daemon_audit();
}

static void complete_errands(void)
{
    EACH(actor, world.actors)
    {
        while (actor->errand.next)
            errand_advance(actor);
        for (uint32_t i = 0; i < ENDS; i++) {
            actor_begin(actor, &watch_ledger_action);
            complete_requests();
        }
    }
}

/* Once the daemon is idle, all that should go must be gone. */
static void rest(void)
{
    trace("all rest");
    world.is_calm = true;
    long_jobs_finish();
    complete_requests();
    complete_errands();
    EACH(actor, world.actors)
    if (actor->tree.arena != 0)
        actor_disconnect(actor);
    drain();
    objects_check_idle();
    queues_check_idle();
    nodes_check_idle(false);

    request_of_all(&trim_action, WIRE__REQUEST__BODY_TRIM);
    drain();
    nodes_check_idle(true);
    arenas_check_idle();
    EACH(actor, world.actors)
    {
        if (actor->life == 0)
            continue;
        actor_begin(actor, &take_events_action);
        complete_requests();
        watches_check_idle(actor);
    }
    nodes_observe();
    compare();
    check_recovered_counts();
    world.is_calm = false;
}

static void take_step(void)
{
    struct actor *actor = &world.actors[below(ACTORS)];

    long_jobs_advance();
    if (one_in(4)) {
        world.core->now_ns += any_magnitude(9) * NS_PER_MS;
        daemon_work(1 + any_magnitude(6));
    } else if (actor->life == 0) {
        actor_connect(actor);
    } else if (one_in(actor->errand.next ? 30 : 120)) {
        actor_die(actor);
    } else if (one_in(80)) {
        actor_disconnect(actor);
    } else if (world.profile->crash_odds != 0 && one_in(400)) {
        daemon_restart();
    } else if (one_in(400)) {
        rest();
    } else if (world.profile->has_queues && one_in(2)) {
        errands_interleave();
    } else {
        for (int tries = 0; tries < 4 && actor->life != 0 && !actor->pending.action; tries++)
            actor_begin(actor, any_action());
        for (int calls = world.profile->crowded ? 8 : 2; calls > 0 && actor->pending.action;
             calls--)
            actor_serve(actor);
    }
    if (one_in(world.profile->crowded ? 100 : 16))
        compare();
}

static void check_empty(void)
{
    const struct core *core = world.core;
    uint64_t reserved_bytes = core->arenas->reserved_bytes;

    REQUIRE(core->arenas->count + core->lifetimes->session_count + core->lifetimes->names.count ==
                0,
            "arenas, clients or names are left over");
    REQUIRE(memory_file_count() == 2, "%u files are left over", memory_file_count() - 2);
    MAP_FOR_EACH (entry, &core->arenas->users) {
        const struct user *user = entry->pointer;
        const struct quota *used = &user->used;
        REQUIRE((used->bytes | used->arenas | used->connections | used->names | user->watches) == 0,
                "a user is still charged for something");
    }
    daemon_restart();
    REQUIRE(core->arenas->reserved_bytes == reserved_bytes &&
                memory_reserved_bytes() - reserved_bytes <=
                    2 * (uint64_t)memory.backing.system_page_bytes,
            "shared memory is left over");
}

static void wind_up(void)
{
    rest();
    world.is_calm = true;
    request_of_all(&destroy_action, WIRE__REQUEST__BODY_DESTROY_ARENA);
    EACH(actor, world.actors)
    actor_die(actor);
    drain();
    check_empty();
    daemon_stop();
    model_free();
}

uint64_t sim_run(uint64_t seed, const struct sim_options *options)
{
    struct sigaction last_words = {.sa_handler = say_how_to_replay, .sa_flags = SA_RESETHAND};

    sigaction(SIGSEGV, &last_words, NULL);
    sigaction(SIGABRT, &last_words, NULL);
    chance_state = scramble(seed);
    world = (struct world){.seed = seed, .profile = &profiles[seed % PROFILES], .options = options};
    memory_reset();
    memory.holes_fault = true;
    memory.backing.system_page_bytes =
        system_page_sizes[seed / PROFILES % COUNT_OF(system_page_sizes)];

    daemon_start();
    for (; world.step < world.profile->steps; world.step++)
        take_step();
    wind_up();
    return world.digest;
}
