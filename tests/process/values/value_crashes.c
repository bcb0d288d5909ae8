/* The daemon dies in the middle of its work on values. kills.c does the same at random. */
#include "proto/build.h"
#include "tests/support/raw.h"
#include "tests/support/witness.h"

#include <handled/value.h>

#define KEPT 15000U
#define TEXT_BYTES 100

static hd_arena make_value_arena(void)
{
    return must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
}

static const char *text_for(size_t index)
{
    static char text[TEXT_BYTES + 1];
    snprintf(text, sizeof(text), "%*zu", TEXT_BYTES, index);
    return text;
}

/* An array of strings. Equal strings are one value, so arrays of different strides share some. */
static hd_handle make_array(hd_arena arena, size_t count, size_t stride)
{
    hd_builder *builder;
    hd_handle array;

    OK(hd_builder_create(&builder));
    hd_builder_begin_array(builder);
    for (size_t i = 0; i < count; i++)
        hd_builder_string(builder, text_for(i * stride), TEXT_BYTES);
    hd_builder_end(builder);
    OK(hd_builder_commit(builder, client, arena, &array));
    hd_builder_destroy(builder);
    return array;
}

/* Checks every element, and notes where it is. */
static void read_array(hd_arena arena, hd_handle array, size_t stride, const char **places)
{
    hd_guard guard;

    OK(hd_guard_open(client, arena, &guard));
    hd_view view = hd_view_of(&guard, array);
    EXPECT(hd_view_length(view) == KEPT);
    for (size_t i = 0; i < KEPT; i++) {
        places[i] = hd_view_text(hd_view_at(&guard, view, i));
        EXPECT(places[i] && strcmp(places[i], text_for(i * stride)) == 0);
    }
    hd_guard_close(&guard);
}

/* Of every so many elements, to be quick. */
static size_t count_moved(hd_arena arena, hd_handle array, const char **places, size_t step)
{
    size_t moved = 0;
    hd_guard guard;

    OK(hd_guard_open(client, arena, &guard));
    hd_view view = hd_view_of(&guard, array);
    for (size_t i = 0; i < KEPT; i += step)
        moved += hd_view_text(hd_view_at(&guard, view, i)) != places[i];
    hd_guard_close(&guard);
    return moved;
}

/* True if some values had moved, and most had yet to. */
static bool crash_while_compacting(void)
{
    static const char *places[KEPT];
    hd_arena arena = make_value_arena();
    hd_handle dense = make_array(arena, 4 * KEPT, 1);
    hd_handle sparse = make_array(arena, KEPT, 4);
    uint64_t resident = arena_info(client, arena).resident_bytes;

    read_array(arena, sparse, 4, places);
    OK(hd_release(client, dense));
    EVENTUALLY(count_moved(arena, sparse, places, 100) > 0);
    daemon_kill(&test_daemon);
    size_t moved = count_moved(arena, sparse, places, 1);
    read_array(arena, sparse, 4, places);

    daemon_start(&test_daemon);
    daemon_audit(&test_daemon);
    OK(hd_collect(client, arena));
    read_array(arena, sparse, 4, places);
    ck_assert_uint_eq(arena_info(client, arena).objects, 1 + KEPT);
    ck_assert_uint_lt(arena_info(client, arena).resident_bytes, resident / 2);
    OK(hd_arena_destroy(client, arena));
    return moved < KEPT * 9 / 10;
}

TEST_WITH(a_kill_in_the_middle_of_a_move_loses_no_value, TEST_ONCE)
{
    for (int tries = 0, hits = 0; hits < 2; tries++) {
        if (tries == 40)
            test_skip("the machine is too busy to catch the daemon in the middle");
        hits += crash_while_compacting();
    }
}

TEST_WITH(half_a_tree_is_collected_after_a_kill, TEST_ONCE)
{
    hd_arena arena = make_value_arena();
    hd_handle kept = make_array(arena, 10, 1);
    struct raw raw = raw_open();
    uint32_t ops[] = {op_make(CELL_ARRAY, 3), op_make(CELL_INT, 0), op_make(CELL_ARRAY, 0)};
    uint64_t number = 7;
    size_t length = 0;

    raw_call(
        &raw, arena.raw,
        RAW(BUILD, build, .n_ops = COUNT_OF(ops), .ops = ops, .n_numbers = 1, .numbers = &number),
        0);
    ck_assert_uint_gt(arena_info(client, arena).objects, 11);
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    EVENTUALLY(arena_info(client, arena).objects == 11);
    OK(hd_value_length(client, kept, &length));
    ck_assert_uint_eq(length, 10);
    raw_close(&raw);

    raw = raw_open();
    raw_call(&raw, arena.raw,
             RAW(BUILD, build, .sequence = 1, .last = true, .n_ops = 1, .ops = &ops[2]), EAGAIN);
    raw_close(&raw);
}

TEST_WITH(a_pin_taken_while_the_daemon_is_down_is_a_root, TEST_ONCE)
{
    hd_arena arena = make_value_arena();
    hd_handle array = make_array(arena, 10, 1);
    hd_handle element;
    char text[TEXT_BYTES];

    OK(hd_collect(client, arena));
    daemon_kill(&test_daemon);
    HD_SCOPE(scope, client);
    OK(hd_value_at(client, array, 3, &element));
    ck_assert(hd_pin(&scope, element));
    OK(hd_release(client, array));

    daemon_start(&test_daemon);
    OK(hd_collect(client, arena));
    ck_assert_uint_eq(arena_info(client, arena).objects, 1);
    OK(hd_value_read(client, element, 0, text, sizeof(text)));
    ck_assert_mem_eq(text, text_for(3), sizeof(text));
}

TEST_WITH(a_guard_keeps_its_views_across_a_restart, TEST_ONCE)
{
    hd_arena arena = make_value_arena();
    hd_handle array = make_array(arena, 2000, 1);
    hd_guard guard;

    OK(hd_guard_open(client, arena, &guard));
    hd_view view = hd_view_of(&guard, array);
    OK(hd_release(client, array));
    OK(hd_collect(client, arena));
    for (int round = 0; round < 2; round++) {
        daemon_kill(&test_daemon);
        daemon_start(&test_daemon);
        OK(hd_collect(client, arena));
        make_array(arena, 2000, 5000 + round);
    }
    for (size_t i = 0; i < 2000; i++) {
        const char *text = hd_view_text(hd_view_at(&guard, view, i));
        EXPECT(text && strcmp(text, text_for(i)) == 0);
    }
    hd_guard_close(&guard);
}
