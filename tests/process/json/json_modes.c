/* JSON Lines, relaxed JSON, integers of any length, and parsing without memory. */
#include "tests/support/documents.h"

#include <float.h>
#include <sys/resource.h>

#define BOTH (HD_JSON_LINES | HD_JSON_RELAXED)

static int load_as(const char *text, unsigned flags)
{
    return hd_json_load_with(client, "doc", json(text), strlen(text), flags, NULL);
}

TEST_WITH(lines_and_relaxed_text_load_and_are_written_again, TEST_ONCE)
{
    static const struct {
        unsigned flags;
        const char *text, *written;
    } cases[] = {
        {HD_JSON_LINES, "\ufeff{'a':1}\r\n\r\n \t\n[2]\r3\n\ufeff'x'", "{'a':1}\n[2]\n3\n'x'"},
        {HD_JSON_LINES, "\n", ""},
        {HD_JSON_RELAXED, "// a\r\n{/* b */'a'/**/:/*/ */[1,2,/* c */],'//':'/*',}// d",
         "{'a':[1,2],'//':'/*'}"},
        {HD_JSON_RELAXED, "[NaN,Infinity,-Infinity]", "[NaN,Infinity,-Infinity]"},
        {BOTH, "// head\n[1,] // a\n/* b\n */ NaN\n", "[1]\nNaN"},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        OK(load_as(cases[i].text, cases[i].flags));
        ck_assert_str_eq(document_part("", cases[i].flags), json(cases[i].written));
    }
    OK(hd_json_load_with(client, "doc", (const char *)u"\ufeff1 //\r\n\r\n2", 20, BOTH, NULL));
    DOCUMENT_IS("[1,2]");
}

TEST_WITH(each_mode_refuses_what_is_beyond_it_and_names_the_option, TEST_ONCE)
{
    static const struct {
        unsigned flags;
        const char *text, *message;
    } refusals[] = {
        {0, "1\n2",
         "line 2, column 1: more text follows the value, and a document is one value; "
         "if this is JSON Lines, --lines"},
        {0, "[1,]", "no trailing comma; --relaxed"},
        {0, "[/**/]", "no comments; --relaxed"},
        {HD_JSON_LINES, "1\nNaN", "line 2, column 1: JSON has no NaN; --relaxed"},
        {HD_JSON_LINES, "1\n{'a':\n2", "line 2, column 6: the line ends too soon"},
        {HD_JSON_LINES, "1 2", "line 1, column 3: expected the end of the line"},
        {HD_JSON_RELAXED, "[1 /* a", "line 1, column 4: the text ends inside the comment"},
        {HD_JSON_RELAXED, "[,]", "expected a value"},
        {HD_JSON_RELAXED, "[1,,]", "expected a value"},
        {HD_JSON_RELAXED, "// a", "the text is empty"},
        {HD_JSON_PRETTY, "1", "unknown flags"},
    };

    for (size_t i = 0; i < COUNT_OF(refusals); i++) {
        FAILS(load_as(refusals[i].text, refusals[i].flags), EINVAL);
        ERROR_SAYS(refusals[i].message);
    }
}

TEST_WITH(an_integer_of_any_length_is_exact_and_looks_like_a_double, TEST_ONCE)
{
    static const size_t lengths[] = {20, 21, 22, 23, 309, 9000, 65536, 65537, 200000};
    static char digits[200001];
    hd_handle root;
    hd_guard guard;
    hd_view view;

    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        for (size_t at = 0; at < lengths[i]; at++)
            digits[at] = (char)('9' - at % 10);
        OK(hd_json_load(client, "doc", digits, lengths[i]));
        EXPECT(strcmp(document_part("", 0), digits) == 0);

        OK(hd_name_lookup(client, "doc", &root));
        OK(hd_guard_open_at(client, root, &guard, &view));
        EXPECT(hd_view_type(view) == HD_TYPE_DOUBLE && hd_view_length(view) == 0);
        EXPECT(hd_view_double(view) == (lengths[i] < 309 ? strtod(digits, NULL) : DBL_MAX));
        hd_guard_close(&guard);
    }
}

TEST_WITH(big_integers_move_outlive_the_daemon_and_differ_in_their_last_digit, TEST_ONCE)
{
    hd_arena arena =
        must_create(client, &(struct hd_arena_options){
                                .name = "doc", .flags = HD_ARENA_VALUES | HD_ARENA_COLLECT_ALWAYS});
    hd_builder *builder = make_builder();
    hd_handle root;
    bool is_equal;

    load_document("[-18446744073709551616,-18446744073709551617,-18446744073709551616]");
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    OK(hd_collect(client, arena));
    DOCUMENT_IS("[-18446744073709551616,-18446744073709551617,-18446744073709551616]");
    OK(hd_name_lookup(client, "doc", &root));
    for (size_t i = 1; i < 3; i++) {
        OK(hd_value_equal(client, element_of(root, 0), element_of(root, i), &is_equal));
        EXPECT(is_equal == (i == 2));
    }
    FAILS(hd_builder_digits(builder, TEXT("012")), EINVAL);
    hd_builder_destroy(builder);
}

/* A string that is sent once must outlive the member that an equal key replaces. */
TEST_WITH(a_repeated_string_survives_the_value_that_first_had_it, TEST_ONCE)
{
    struct writing text;

    fputs("{", writing_begin(&text));
    for (int i = 0; i < 400000; i++)
        fprintf(text.file, "\"a\":\"%d\",", i % 3000);
    fputs("\"b\":\"7\"}", text.file);
    OK(writing_send(&text, hd_json_load));
    DOCUMENT_IS("{'a':'999','b':'7'}");
}

static void parse_without_memory(struct child *parent, void *context)
{
    size_t length = 40 * MIB;
    char *text = memset(malloc(length), 'a', length);
    hd_builder *builder = make_builder();

    (void)parent;
    (void)context;
    text[0] = text[length - 1] = '"';
    text[1] = '\\';
    text[2] = 'n';
    setrlimit(RLIMIT_AS, &(struct rlimit){length, length});
    FAILS(hd_json_parse(builder, text, length), ENOMEM);
    free(text);
}

TEST_WITH(parsing_without_memory_is_an_error, TEST_ONCE | TEST_NO_DAEMON | TEST_UNSANITIZED)
{
    struct child parser = child_start(parse_without_memory, NULL);
    child_join(&parser);
}
