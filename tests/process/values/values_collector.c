/* Cycles, depth, compaction, and the guards that let readers ignore all three. */
#include "tests/support/values.h"

#define RECORD_BYTES 200

static uintptr_t address_of(hd_handle text)
{
    hd_guard guard;
    hd_view view;

    OK(hd_guard_open_at(client, text, &guard, &view));
    hd_guard_close(&guard);
    return (uintptr_t)hd_view_text(view);
}

TEST_WITH(a_chain_a_million_deep_is_printed_compared_marked_and_freed, TEST_ONCE)
{
    enum {
        DEPTH = 1000000
    };
    hd_arena arena = make_value_arena(0);
    hd_handle chain = make_chain(arena, DEPTH, 7);
    hd_handle cycle = make_cycle(arena);
    bool is_equal;

    const char *text = displayed(chain);
    EXPECT(strspn(text, "[") == DEPTH && text[DEPTH] == '7' && strlen(text) == 2 * DEPTH + 1);
    OK(hd_value_equal(client, chain, cycle, &is_equal)); /* they differ at the very bottom */
    ck_assert(!is_equal);

    OK(hd_release(client, cycle));
    OK(hd_collect(client, arena));
    ck_assert_uint_eq(count_values(arena), DEPTH + 1);
    OK(hd_release(client, chain));
    EVENTUALLY(count_values(arena) == 0);
}

TEST(collecting_frees_the_cycles_that_nothing_reaches)
{
    hd_arena arena = make_value_arena(0);
    hd_handle kept = make_cycle(arena);
    hd_handle head = make_object(arena);
    hd_handle tail = make_pair(arena, head, kept);

    OK(hd_value_set(client, head, TEXT("tail"), tail));
    OK(hd_release(client, kept));
    OK(hd_release(client, head));
    OK(hd_collect(client, arena));
    ck_assert_str_eq(displayed(tail), "[{\"tail\": <cycle>}, [<cycle>]]");

    OK(hd_retain(client, kept, NULL));
    OK(hd_release(client, tail));
    OK(hd_collect(client, arena));
    ck_assert(is_alive(kept) && count_values(arena) == 1);
}

static void drop_heavy_cycle(hd_arena arena, int number)
{
    static char ballast[16000];
    hd_handle cycle = make_cycle(arena);
    hd_handle bytes;

    memcpy(ballast, &number, sizeof(number));
    OK(hd_value_new_bytes(client, arena, ballast, sizeof(ballast), &bytes));
    OK(hd_value_append(client, cycle, bytes));
    OK(hd_release(client, bytes));
    OK(hd_release(client, cycle));
}

TEST(the_collector_runs_by_itself_once_cycles_pile_up)
{
    enum {
        CYCLES = 300
    };
    hd_arena arena = make_value_arena(0);

    for (int i = 0; i < CYCLES; i++)
        drop_heavy_cycle(arena, i);
    EVENTUALLY(count_values(arena) < CYCLES / 2);
}

TEST_WITH(the_test_mode_collects_and_moves_at_every_allocation, TEST_ONCE)
{
    hd_arena arena = make_value_arena(HD_ARENA_COLLECT_ALWAYS);
    hd_handle text = make_string(arena, "moves");
    hd_handle cycle = make_cycle(arena);
    hd_guard guard;

    OK(hd_release(client, cycle));
    OK(hd_guard_open(client, arena, &guard)); /* so that no address is used twice */
    uintptr_t before = address_of(text);
    make_int(arena, 1);
    ck_assert(!is_alive(cycle));
    ck_assert_uint_ne(address_of(text), before);
    ck_assert_str_eq(displayed(text), "\"moves\"");
    hd_guard_close(&guard);
}

static size_t spell_record(size_t number, char text[RECORD_BYTES + 1])
{
    return (size_t)snprintf(text, RECORD_BYTES + 1, "%0*zu", RECORD_BYTES, number);
}

static hd_handle make_records(hd_arena arena, size_t count, size_t stride)
{
    hd_builder *builder = make_builder();
    char text[RECORD_BYTES + 1];

    hd_builder_begin_array(builder);
    for (size_t i = 0; i < count; i += stride)
        hd_builder_string(builder, text, spell_record(i, text));
    hd_builder_end(builder);
    return make_tree(builder, arena);
}

/* Every tenth record is also kept, so each page is nine tenths waste once `all` goes. */
enum {
    RECORDS = 40000,
    STRIDE = 10
};

struct records {
    hd_arena arena;
    hd_handle all, kept;
};

static struct records make_interleaved_records(void)
{
    struct records records = {.arena = make_value_arena(0)};

    records.all = make_records(records.arena, RECORDS, 1);
    records.kept = make_records(records.arena, RECORDS, STRIDE);
    return records;
}

/* It dawdles between taking its pointers and using them, so that values move in between. */
static void check_kept(hd_handle kept)
{
    const char *texts[RECORDS / STRIDE];
    char expected[RECORD_BYTES + 1];
    hd_guard guard;
    hd_view array;

    OK(hd_guard_open_at(client, kept, &guard, &array));
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        texts[i] = hd_view_text(hd_view_at(&guard, array, i));
    usleep(50000);
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        spell_record(i * STRIDE, expected);
        EXPECT(texts[i] && strcmp(texts[i], expected) == 0);
    }
    hd_guard_close(&guard);
}

