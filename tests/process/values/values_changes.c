/* Changing containers, closing cycles, and what readers see meanwhile. */
#include "tests/support/values.h"

#include <sys/mman.h>

static void edit_containers(hd_arena arena)
{
    hd_handle array = make_array(arena);
    hd_handle object = make_object(arena);

    for (int i = 0; i < 6; i++)
        OK(hd_value_append(client, array, make_int(arena, i)));
    OK(hd_value_set_at(client, array, 1, object));
    OK(hd_value_remove_at(client, array, 5));
    OK(hd_value_remove_at(client, array, 0));
    FAILS(hd_value_set_at(client, array, 4, object), ERANGE);
    FAILS(hd_value_remove_at(client, array, SIZE_MAX), ERANGE);

    OK(hd_value_set(client, object, TEXT("z"), make_int(arena, 1)));
    OK(hd_value_set(client, object, TEXT(""), make_int(arena, 2)));
    OK(hd_value_set(client, object, TEXT("a"), make_int(arena, 3)));
    OK(hd_value_set(client, object, TEXT("a"), make_int(arena, 4)));
    OK(hd_value_remove(client, object, TEXT("z")));
    FAILS(hd_value_remove(client, object, TEXT("z")), ENOENT);
    OK(hd_value_set(client, object, TEXT("z"), make_int(arena, 5)));
    FAILS(hd_value_set(client, object, TEXT("\xff"), array), EINVAL);
    ck_assert_str_eq(displayed(array), "[{\"\": 2, \"a\": 4, \"z\": 5}, 2, 3, 4]");
}

TEST(set_append_and_remove_keep_the_order)
{
    edit_containers(make_value_arena(0));
}

TEST_WITH(changes_work_when_every_one_collects_and_moves_all, TEST_ONCE)
{
    edit_containers(make_value_arena(HD_ARENA_COLLECT_ALWAYS));
}

TEST_WITH(members_are_found_while_an_object_grows_and_shrinks, TEST_ONCE)
{
    enum {
        COUNT = 100
    };
    hd_arena arena = make_value_arena(0);
    hd_handle object = make_object(arena);
    hd_handle found;

    for (int step = 0; step < 2 * COUNT; step++) {
        char key = (char)(step % COUNT);
        OK(step < COUNT ? hd_value_set(client, object, &key, 1, make_int(arena, key))
                        : hd_value_remove(client, object, &key, 1));
        for (int i = 0; i < COUNT; i++) {
            bool is_present = i <= step && i > step - COUNT;
            key = (char)i;
            FAILS(hd_value_get(client, object, &key, 1, &found), (is_present ? 0 : ENOENT));
            EXPECT(!is_present || int_of(found) == i);
        }
    }
}

TEST_WITH(a_child_must_be_a_live_value_of_the_same_arena, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle array = make_array(arena);
    hd_handle stranger = make_int(make_value_arena(0), 1);
    hd_handle dead = make_int(arena, 1);
    hd_builder *builder = make_builder();
    hd_handle root;

    FAILS(hd_value_append(client, array, stranger), EINVAL);
    ERROR_SAYS("another arena");
    FAILS(hd_value_append(client, array, must_alloc(client, must_create(client, NULL), 1)), EINVAL);
    FAILS(hd_value_append(client, array, HD_NULL), EINVAL);
    OK(hd_release(client, dead));
    OK(hd_collect(client, arena));
    FAILS(hd_value_append(client, array, dead), ESTALE);

    hd_builder_begin_array(builder);
    hd_builder_int(builder, 2);
    hd_builder_value(builder, stranger);
    hd_builder_end(builder);
    FAILS(hd_builder_commit(builder, client, arena, &root), EINVAL);
    hd_builder_destroy(builder);
    EVENTUALLY(count_values(arena) == 1);
    ck_assert_uint_eq(length_of(array), 0);
}

TEST(a_placeholder_is_filled_once_and_closes_a_cycle)
{
    hd_arena arena = make_value_arena(0);
    hd_handle placeholder;

    OK(hd_value_new_placeholder(client, arena, &placeholder));
    hd_handle source = make_pair(arena, make_int(arena, 1), placeholder);
    ck_assert_str_eq(displayed(source), "[1, <invalid>]");
    FAILS(hd_value_fill(client, placeholder, placeholder), EINVAL);

    OK(hd_value_fill(client, placeholder, source));
    FAILS(hd_value_fill(client, placeholder, source), EINVAL);
    ERROR_SAYS("an unfilled placeholder");
    OK(hd_release(client, source));
    OK(hd_collect(client, arena));
    ck_assert_uint_eq(element_of(placeholder, 1), placeholder);
    OK(hd_value_append(client, placeholder, make_int(arena, 2)));
    ck_assert_str_eq(displayed(placeholder), "[1, <cycle>, 2]");
}

