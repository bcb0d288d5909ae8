/* Making and reading each type of value, and how compactly they are stored. */
#include "tests/support/values.h"

#include <math.h>

static enum hd_type type_of(hd_handle value)
{
    enum hd_type type;
    OK(hd_value_type(client, value, &type));
    return type;
}

static hd_handle make_every_type(hd_arena arena)
{
    hd_builder *builder = make_builder();

    hd_builder_begin_array(builder);
    hd_builder_null(builder);
    hd_builder_bool(builder, true);
    hd_builder_int(builder, INT64_MIN);
    hd_builder_double(builder, 2.5);
    hd_builder_handle(builder, 0x700010002);
    hd_builder_string(builder, TEXT("é\0z"));
    hd_builder_bytes(builder, TEXT("\xff\0"));
    hd_builder_begin_array(builder);
    hd_builder_end(builder);
    hd_builder_begin_object(builder);
    hd_builder_key(builder, TEXT("k\0"));
    hd_builder_bool(builder, false);
    hd_builder_end(builder);
    hd_builder_end(builder);
    return make_tree(builder, arena);
}

static void read_by_handle(struct child *parent, void *context)
{
    hd_handle all = *(hd_handle *)context;
    hd_handle handle;
    hd_handle key;
    bool truth;
    double real;
    char text[4];

    (void)parent;
    ck_assert_uint_eq(length_of(all), 9);
    uint64_t requests = status_info(client).requests;
    for (size_t i = 0; i < 9; i++)
        ck_assert_int_eq(type_of(element_of(all, i)), HD_TYPE_NULL + i);
    OK(hd_value_bool(client, element_of(all, 1), &truth));
    OK(hd_value_double(client, element_of(all, 3), &real));
    OK(hd_value_handle(client, element_of(all, 4), &handle));
    ck_assert(truth && int_of(element_of(all, 2)) == INT64_MIN && real == 2.5);
    ck_assert_uint_eq(handle, 0x700010002);
    OK(hd_value_read(client, element_of(all, 5), 0, text, 4));
    ck_assert_mem_eq(text, "é\0z", 4);
    OK(hd_value_read(client, element_of(all, 6), 1, text, 1));
    ck_assert_int_eq(text[0], 0);

    OK(hd_value_member(client, element_of(all, 8), 0, &key, &handle));
    ck_assert_uint_eq(length_of(key), 2);
    OK(hd_value_get(client, element_of(all, 8), TEXT("k\0"), &key));
    ck_assert_uint_eq(key, handle);
    FAILS(hd_value_get(client, element_of(all, 8), TEXT("k"), &key), ENOENT);
    ck_assert_uint_eq(status_info(client).requests, requests + 1);
}

TEST(another_process_reads_every_type_with_no_request)
{
    hd_handle all = make_every_type(make_value_arena(0));
    struct child reader = child_start(read_by_handle, &all);
    child_join(&reader);
}

TEST_WITH(views_read_every_type_and_give_nothing_for_a_wrong_one, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle all = make_every_type(arena);
    hd_view views[10];
    hd_guard guard;

    OK(hd_guard_open(client, arena, &guard));
    for (size_t i = 0; i < COUNT_OF(views); i++) {
        hd_view view = views[i] = hd_view_at(&guard, hd_view_of(&guard, all), i);
        ck_assert_int_eq(hd_view_type(view), i < 9 ? HD_TYPE_NULL + i : HD_TYPE_INVALID);
        ck_assert_uint_eq(hd_view_to_handle(&guard, view), i < 9 ? element_of(all, i) : HD_NULL);
        ck_assert(hd_view_bool(view) == (i == 1));
        ck_assert(hd_view_int(view) == (i == 2 ? INT64_MIN : 0));
        ck_assert(hd_view_double(view) == (i == 3 ? 2.5 : 0));
        ck_assert(hd_view_handle(view) == (i == 4 ? 0x700010002 : HD_NULL));
        ck_assert((hd_view_text(view) != NULL) == (i == 5 || i == 6));
        ck_assert((hd_view_type(hd_view_at(&guard, view, 0)) == HD_TYPE_BOOL) == (i == 8));
        ck_assert((hd_view_length(hd_view_key(&guard, view, 0)) == 2) == (i == 8));
        ck_assert((hd_view_type(hd_view_get(&guard, view, TEXT("k\0"))) != 0) == (i == 8));
    }
    ck_assert_mem_eq(hd_view_text(views[5]), "é\0z", 5);
    hd_guard_close(&guard);
}

