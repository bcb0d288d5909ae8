/* What one user cannot do to the others, shown on the core alone, where steps can be counted. */
#include "tests/sim/neighbours.h"

#include "daemon/bytes/allocate.h"
#include "daemon/bytes/frees.h"
#include "daemon/bytes/objects.h"
#include "daemon/instance/instance.h"
#include "daemon/instance/layers.h"
#include "daemon/lifetimes/create.h"
#include "daemon/lifetimes/events.h"
#include "daemon/values/build.h"
#include "daemon/values/collect.h"
#include "daemon/values/graph.h"
#include "proto/build.h"
#include "shm/cell.h"
#include "tests/sim/memory.h"

#include <errno.h>

static struct core core;

static void open_core(void)
{
    const struct core_config config = {.max_bytes = GIB, .user_quota = {GIB, 64, 4096, 64}};
    ck_assert_int_eq(core_open(&core, &memory.backing, &config), 0);
}

static void close_core(void)
{
    core_close(&core);
}

static struct session *connect_as(uint32_t uid)
{
    struct session *session;
    ck_assert_int_eq(session_open(&core, &(struct credentials){.uid = uid}, false, &session), 0);
    return session;
}

static struct arena *create(struct session *session, uint32_t flags)
{
    const struct arena_spec spec = {.max_bytes = MIB, .flags = flags, .mode = 0600};

    request_begin(&core, session, session->request.id + 1);
    ck_assert_int_eq(arena_create(&core, session, &spec), 0);
    return arena_at(&core, session->request.results.items[0]);
}

static void run_until_idle(void)
{
    while (core_due_ns(&core) != NEVER) {
        core.now_ns = max_u64(core.now_ns, core_due_ns(&core));
        core_step(&core);
    }
}

START_TEST(a_users_watches_are_bounded_across_connections)
{
    struct text name = text_of("watched");
    struct session *session = NULL;
    int r = 0;

    for (uint32_t i = 0; i < USER_MAX_WATCHES; i++) {
        session = i % SESSION_MAX_WATCHES == 0 ? connect_as(1) : session;
        r |= watch_name(&core, session, 1 + i, name, NULL, false);
    }
    ck_assert_int_eq(r, 0);
    ck_assert_int_eq(watch_name(&core, connect_as(1), 1, name, NULL, false), -EDQUOT);
    ck_assert_int_eq(watch_name(&core, connect_as(2), 1, name, NULL, false), 0);
    session_end(&core, session);
    ck_assert_int_eq(watch_name(&core, connect_as(1), 1, name, NULL, false), 0);
}
END_TEST

START_TEST(clients_that_keep_leaving_do_not_hold_up_a_request_that_is_short_of_room)
{
    struct session *session = connect_as(1);
    struct arena *arena = create(session, 0);
    struct cleanup cleanup = {0};
    int steps = 0;

    for (; steps < 100; steps++) {
        session_end(&core, connect_as(2));
        if (core_make_room(&core, &cleanup, arena) != CORE_AGAIN)
            break;
        core_step(&core);
    }
    ck_assert_int_lt(steps, 100);
}
END_TEST

START_TEST(a_scan_for_one_arena_starts_no_collection_in_another)
{
    struct arena *quiet = create(connect_as(1), ARENA_VALUES);
    struct arena *busy = create(connect_as(2), 0);

    values_roots_changed(&core, quiet);
    run_until_idle();
    ck_assert_uint_eq(values_of(quiet)->rounds_finished, 1);
    reclaim_later(&core, busy);
    run_until_idle();
    ck_assert_uint_eq(values_of(quiet)->rounds_finished, 1);
}
END_TEST

START_TEST(ids_whose_file_names_another_user_has_taken_are_passed_over)
{
    const struct credentials credentials = {.uid = 1};
    struct session *session;

    memory.taken_numbers = CREATE_MAX_ATTEMPTS + 2;
    ck_assert_int_eq(session_open(&core, &credentials, false, &session), -EEXIST);
    ck_assert_ptr_nonnull(strstr(core.error, "another user's file is in the way"));
    ck_assert_uint_eq((session = connect_as(1))->id, memory.taken_numbers + 1);
    memory.taken_numbers = 2;
    ck_assert_uint_eq(create(session, 0)->id, 3);
    memory.taken_numbers = 0;
}
END_TEST

static struct holds *late_holds;
static uint64_t late_pin;

static void drain_store_buffer(void)
{
    late_holds->slots[HOLD_PINS][0][0] = late_pin;
}

START_TEST(a_pin_that_only_the_fence_makes_visible_is_honoured)
{
    struct session *session = connect_as(1);
    struct arena *arena = create(session, 0);

    request_begin(&core, session, session->request.id + 1);
    ck_assert_int_eq(
        objects_allocate(&core, session, arena, &(struct object_spec){.size = 8, .count = 1}), 0);
    late_pin = session->request.results.items[0];
    late_holds = (struct holds *)(void *)memory_find(FILE_HOLDS, session->id)->base;
    late_holds->header.blocks[HOLD_PINS] = 1;

    memory.on_fence = drain_store_buffer;
    ck_assert_int_eq(objects_free(&core, session, &late_pin, 1), 0);
    for (uint64_t ticket = reclaim_now(&core); !reclaim_has_finished(&core, ticket);)
        core_step(&core);
    memory.on_fence = NULL;
    ck_assert_uint_eq(arena->contents.tally.held_objects, 1);
}
END_TEST

static uint64_t allocate(struct session *session, struct arena *arena, struct object_spec spec)
{
    int r;

    request_begin(&core, session, session->request.id + 1);
    while ((r = objects_allocate(&core, session, arena, &spec)) == CORE_AGAIN)
        core_step(&core);
    ck_assert_int_eq(r, 0);
    return session->request.results.items[0];
}