TEST_WITH(a_placeholder_takes_any_type_up_to_a_length, TEST_ONCE)
{
    static const char too_long[HD_VALUE_FILL_MAX_LENGTH + 1];
    hd_arena arena = make_value_arena(0);
    hd_handle sources[5] = {make_double(arena, 0.5), make_string(arena, "text"),
                            make_object(arena)};
    hd_handle placeholder;
    bool is_equal;

    OK(hd_value_new_bool(client, arena, true, &sources[3]));
    OK(hd_value_new_null(client, arena, &sources[4]));
    for (const char *key = "more keys than go unindexed: 0123456789"; *key; key++)
        OK(hd_value_set(client, sources[2], key, 1, sources[0]));
    for (size_t i = 0; i < COUNT_OF(sources); i++) {
        OK(hd_value_new_placeholder(client, arena, &placeholder));
        OK(hd_value_fill(client, placeholder, sources[i]));
        OK(hd_value_equal(client, sources[i], placeholder, &is_equal));
        ck_assert(is_equal);
        OK(hd_release(client, placeholder));
    }
    OK(hd_collect(client, arena));
    ck_assert_uint_eq(make_string(arena, "text"), sources[1]);

    OK(hd_value_new_placeholder(client, arena, &placeholder));
    OK(hd_value_new_bytes(client, arena, too_long, sizeof(too_long), &sources[0]));
    FAILS(hd_value_fill(client, placeholder, sources[0]), ERANGE);
}

/* The array is a run of consecutive numbers, and the object maps each number's text to it. */
struct window {
    hd_handle array, object;
    uint64_t looks;
    bool is_done;
};

static void check_window(const struct window *window)
{
    hd_guard guard;
    hd_view array;

    OK(hd_guard_open_at(client, window->array, &guard, &array));
    hd_view object = hd_view_of(&guard, window->object);
    int64_t first = hd_view_int(hd_view_at(&guard, array, 0));
    for (size_t i = 0; i < hd_view_length(array); i++)
        EXPECT(first > 0 && hd_view_int(hd_view_at(&guard, array, i)) == first + (int64_t)i);

    first = hd_view_int(hd_view_at(&guard, object, 0));
    for (size_t i = 0; i < hd_view_length(object); i++) {
        const char *key = hd_view_text(hd_view_key(&guard, object, i));
        EXPECT(key && strtol(key, NULL, 10) == first + (int64_t)i);
        EXPECT(hd_view_int(hd_view_get(&guard, object, key, strlen(key))) == first + (int64_t)i);
    }
    hd_guard_close(&guard);
}

static void watch_window(struct child *parent, void *context)
{
    struct window *window = context;

    check_window(window);
    child_send(parent, 0);
    while (!__atomic_load_n(&window->is_done, __ATOMIC_RELAXED)) {
        check_window(window);
        __atomic_fetch_add(&window->looks, 1, __ATOMIC_RELAXED);
    }
}

TEST(a_reader_never_sees_a_torn_container)
{
    enum {
        WIDTH = 40,
        STEPS = 600
    };
    hd_arena arena = make_value_arena(0);
    struct window *window =
        mmap(NULL, sizeof(*window), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    char key[16];

    *window = (struct window){.array = make_array(arena), .object = make_object(arena)};
    struct child reader = child_start(watch_window, window);
    child_receive(&reader);
    for (int n = 1; n <= STEPS; n++) {
        hd_handle number = make_int(arena, n);
        OK(hd_value_append(client, window->array, number));
        OK(hd_value_set(client, window->object, key, sprintf(key, "%d", n), number));
        OK(hd_release(client, number));
        if (n <= WIDTH)
            continue;
        OK(hd_value_remove_at(client, window->array, 0));
        OK(hd_value_remove(client, window->object, key, sprintf(key, "%d", n - WIDTH)));
        if (n % 100 == 0)
            OK(hd_collect(client, arena));
    }
    __atomic_store_n(&window->is_done, true, __ATOMIC_RELAXED);
    child_join(&reader);
    ck_assert_uint_gt(window->looks, 0);
}

TEST_WITH(a_read_only_client_reads_and_holds_but_changes_nothing, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle array = make_chain(arena, 1, 5);
    hd_client *reader;
    hd_handle element;

    OK(hd_connect_with(&(struct hd_connect_options){.flags = HD_CONNECT_READ_ONLY}, &reader));
    FAILS(hd_value_new_int(reader, arena, 1, &element), EACCES);
    FAILS(hd_value_remove_at(reader, array, 0), EACCES);
    FAILS(hd_collect(reader, arena), EACCES);
    OK(hd_value_at(reader, array, 0, &element));
    OK(hd_retain(reader, element, NULL));

    OK(hd_release(client, array));
    OK(hd_collect(client, arena));
    ck_assert(!is_alive(array) && int_of(element) == 5);
    OK(hd_release(reader, element));
    EVENTUALLY(!is_alive(element));
    hd_disconnect(reader);
}

TEST_WITH(no_client_can_write_a_value, TEST_ONCE)
{
    hd_guard guard;
    hd_view view;

    OK(hd_guard_open_at(client, make_string(make_value_arena(0), "text"), &guard, &view));
    uintptr_t page = (uintptr_t)hd_view_text(view) & -(uintptr_t)getpagesize();
    ck_assert_int_eq(mprotect((void *)page, 1, PROT_READ | PROT_WRITE), -1);
    hd_guard_close(&guard);
}
