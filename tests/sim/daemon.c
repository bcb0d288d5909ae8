/* The core as a process that can be killed: a crash is a jump out of it, from beside a store,
 * after which its private memory is gone. */
#include "daemon/instance/audit.h"
#include "daemon/instance/instance.h"
#include "daemon/queues/queues.h"
#include "daemon/values/values.h"
#include "tests/sim/private_heap.h"
#include "tests/sim/version_1.h"
#include "tests/sim/world.h"

#include <setjmp.h>

#define INTERLEAVE_ODDS 64U
#define QUEUES_INTERLEAVE_ODDS 8U
#define VERSION_1_ODDS 3U

static struct core core;
static jmp_buf crash;
static uint32_t stores_left; /* 0: this call does not crash */
static bool is_recovering;

static void note_crash(void)
{
    sightings[SAW_CRASH]++;
    sightings[SAW_CRASH_IN_RECOVERY] += is_recovering;
    if (is_recovering)
        return;
    sightings[SAW_CRASH_IN_RESCUE] += !list_is_empty(&core.queues->rescues);
    sightings[SAW_CRASH_IN_QUEUE_SWEEP] += !list_is_empty(&core.queues->sweeps);
    LIST_FOR_EACH (struct values, values, &core.values->collecting_arenas, collecting_link) {
        sightings[SAW_CRASH_IN_SWEEP] += values->phase == ROUND_SWEEPING;
        sightings[SAW_CRASH_IN_MOVE] += values->phase == ROUND_COMPACTING;
    }
}

void simulation_crash_point(void)
{
    uint32_t odds =
        world.directory && world.profile->has_queues ? QUEUES_INTERLEAVE_ODDS : INTERLEAVE_ODDS;

    if (memory.on_store)
        memory.on_store();
    if (stores_left != 0 && --stores_left == 0) {
        note_crash();
        longjmp(crash, 1);
    }
    if (world.directory && !world.is_calm && one_in(odds)) {
        private_heap_is_current = false;
        holds_interleave();
        errands_interleave();
        private_heap_is_current = true;
    }
}

static void forget_process(void)
{
    long_jobs_forget();
    private_heap_reset();
    memory_close_all();
    EACH(actor, world.actors)
    {
        actor->session = NULL;
        actor_forget_socket(actor);
    }
}

/* The odds are per call, not per store, so that short operations get their share of crashes. */
static bool survives(void (*function)(void *argument), void *argument, uint32_t crash_odds)
{
    stores_left = !world.is_calm && one_in(crash_odds) ? 1 + any_magnitude(one_in(4) ? 13 : 5) : 0;
    memory.failure_odds = world.is_calm ? 0 : world.profile->failure_odds;
    private_heap_is_current = true;
    if (setjmp(crash) == 0) {
        function(argument);
        private_heap_is_current = false;
        return true;
    }
    private_heap_is_current = false;
    trace("the daemon crashes");
    world.has_crashed = true;
    forget_process();
    return false;
}

static void open_core(void *result)
{
    const struct profile *profile = world.profile;
    uint64_t now_ns = core.now_ns;
    struct core_config config = {
        .max_bytes = profile->tight_limits ? 5 * MIB : 64 * GIB,
        .user_quota = {64 * GIB, 64, 64, 64},
        .membarrier = true,
        .first_generation = profile->first_generation,
        .usable_ids = profile->usable_ids,
    };

    if (profile->tight_limits)
        config.user_quota = (struct quota){2 * MIB, 2, 64, 3};
    memset(&core, 0, sizeof(core));
    core.now_ns = now_ns;
    *(int *)result = core_open(&core, &memory.backing, &config);
}

static void close_core(void *unused)
{
    (void)unused;
    core_close(&core);
}

void daemon_stop(void)
{
    long_jobs_finish();
    survives(close_core, NULL, 0);
    REQUIRE(private_heap_blocks() == 0, "%zu blocks of private memory leak", private_heap_blocks());
    EACH(file, memory.files)
    REQUIRE(file->opens == 0, "a file stays open");
    forget_process();
}

void daemon_start(void)
{
    if (!world.core)
        core.now_ns = 0;
    world.core = &core;
    private_heap_reset();
    is_recovering = true;
    for (int r = -1; r < 0;) {
        uint64_t failures = memory.failures;
        if (!survives(open_core, &r, world.profile->crash_odds != 0 ? 2 : 0) || r == 0)
            continue;
        REQUIRE(memory.failures > failures && r != -EUCLEAN, "recovery fails: %s", core.error);
        daemon_stop();
    }
    is_recovering = false;
    world.directory = core.directory;
    daemon_audit();
}

bool daemon_call(void (*function)(void *argument), void *argument)
{
    if (survives(function, argument, world.profile->crash_odds))
        return true;
    holds_interleave();
    errands_interleave();
    if (one_in(VERSION_1_ODDS))
        store_as_version_1();
    daemon_start();
    return false;
}

static void report(void *context, const char *problem)
{
    (void)context;
    sim_fail("the audit finds: %s", problem);
}

static void check_ends_of_files(const struct arena *arena)
{
    const struct backing *backing = &memory.backing;
    uint64_t top = (uint64_t)arena->table->top_pages * PAGE_BYTES;

    /* The table can be one step of growth ahead of its count. */
    REQUIRE(memory_find(FILE_DATA, arena->id)->bytes <= whole_system_pages(backing, top) &&
                memory_find(FILE_TABLE, arena->id)->bytes <=
                    whole_system_pages(backing, table_metas_offset(arena->slot_count + 4096)),
            "a value arena's file goes on past its use");
}

/* After a crash, a few pages may be reserved that no count in shared memory covers yet. */
void daemon_audit(void)
{
    uint64_t reserved = memory_reserved_bytes();

    core_audit(&core, report, NULL);
    LIST_FOR_EACH (struct arena, arena, &core.arenas->all, link)
        if (arena_holds_values(arena) && !arena->destroyed)
            check_ends_of_files(arena);
    REQUIRE(world.has_crashed || reserved == core.arenas->reserved_bytes,
            "%" PRIu64 " bytes are reserved, but the daemon counts %" PRIu64, reserved,
            core.arenas->reserved_bytes);
}