START_TEST(a_client_that_has_little_in_a_large_arena_ends_at_once)
{
    struct session *session = connect_as(1);
    struct arena *arena = create(session, 0);
    struct session *visitor = connect_as(1);
    uint32_t id = visitor->id;
    uint64_t reference = arena->reference;

    for (int i = 0; i < 12; i++)
        allocate(session, arena, (struct object_spec){.size = 8, .count = BATCH_MAX_HANDLES});
    uint64_t owned =
        allocate(visitor, arena, (struct object_spec){.size = 8, .count = 1, .owned = true});
    request_begin(&core, visitor, visitor->request.id + 1);
    ck_assert_int_eq(object_clone(&core, visitor, arena, owned), 0);
    request_begin(&core, visitor, visitor->request.id + 1);
    ck_assert_int_eq(foreign_create(&core, visitor, arena, 1), 0);
    if (_i == 1) {
        core_close(&core);
        memset(&core, 0, sizeof(core));
        open_core();
    }

    session_end(&core, session_at(&core, id));
    core_step(&core);
    ck_assert_ptr_null(session_at(&core, id));
    ck_assert_uint_eq(arena_at(&core, reference)->contents.tally.objects, 12UL * BATCH_MAX_HANDLES);
}
END_TEST

#define LOADERS 16U
#define TREE_LEAVES 500U

/* The clock stands still, so only allocation can start a round. In the second run, each loader has
 * an arena of its own. */
START_TEST(the_collector_keeps_up_with_many_loaders)
{
    static uint32_t ops[1 + TREE_LEAVES];
    const struct build_slice tree = {.last = true, .ops = ops, .op_count = COUNT_OF(ops)};
    struct session *loaders[LOADERS];
    struct arena *arenas[LOADERS];
    uint64_t peak = 0;

    for (size_t i = 0; i < COUNT_OF(ops); i++)
        ops[i] = op_make(CELL_ARRAY, i == 0 ? TREE_LEAVES : 0);
    for (size_t i = 0; i < LOADERS; i++) {
        loaders[i] = connect_as(1);
        arenas[i] = i == 0 || _i == 1 ? create(loaders[i], ARENA_VALUES) : arenas[0];
    }
    for (int turn = 0; turn < 1000; turn++) {
        uint64_t values = 0;
        for (size_t i = 0; i < LOADERS; i++)
            if (values_build(&core, loaders[i], arenas[i], &tree) < 0)
                ck_abort_msg("%s", core.error);
        core_step(&core);
        LIST_FOR_EACH (struct arena, arena, &core.arenas->all, link)
            values += arena->contents.tally.objects + arena->contents.tally.held_objects;
        peak = max_u64(peak, values);
    }
    ck_assert_uint_le(peak, 4UL * LOADERS * TREE_LEAVES);
}
END_TEST

/* Each array takes three of the layout's pages. The run's number picks 4, 16 or 64 KiB. */
START_TEST(a_system_page_goes_back_with_the_last_value_in_it)
{
    static uint32_t ops[2500];
    const struct build_slice tree = {.last = true, .ops = ops, .op_count = COUNT_OF(ops)};
    uint64_t arrays[20];

    core_close(&core);
    memset(&core, 0, sizeof(core));
    memory_reset();
    memory.backing.system_page_bytes = PAGE_BYTES << 2 * _i;
    open_core();
    struct session *session = connect_as(1);
    struct arena *arena = create(session, ARENA_VALUES);
    uint64_t empty = memory_reserved_bytes();

    for (size_t i = 0; i < COUNT_OF(ops); i++)
        ops[i] = i == 0 ? op_make(CELL_ARRAY, COUNT_OF(ops) - 1) : op_make(CELL_NULL, 0);
    for (size_t i = 0; i < COUNT_OF(arrays); i++) {
        request_begin(&core, session, session->request.id + 1);
        while (values_build(&core, session, arena, &tree) == CORE_AGAIN)
            continue;
        arrays[i] = session->record->fresh_value;
        value_anchor(&core, arena, arrays[i]);
    }
    values_drop_fresh(&core, session);
    ck_assert_uint_ge(memory_reserved_bytes(), empty + COUNT_OF(arrays) * 3 * PAGE_BYTES);
    for (size_t i = 0; i < COUNT_OF(arrays); i++) {
        value_unanchor(&core, arena, arrays[i * 7 % COUNT_OF(arrays)]);
        run_until_idle();
        ck_assert_uint_eq(memory_reserved_bytes(), core.arenas->reserved_bytes);
    }
    ck_assert_uint_eq(memory_reserved_bytes(), empty);
}
END_TEST

TCase *neighbour_tests(void)
{
    TCase *tests = tcase_create("neighbours");

    tcase_set_timeout(tests, SIM_TIMEOUT_SECONDS);
    tcase_add_checked_fixture(tests, open_core, close_core);
    tcase_add_test(tests, a_users_watches_are_bounded_across_connections);
    tcase_add_test(tests, clients_that_keep_leaving_do_not_hold_up_a_request_that_is_short_of_room);
    tcase_add_test(tests, a_scan_for_one_arena_starts_no_collection_in_another);
    tcase_add_test(tests, ids_whose_file_names_another_user_has_taken_are_passed_over);
    tcase_add_test(tests, a_pin_that_only_the_fence_makes_visible_is_honoured);
    tcase_add_loop_test(tests, a_client_that_has_little_in_a_large_arena_ends_at_once, 0, 2);
    tcase_add_loop_test(tests, the_collector_keeps_up_with_many_loaders, 0, 2);
    tcase_add_loop_test(tests, a_system_page_goes_back_with_the_last_value_in_it, 0, 3);
    return tests;
}