TEST_WITH(a_type_error_names_the_expected_and_the_actual_type, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle text = make_string(arena, "text");
    hd_handle number = make_int(arena, 1);
    hd_handle out;
    int64_t whole;
    double real;
    size_t length;

    FAILS(hd_value_int(client, text, &whole), EINVAL);
    ERROR_SAYS("expected int");
    ERROR_SAYS("is string");
    FAILS(hd_value_double(client, number, &real), EINVAL);
    ERROR_SAYS("expected double");
    FAILS(hd_value_length(client, number, &length), EINVAL);
    FAILS(hd_value_read(client, number, 0, &whole, 0), EINVAL);
    FAILS(hd_value_at(client, make_object(arena), 0, &out), EINVAL);
    FAILS(hd_value_get(client, make_array(arena), TEXT("k"), &out), EINVAL);
    FAILS(hd_value_append(client, text, number), EINVAL);
    ERROR_SAYS("expected array");
    ERROR_SAYS("is string");
    FAILS(hd_value_set(client, number, TEXT("k"), text), EINVAL);
    ERROR_SAYS("expected object");
    ERROR_SAYS("is int");

    FAILS(hd_value_read(client, text, 2, &whole, 3), ERANGE);
    FAILS(hd_value_read(client, text, SIZE_MAX, &whole, 2), ERANGE);
    FAILS(hd_value_at(client, make_array(arena), 0, &out), ERANGE);
}

TEST_WITH(values_and_bytes_do_not_mix, TEST_ONCE)
{
    hd_arena values = make_value_arena(0);
    hd_arena bytes = must_create(client, NULL);
    hd_handle object = must_alloc(client, bytes, 8);
    hd_handle value = make_int(values, 1);
    enum hd_type type;
    hd_guard guard;
    hd_handle out;

    FAILS(hd_value_new_int(client, bytes, 1, &out), EINVAL);
    ERROR_SAYS("holds bytes, not values");
    FAILS(hd_value_type(client, object, &type), EINVAL);
    FAILS(hd_guard_open(client, bytes, &guard), EINVAL);
    FAILS(hd_collect(client, bytes), EINVAL);
    FAILS(hd_alloc(client, values, 8, &out), EINVAL);
    FAILS(hd_free(client, value), EINVAL);
    ck_assert_ptr_null(hd_deref(client, value));
    FAILS(hd_value_type(client, HD_NULL, &type), ESTALE);
    FAILS(hd_value_type(client, value + 60000, &type), ESTALE);

    /* A plain handle does not keep its object alive. */
    OK(hd_value_new_handle(client, values, object, &value));
    OK(hd_free(client, object));
    OK(hd_value_handle(client, value, &out));
    ck_assert(out == object && !hd_deref(client, out));
}

TEST(equal_leaves_are_stored_once_and_containers_never_merge)
{
    hd_arena arena = make_value_arena(0);
    hd_handle bytes;

    ck_assert_uint_eq(make_int(arena, 0), make_int(arena, 0));
    ck_assert_uint_eq(make_double(arena, 0.0), make_double(arena, 0.0));
    ck_assert_uint_eq(make_double(arena, NAN), make_double(arena, NAN));
    ck_assert_uint_eq(make_string(arena, "a"), make_string(arena, "a"));
    ck_assert_uint_ne(make_double(arena, 0.0), make_double(arena, -0.0));
    ck_assert_uint_ne(make_double(arena, 0.0), make_int(arena, 0));
    OK(hd_value_new_bytes(client, arena, TEXT("a"), &bytes));
    ck_assert_uint_ne(bytes, make_string(arena, "a"));
    ck_assert_uint_eq(count_values(arena), 6);

    ck_assert_uint_ne(make_array(arena), make_array(arena));
    ck_assert_uint_ne(make_object(arena), make_object(arena));
}

TEST_WITH(immortals_cost_nothing_and_an_element_costs_four_bytes, TEST_ONCE)
{
    enum {
        COUNT = 30000
    };
    hd_arena arena = make_value_arena(0);
    hd_builder *builder = make_builder();
    hd_handle null;
    hd_handle truth;

    OK(hd_value_new_null(client, arena, &null));
    uint64_t requests = status_info(client).requests;
    OK(hd_value_new_bool(client, arena, true, &truth));
    OK(hd_retain(client, null, NULL));
    for (int i = 0; i < 3; i++)
        OK(hd_release(client, null));
    ck_assert_uint_eq(status_info(client).requests, requests + 1);
    OK(hd_collect(client, arena));
    ck_assert(is_alive(null) && is_alive(truth));

    hd_builder_begin_array(builder);
    for (int i = 0; i < COUNT; i++)
        OK(i % 3 ? hd_builder_bool(builder, i % 3 == 1) : hd_builder_null(builder));
    hd_builder_end(builder);
    hd_handle array = make_tree(builder, arena);
    ck_assert(element_of(array, 0) == null && element_of(array, 1) == truth);
    ck_assert_uint_eq(count_values(arena), 1);
    ck_assert_uint_eq(arena_info(client, arena).bytes, 4 + 4 * COUNT);
}

