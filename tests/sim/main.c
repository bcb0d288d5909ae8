/* sim              the quick, seeded tests
 * sim SEED         replays one run, with a trace
 * sim FIRST COUNT  a long run of seeds */
#include "tests/sim/neighbours.h"
#include "tests/sim/patches.h"
#include "tests/sim/sim.h"

#include <inttypes.h>
#include <stdio.h>

#define QUICK_SEEDS (10U * PROFILES)

static const struct sim_options quietly = {0};

static const char *const sighting_names[SIGHTINGS] = {
    [SAW_REPLY] = "replies",
    [SAW_SLICED_REQUEST] = "slices of long requests",
    [SAW_REFUSAL] = "refusals for lack of room",
    [SAW_CRASH] = "crashes",
    [SAW_CRASH_IN_RECOVERY] = "crashes during recovery",
    [SAW_CRASH_IN_SWEEP] = "crashes during a sweep",
    [SAW_MIGRATED_SWEEP] = "sweeps left in state version 1",
    [SAW_CRASH_IN_MOVE] = "crashes during compaction",
    [SAW_REPEATED_REPLY] = "replies repeated from a receipt",
    [SAW_PIN_OUTLIVE_FREE] = "reads of a freed object under a pin",
    [SAW_GUARD_OUTLIVE_CELL] = "reads of a retired cell under a guard",
    [SAW_CYCLE_COLLECTED] = "cycles collected",
    [SAW_ARENA_RUN_OUT] = "arenas that ended by running empty",
    [SAW_ARENA_RECYCLED] = "arenas in recycled files",
    [SAW_SECOND_SEGMENT] = "handles in a second segment",
    [SAW_RETIRED_SLOT] = "retired slots",
    [SAW_IDS_RUN_OUT] = "refusals for lack of an id",
    [SAW_MESSAGE_SENT] = "messages sent",
    [SAW_MESSAGE_SENT_ON] = "messages sent on",
    [SAW_MESSAGE_REPEATED] = "messages that came again",
    [SAW_MESSAGE_SET_ASIDE] = "sights of a message that is set aside",
    [SAW_MESSAGE_OVERWRITTEN] = "messages overwritten",
    [SAW_SENDER_PASSED] = "senders passed by another",
    [SAW_DEATH_IN_ERRAND] = "deaths within a step of a queue",
    [SAW_CRASH_IN_RESCUE] = "crashes while ends were being closed",
    [SAW_CRASH_IN_QUEUE_SWEEP] = "crashes while a queue was being freed",
    [SAW_CHANGE_IN_AUDIT] = "changes to an arena in the middle of its audit",
    [SAW_SLOT_UNDONE] = "changes undone in a snapshot",
};

START_TEST(the_core_agrees_with_the_model_through_crashes)
{
    for (uint64_t seed = 0; seed < QUICK_SEEDS; seed++)
        sim_run(seed, &quietly);
    for (size_t i = 0; i < SIGHTINGS; i++)
        ck_assert_msg(sightings[i] > 0, "the runs have seen no %s", sighting_names[i]);
}
END_TEST

START_TEST(a_seed_replays_its_run)
{
    uint64_t first = sim_run(5, &quietly);

    ck_assert_uint_ne(sim_run(5 + PROFILES, &quietly), first);
    ck_assert_uint_eq(sim_run(5, &quietly), first);
}
END_TEST

static int run_tests(void)
{
    Suite *suite = suite_create("sim");
    TCase *test_case = tcase_create("sim");

    tcase_set_timeout(test_case, SIM_TIMEOUT_SECONDS);
    tcase_add_test(test_case, the_core_agrees_with_the_model_through_crashes);
    tcase_add_test(test_case, a_seed_replays_its_run);
    suite_add_tcase(suite, test_case);
    suite_add_tcase(suite, neighbour_tests());
    suite_add_tcase(suite, patch_tests());

    SRunner *runner = srunner_create(suite);
    srunner_run_all(runner, CK_ENV);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failed != 0;
}

int main(int argc, char **argv)
{
    uint64_t numbers[] = {0, 1};

    if (argc == 1)
        return run_tests();
    for (int i = 1; i < argc; i++) {
        char *end = argv[i];
        if (argc <= 3)
            numbers[i - 1] = strtoull(argv[i], &end, 10);
        if (end == argv[i] || *end != 0) {
            fprintf(stderr, "usage: %s [SEED | FIRST-SEED COUNT]\n", argv[0]);
            return 2;
        }
    }
    for (uint64_t i = 0; i < numbers[1]; i++)
        sim_run(numbers[0] + i, &(struct sim_options){.trace = argc == 2});
    for (size_t i = 0; i < SIGHTINGS; i++)
        printf("%12" PRIu64 " %s\n", sightings[i], sighting_names[i]);
    return 0;
}
