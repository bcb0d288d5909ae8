/* The display and debug forms, structural equality, and the manual's example. */
#include "tests/support/values.h"

#include <handled/json.h>
#include <inttypes.h>
#include <math.h>

static hd_handle parsed(hd_arena arena, const char *text)
{
    hd_builder *builder = make_builder();
    OK(hd_json_parse(builder, text, strlen(text)));
    return make_tree(builder, arena);
}

static bool are_equal(hd_handle left, hd_handle right)
{
    bool forwards;
    bool backwards;

    OK(hd_value_equal(client, left, right, &forwards));
    OK(hd_value_equal(client, right, left, &backwards));
    EXPECT(forwards == backwards);
    return forwards;
}

TEST_WITH(the_display_form_spells_every_type_and_no_control_character, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle all = parsed(arena, "[null,true,-1,1.0,{\"\\u001b[2J\":\"é\\n\\u009b\\u202e\"},[]]");
    hd_handle more[4] = {make_double(arena, NAN), make_double(arena, -INFINITY)};
    char *text;

    OK(hd_value_new_bytes(client, arena, TEXT("a\0\"\xff"), &more[2]));
    OK(hd_value_new_handle(client, arena, 0x100020003, &more[3]));
    for (size_t i = 0; i < COUNT_OF(more); i++)
        OK(hd_value_append(client, all, more[i]));
    ck_assert_str_eq(displayed(all),
                     "[null, true, -1, 1.0, {\"\\u001b[2J\": \"é\\n\\u009b\\u202e\"}, [], nan, "
                     "-inf, b\"a\\x00\\x22\\xff\", 0x0000000100020003]");

    FAILS(hd_value_format(client, all, (enum hd_format)2, &text), EINVAL);
    FAILS(hd_value_format(client, HD_NULL, HD_FORMAT_DEBUG, &text), ESTALE);
    ck_assert_ptr_null(text);
}

TEST_WITH(the_debug_form_shows_types_handles_sharing_and_cycles, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle outer = make_doubling(arena, 1, 7);
    hd_handle inner = make_array(arena);
    char expected[300];
    char *text;

    OK(hd_value_append(client, inner, outer));
    OK(hd_value_set_at(client, outer, 1, inner));
    OK(hd_value_append(client, outer, inner));
    ck_assert_str_eq(displayed(outer), "[7, [<cycle>], [<cycle>]]");

    OK(hd_value_format(client, outer, HD_FORMAT_DEBUG, &text));
    snprintf(expected, sizeof(expected),
             "array@0x%016" PRIx64 " [int@0x%016" PRIx64 " 7, array@0x%016" PRIx64
             " [array@0x%016" PRIx64 " <cycle>], array@0x%016" PRIx64 " <shared>]",
             outer, element_of(outer, 0), inner, outer, inner);
    ck_assert_str_eq(text, expected);
    free(text);
}

TEST_WITH(sharing_that_doubles_at_every_level_is_printed_and_compared, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle doubling = make_doubling(arena, 200, 7);
    char *text;

    ck_assert_uint_lt(strlen(displayed(doubling)), 2 * MIB);
    CONTAINS(displayed(doubling), "[[7, 7], [7, 7]]");
    OK(hd_value_format(client, doubling, HD_FORMAT_DEBUG, &text));
    ck_assert_uint_lt(strlen(text), 200 * 100);
    free(text);

    hd_handle twin = make_doubling(arena, 200, 7);
    ck_assert(are_equal(doubling, twin));
    OK(hd_value_set_at(client, twin, 1, make_doubling(arena, 199, 8)));
    ck_assert(!are_equal(doubling, twin));
}

TEST_WITH(equality_is_by_structure_within_and_across_arenas, TEST_ONCE)
{
    static const char *const distinct[] = {
        "null",      "true",         "false",        "0",         "0.0",
        "-0.0",      "\"\"",         "\"a\"",        "\"b\"",     "[]",
        "{}",        "[1,2]",        "[2,1]",        "[1,2,3]",   "[[1],[2]]",
        "[[1],[3]]", "{\"a\":null}", "{\"b\":null}", "{\"a\":1}", "{\"a\":1,\"b\":1}",
    };
    hd_arena arenas[] = {make_value_arena(0), make_value_arena(0)};
    hd_handle values[2][COUNT_OF(distinct)];
    hd_handle bytes;
    bool is_equal;

    for (size_t i = 0; i < COUNT_OF(distinct); i++) {
        values[0][i] = parsed(arenas[0], distinct[i]);
        values[1][i] = parsed(arenas[1], distinct[i]);
        for (size_t j = 0; j <= i; j++)
            EXPECT(are_equal(values[0][i], values[0][j]) == (i == j) &&
                   are_equal(values[0][i], values[1][j]) == (i == j));
    }
    ck_assert(are_equal(parsed(arenas[0], "{\"a\":1,\"b\":[2]}"),
                        parsed(arenas[0], "{\"b\":[2],\"a\":1}")));
    ck_assert(are_equal(make_double(arenas[0], NAN), make_double(arenas[1], NAN)));
    OK(hd_value_new_bytes(client, arenas[0], TEXT("a"), &bytes));
    ck_assert(!are_equal(bytes, make_string(arenas[0], "a")));
    FAILS(hd_value_equal(client, bytes, HD_NULL, &is_equal), ESTALE);
}

TEST_WITH(long_texts_are_compared_to_their_last_byte, TEST_ONCE)
{
    hd_arena left = make_value_arena(0);
    hd_arena right = make_value_arena(0);
    char text[1000] = "";

    memset(text, 'a', sizeof(text) - 1);
    hd_handle original = make_string(left, text);
    hd_handle same = make_string(right, text);
    text[sizeof(text) - 2] = 'b';
    hd_handle twice = make_pair(left, original, original);
    ck_assert(are_equal(twice, make_pair(right, same, same)));
    ck_assert(!are_equal(twice, make_pair(right, same, make_string(right, text))));
}

/* Pairs of a digit and the next pair, the last of which leads back to the first. */
static hd_handle make_ring(hd_arena arena, const char *digits)
{
    hd_handle first = make_chain(arena, 1, digits[0]);
    hd_handle next = first;

    for (size_t i = strlen(digits) - 1; i > 0; i--)
        next = make_pair(arena, make_int(arena, digits[i]), next);
    OK(hd_value_append(client, first, next));
    return first;
}

TEST_WITH(cycles_are_equal_if_they_unroll_alike, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);

    ck_assert(are_equal(make_ring(arena, "1"), make_ring(arena, "111")));
    ck_assert(are_equal(make_ring(arena, "1212"), make_ring(arena, "121212")));
    ck_assert(!are_equal(make_ring(arena, "12"), make_ring(arena, "21")));
    ck_assert(!are_equal(make_ring(arena, "112"), make_ring(arena, "11211")));
}

TEST_WITH(the_manuals_example_runs, TEST_ONCE)
{
    struct outcome outcome = shell("%s/examples/settings", build_directory());

    ck_assert_msg(outcome.status == 0, "%s", outcome.err);
    ck_assert_str_eq(outcome.out, "alpha:80\nbeta:8080\n"
                                  "held: {\"host\": \"beta\", \"port\": 8080}\n"
                                  "now: {\"servers\":[]}\n");
}