static size_t key_for(int number, char key[16])
{
    return (size_t)snprintf(key, 16, "key %d", number);
}

TEST(a_large_object_is_built_in_a_few_requests_and_keeps_its_order)
{
    enum {
        COUNT = 100000
    };
    hd_arena arena = make_value_arena(0);
    hd_builder *builder = make_builder();
    hd_guard guard;
    hd_view object;
    char key[16];

    hd_builder_begin_object(builder);
    for (int i = 0; i <= COUNT; i++) {
        hd_builder_key(builder, key, key_for(i % COUNT, key));
        hd_builder_int(builder, i);
    }
    hd_builder_end(builder);
    uint64_t requests = status_info(client).requests;
    hd_handle root = make_tree(builder, arena);
    ck_assert_uint_lt(status_info(client).requests - requests, 40);

    OK(hd_guard_open_at(client, root, &guard, &object));
    ck_assert_uint_eq(hd_view_length(object), COUNT);
    for (int i = 0; i < COUNT; i++) {
        size_t length = key_for(i, key);
        EXPECT(hd_view_int(hd_view_get(&guard, object, key, length)) == (i ? i : COUNT));
        EXPECT(strcmp(hd_view_text(hd_view_key(&guard, object, i)), key) == 0);
        EXPECT(!hd_view_type(hd_view_get(&guard, object, key, key_for(-1 - i, key))));
    }
    hd_guard_close(&guard);
}

TEST(text_of_any_length_arrives_whole_and_is_stored_once)
{
    static const size_t lengths[] = {0, 3, 65535, 65538, 131073, 3000000};
    enum {
        LONGEST = 3000000
    };
    hd_arena arena = make_value_arena(0);
    char *text = malloc(LONGEST);
    char *copy = malloc(LONGEST);
    hd_handle first;
    hd_handle second;

    /* Characters of three bytes straddle the ends of the pieces that long text is sent in. */
    for (size_t at = 0; at < LONGEST; at++)
        text[at] = (at / 3 % 7 ? "€" : "₪")[at % 3];
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        OK(hd_value_new_string(client, arena, text, lengths[i], &first));
        OK(hd_value_new_string(client, arena, text, lengths[i], &second));
        ck_assert(first == second && length_of(first) == lengths[i]);
        OK(hd_value_read(client, first, 0, copy, lengths[i]));
        EXPECT(memcmp(text, copy, lengths[i]) == 0);
    }

    FAILS(hd_value_new_string(client, arena, text, 1, &first), EINVAL);
    ERROR_SAYS("not UTF-8");
    FAILS(hd_value_new_string(client, arena, text, LONGEST - 1, &first), EINVAL);
    FAILS(hd_value_new_bytes(client, arena, text, HD_VALUE_TEXT_MAX_BYTES + 1, &first), ERANGE);
    ck_assert_uint_eq(count_values(arena), COUNT_OF(lengths));
    free(text);
    free(copy);
}

/* One letter for each call: brackets, k for a key, v for a value. */
static int commit_script(hd_arena arena, const char *script)
{
    hd_builder *builder = make_builder();
    hd_handle root;

    for (const char *c = script; *c; c++) {
        if (*c == '[' || *c == '{')
            (*c == '[' ? hd_builder_begin_array : hd_builder_begin_object)(builder);
        else if (*c == 'k')
            hd_builder_key(builder, TEXT("k"));
        else
            (*c == 'v' ? hd_builder_null : hd_builder_end)(builder);
    }
    int r = hd_builder_commit(builder, client, arena, &root);
    hd_builder_destroy(builder);
    return r;
}

TEST_WITH(a_builders_first_mistake_is_what_the_commit_reports, TEST_ONCE)
{
    static const char *const mistakes[][2] = {
        {"", "empty"},           {"[v", "not ended"},        {"]v", "no open container"},
        {"vv", "one tree"},      {"[kv]", "a key belongs"},  {"{v}]]", "needs a key"},
        {"{k}", "has no value"}, {"{kkv}", "a key belongs"},
    };
    hd_arena arena = make_value_arena(0);

    for (size_t i = 0; i < COUNT_OF(mistakes); i++) {
        FAILS(commit_script(arena, mistakes[i][0]), EINVAL);
        ERROR_SAYS(mistakes[i][1]);
    }
    ck_assert_uint_eq(count_values(arena), 0);
    OK(commit_script(arena, "{k[v]}"));
}