static void check_kept_until_told(struct child *parent, void *context)
{
    const struct records *records = context;

    check_kept(records->kept);
    child_send(parent, 0);
    while (!child_has_spoken(parent))
        check_kept(records->kept);
    check_kept(records->kept);
}

TEST(waste_is_compacted_and_given_back_while_readers_see_right_data)
{
    struct records records = make_interleaved_records();
    hd_handle sample = element_of(records.kept, 1000);
    uintptr_t address = address_of(sample);
    struct child readers[2];

    for (size_t i = 0; i < COUNT_OF(readers); i++) {
        readers[i] = child_start(check_kept_until_told, &records);
        child_receive(&readers[i]);
    }
    uint64_t before = daemon_shm_usage(&test_daemon).bytes;
    OK(hd_release(client, records.all));
    EVENTUALLY(daemon_shm_usage(&test_daemon).bytes < before - RECORDS * RECORD_BYTES * 3 / 4);
    for (size_t i = 0; i < COUNT_OF(readers); i++) {
        child_send(&readers[i], 0);
        child_join(&readers[i]);
    }
    ck_assert_uint_eq(element_of(records.kept, 1000), sample);
    ck_assert_uint_ne(address_of(sample), address);
}

TEST_WITH(killing_the_daemon_while_it_frees_and_moves_loses_nothing, TEST_ONCE)
{
    struct records records = make_interleaved_records();

    OK(hd_release(client, records.all));
    for (int round = 0; round < 6; round++) {
        status_info(client);
        usleep(round * 500);
        daemon_kill(&test_daemon);
        check_kept(records.kept);
        daemon_start(&test_daemon);
    }
    OK(hd_collect(client, records.arena));
    check_kept(records.kept);
    ck_assert_uint_eq(count_values(records.arena), RECORDS / STRIDE + 1);
    ck_assert_uint_lt(arena_info(client, records.arena).resident_bytes, RECORDS * RECORD_BYTES / 4);
}

static void expect_records(const hd_guard *guard, hd_view array, size_t count)
{
    ck_assert_uint_eq(hd_view_length(array), count);
    for (size_t i = 0; i < count; i++) {
        const char *text = hd_view_text(hd_view_at(guard, array, i));
        EXPECT(text && strlen(text) == RECORD_BYTES && strtoul(text, NULL, 10) == i);
    }
}

TEST(a_guard_keeps_a_collected_tree_readable_across_a_restart)
{
    enum {
        COUNT = 2000
    };
    hd_arena arena = make_value_arena(0);
    hd_handle tree = make_records(arena, COUNT, 1);
    hd_guard guard;
    hd_view view;

    OK(hd_guard_open_at(client, tree, &guard, &view));
    OK(hd_release(client, tree));
    OK(hd_collect(client, arena));
    ck_assert(!is_alive(tree));
    ck_assert_uint_eq(hd_view_to_handle(&guard, view), tree);
    make_chain(arena, COUNT, 0);
    expect_records(&guard, view, COUNT);

    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    OK(hd_collect(client, arena));
    make_chain(arena, COUNT, 0);
    expect_records(&guard, view, COUNT);
    ck_assert_uint_eq(arena_info(client, arena).held_objects, COUNT + 1);
    hd_guard_close(&guard);
    EVENTUALLY(arena_info(client, arena).held_objects == 0);
}

TEST_WITH(a_guard_keeps_a_destroyed_arena_readable, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle tree = make_records(arena, 100, 1);
    hd_guard guard;
    hd_guard late;
    hd_view view;

    OK(hd_guard_open_at(client, tree, &guard, &view));
    OK(hd_release(client, tree));
    OK(hd_arena_destroy(client, arena));
    FAILS(hd_guard_open(client, arena, &late), ESTALE);
    hd_guard_close(&late);

    hd_arena next = make_value_arena(0);
    make_chain(next, 100, 0);
    OK(hd_collect(client, next));
    expect_records(&guard, view, 100);
    hd_guard_close(&guard);
    EVENTUALLY(status_info(client).arenas == 1);
}

TEST_WITH(a_view_keeps_its_length_and_a_guard_serves_one_arena_while_open, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle array = make_records(arena, 3, 1);
    hd_handle stranger = make_array(make_value_arena(0));
    hd_guard guard;
    hd_view view;

    OK(hd_guard_open_at(client, array, &guard, &view));
    OK(hd_value_remove_at(client, array, 0));
    OK(hd_collect(client, arena));
    expect_records(&guard, view, 3);
    ck_assert_uint_eq(hd_view_length(hd_view_of(&guard, array)), 2);

    ck_assert_int_eq(hd_view_type(hd_view_of(&guard, stranger)), HD_TYPE_INVALID);
    ERROR_SAYS("not of the guard's arena");
    hd_guard_close(&guard);
    hd_guard_close(&guard);
    ck_assert_int_eq(hd_view_type(hd_view_of(&guard, array)), HD_TYPE_INVALID);
    ERROR_SAYS("not open");
}

TEST_WITH(garbage_does_not_make_an_arena_full, TEST_ONCE)
{
    hd_arena arena = must_create(
        client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES, .max_objects = 20});

    for (int i = 0; i < 50; i++)
        OK(hd_release(client, make_chain(arena, 10, i)));
    for (int i = 0; i < 50; i++)
        OK(hd_release(client, make_cycle(arena)));
}
