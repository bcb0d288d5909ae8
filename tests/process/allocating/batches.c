/* Long lists of handles: their short form on the wire, and the daemon's loops over neighbours. */
#include "proto/steps.h"
#include "tests/support/harness.h"
#include "tests/support/raw.h"

#define COUNT 70000U /* more than one segment */

static hd_handle handles[COUNT];

static void expect_round_trip(uint64_t step, size_t jump_every, bool is_shortened)
{
    static struct steps room;
    static uint64_t back[BATCH_MAX_HANDLES];

    for (size_t i = 0; i < BATCH_MAX_HANDLES; i++)
        handles[i] = i % jump_every == 0 ? i * 0x9e3779b97f4a7c15U : handles[i - 1] + step;
    struct handle_list list =
        steps_shorten((struct handle_list){BATCH_MAX_HANDLES, handles, {0}}, &room);
    ck_assert((list.steps.len > 0) == is_shortened);
    ck_assert(steps_count(list) == BATCH_MAX_HANDLES && steps_expand(list, back));
    ck_assert_mem_eq(back, handles, sizeof(back));
}

TEST_WITH(the_short_form_gives_back_the_same_handles, TEST_NO_DAEMON | TEST_ONCE)
{
    const int64_t fitting[] = {-128, -1, 1, 127};

    for (size_t i = 0; i < COUNT_OF(fitting); i++) {
        expect_round_trip((uint64_t)fitting[i], 100, true);
        expect_round_trip((uint64_t)fitting[i] << 32, 100, true);
        expect_round_trip(((uint64_t)fitting[i] << 32) - (uint64_t)fitting[i] / 2 % 2, 4096, true);
    }
    expect_round_trip(128, 100, false);
    expect_round_trip((uint64_t)128 << 32, 100, false);
    expect_round_trip(0, 100, false);
    expect_round_trip(1, 2, false);
}

TEST_WITH(steps_that_do_not_match_their_handles_free_nothing, TEST_ONCE)
{
    static uint8_t too_many[(BATCH_MAX_HANDLES + 1) * STEP_BYTES];
    uint8_t steps[] = {0, 0, 1, 0, 0, 0};
    struct raw raw = raw_open();

    OK(hd_alloc_many(client, must_create(client, NULL), 8, 3, handles));
    for (size_t length = 1; length <= sizeof(steps); length += length == 1 ? 2 : 3)
        raw_call(&raw, 0,
                 RAW(FREE, free, .n_handles = 1, .handles = handles, .has_steps = true,
                     .steps = {length, steps}),
                 EINVAL);
    raw_call(&raw, 0, RAW(FREE, free, .has_steps = true, .steps = {sizeof(too_many), too_many}),
             ERANGE);
    ck_assert(hd_deref(client, handles[0]));

    raw_call(
        &raw, 0,
        RAW(FREE, free, .n_handles = 1, .handles = handles, .has_steps = true, .steps = {4, steps}),
        0);
    ck_assert(!hd_deref(client, handles[0]) && !hd_deref(client, handles[1]) &&
              hd_deref(client, handles[2]));
    raw_close(&raw);
}

static bool is_spared(size_t index)
{
    return index % 211 == 0;
}

/* Among the plain ones are cloned, named, owned and large objects, repeats and wild handles. */
TEST(a_batch_frees_each_kind_of_object_and_no_neighbour)
{
    hd_arena arena = must_create(client, NULL);
    size_t left = 0;
    hd_handle other;

    for (size_t i = 0; i < COUNT; i++)
        handles[i] = must_alloc(client, arena,
                                i % 5003 == 0   ? 20000
                                : i < COUNT / 2 ? 48
                                                : i % 100);
    for (size_t i = 1; i < COUNT - 2; i += 997, left++) {
        OK(hd_clone(client, handles[i], &other));
        OK(hd_adopt(client, handles[i + 1]));
    }
    OK(hd_name_bind(client, "named", handles[50]));

    for (size_t step = 0; step < COUNT; step++) {
        size_t i = step < COUNT / 2 ? step : COUNT + COUNT / 2 - 1 - step;
        left += is_spared(i);
        OK(hd_free_later(client, is_spared(i) ? handles[i] + ((uint64_t)1 << 32) : handles[i]));
        if (i % 301 == 1 && !is_spared(i))
            OK(hd_free_later(client, handles[i]));
    }
    OK(hd_flush(client));
    OK(hd_arena_trim(client, arena));

    for (size_t i = 0; i < COUNT; i++)
        EXPECT((hd_deref(client, handles[i]) != NULL) == is_spared(i));
    FAILS(hd_name_lookup(client, "named", &other), ENOENT);
    ck_assert_uint_eq(arena_info(client, arena).objects, left);
    ck_assert_uint_eq(arena_info(client, arena).held_objects, 0);
}

TEST_WITH(a_thread_that_only_frees_gives_its_stock_back, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);

    for (size_t i = 0; i < COUNT; i++)
        handles[i] = must_alloc(client, arena, 64);
    ck_assert_uint_gt(arena_info(client, arena).stock_objects, 0);
    for (size_t i = 0; i < COUNT; i++)
        OK(hd_free_later(client, handles[i]));
    ck_assert_uint_eq(arena_info(client, arena).stock_objects, 0);
}
