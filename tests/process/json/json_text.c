/* JSON text in and out: what round-trips, and what is refused with which words. */
#include "tests/support/values.h"

#include <handled/json.h>
#include <locale.h>
#include <math.h>
#include <sys/mman.h>
#include <uchar.h>

/* Lasts until the next call. */
static const char *document(unsigned flags)
{
    static char *text;
    size_t length = 0;

    free(text);
    OK(hd_json_get(client, "doc", "", flags, &text, &length));
    EXPECT(length == strlen(text));
    return text;
}

static const char *reloaded(const char *text)
{
    OK(hd_json_load(client, "doc", text, strlen(text)));
    return document(0);
}

TEST(compact_text_comes_back_byte_for_byte)
{
    static const char *const texts[] = {
        "null",
        "true",
        "false",
        "0",
        "\"\"",
        "[]",
        "{}",
        "{\"z\":1,\"a\":[{},[],null],\"\":{\"m\":false}}",
        "[9223372036854775807,-9223372036854775808,9007199254740993]",
        "[9223372036854775808,-9223372036854775809,18446744073709551615,100000000000000000000]",
        "[1.0,-0.0,0.0,0.1,0.30000000000000004,100.0,1e16,1000000000000000.0,0.0001,1e-5]",
        "[5e-324,2.2250738585072014e-308,1.7976931348623157e308,5.684341886080802e-14,1e23]",
        "{\"a\\u0000b\":\"\\u0000\",\"a\":\"\\\"\\\\\\b\\f\\n\\r\\t\\u001b\"}",
        "\"é€😀\"",
    };

    for (size_t i = 0; i < COUNT_OF(texts); i++)
        ck_assert_str_eq(reloaded(texts[i]), texts[i]);
}

TEST_WITH(other_spellings_keep_their_meaning, TEST_ONCE)
{
    static const char *const pairs[][2] = {
        {" \t[ 1 ,\r\n2 ]\r\n", "[1,2]"},
        {"[-0,1E2,1.50,0e999,12345678901234567890.0]",
         "[-0.0,100.0,1.5,0.0,1.2345678901234567e19]"},
        {"0.10000000000000000000000000000000000000000000000000000000000000000000001", "0.1"},
        {"\"\\u00e9\\/\\ud83d\\uDE00\\\\ud800\"", "\"é/😀\\\\ud800\""},
        {"\"\x7f\xc2\x9b\xe2\x80\xa8\"", "\"\\u007f\\u009b\\u2028\""},
        {"{\"a\":[1],\"b\":2,\"a\":3}", "{\"a\":3,\"b\":2}"},
    };

    for (size_t i = 0; i < COUNT_OF(pairs); i++)
        ck_assert_str_eq(reloaded(pairs[i][0]), pairs[i][1]);
}

TEST_WITH(pretty_text_has_one_entry_a_line, TEST_ONCE)
{
    char *text;

    reloaded("{\"a\":[1,[],{}],\"b\":null}");
    ck_assert_str_eq(document(HD_JSON_PRETTY),
                     "{\n  \"a\": [\n    1,\n    [],\n    {}\n  ],\n  \"b\": null\n}");
    FAILS(hd_json_get(client, "doc", "", 0x80, &text, NULL), EINVAL);
}

static int significant_digits(const char *start, const char *end)
{
    int digits = 0;
    int zeros = 0;

    for (const char *c = start; c < end && *c != 'e'; c++) {
        if (*c == '0') {
            zeros += digits > 0;
        } else if (*c > '0' && *c <= '9') {
            digits += zeros + 1;
            zeros = 0;
        }
    }
    return digits;
}

TEST_WITH(doubles_are_exact_and_shortest, TEST_ONCE)
{
    enum {
        POWERS = 2098,
        COUNT = 10000
    };
    static double values[COUNT];
    hd_builder *builder = make_builder();
    unsigned short seed[3] = {0};

    hd_builder_begin_array(builder);
    for (int i = 0; i < COUNT; i++) {
        values[i] = i < POWERS ? ldexp(1, i - 1074)
                               : ldexp(erand48(seed) + erand48(seed) / 1e9,
                                       i % 2 ? i % 60 - 9 : i % 2040 - 1020);
        hd_builder_double(builder, values[i]);
    }
    hd_builder_end(builder);
    OK(hd_builder_publish(builder, client, "doc"));
    hd_builder_destroy(builder);

    char *text = strdup(document(0));
    char *end = text;
    for (int i = 0; i < COUNT; i++) {
        char shorter[40];
        const char *start = end + 1;
        EXPECT(strtod(start, &end) == values[i]);
        int digits = significant_digits(start, end);
        snprintf(shorter, sizeof(shorter), "%.*e", digits - 2, values[i]);
        EXPECT(digits == 1 || strtod(shorter, NULL) != values[i]);
    }
    EXPECT(strcmp(reloaded(text), text) == 0);
    free(text);
}

TEST_WITH(a_decimal_comma_in_the_locale_changes_nothing, TEST_ONCE | TEST_UNSANITIZED)
{
    const char *directory = test_daemon.directory;
    char half[8];

    shell("cd %s && printf 'LC_NUMERIC\\ndecimal_point \"<U002C>\"\\nthousands_sep \"\"\\n"
          "grouping -1\\nEND LC_NUMERIC\\n' >numbers && "
          "printf '<code_set_name> ASCII\\nCHARMAP\\n<U002C> \\\\x2c\\nEND CHARMAP\\n' >map && "
          "localedef -c -f ./map -i ./numbers ./comma",
          directory);
    setenv("LOCPATH", directory, 1);
    if (!setlocale(LC_NUMERIC, "comma"))
        test_skip("localedef cannot make a locale here");
    snprintf(half, sizeof(half), "%.1f", 0.5);
    ck_assert_str_eq(half, "0,5");
    ck_assert_str_eq(reloaded("[1.5,-2.25e-30,1e20]"), "[1.5,-2.25e-30,1e20]");
}

static void load_wide(const void *units, size_t count, size_t unit_bytes, bool is_swapped)
{
    char bytes[256];

    for (size_t i = 0; i < count * unit_bytes; i++)
        bytes[i] = ((const char *)units)[is_swapped ? i ^ (unit_bytes - 1) : i];
    OK(hd_json_load(client, "doc", TEXT("0")));
    OK(hd_json_load(client, "doc", bytes, count * unit_bytes));
    ck_assert_str_eq(document(0), "{\"é\":\"€😀\"}");
}

TEST_WITH(marks_and_wide_encodings_load_like_clean_text, TEST_ONCE)
{
    static const char16_t utf16[] = u"\ufeff{\"é\":\r\n\"€😀\"}\r\n";
    static const char32_t utf32[] = U"\ufeff{\"é\":\r\n\"€😀\"}\r\n";
    static const char16_t lone[] = {'[', '\n', '"', 0xd800, '"', ']'};

    ck_assert_str_eq(reloaded("\ufeff{\"é\":\r\n\"€😀\"}\r\n"), "{\"é\":\"€😀\"}");
    for (size_t unmarked = 0; unmarked < 2; unmarked++) {
        for (int is_swapped = 0; is_swapped < 2; is_swapped++) {
            load_wide(utf16 + unmarked, COUNT_OF(utf16) - 1 - unmarked, 2, is_swapped);
            load_wide(utf32 + unmarked, COUNT_OF(utf32) - 1 - unmarked, 4, is_swapped);
        }
    }
    FAILS(hd_json_load(client, "doc", (const char *)lone, sizeof(lone)), EINVAL);
    ERROR_SAYS("line 2, column 2: the text is UTF-16");
    FAILS(hd_json_load(client, "doc", (const char *)utf16, sizeof(utf16) - 3), EINVAL);
    ERROR_SAYS("cut short");
}

static const struct {
    const char *text;
    size_t length;
    int error;
    const char *message;
} refusals[] = {
    {TEXT(""), EINVAL, "line 1, column 1: the text is empty"},
    {TEXT("\ufeff \n"), EINVAL, "line 2, column 1: the text is empty"},
    {TEXT("[1"), EINVAL, "line 1, column 3: the text ends too soon: expected ',' or ']'"},
    {TEXT("{\"a\":"), EINVAL, "line 1, column 6: the text ends too soon: expected a value"},
    {TEXT("[\"abc"), EINVAL, "line 1, column 2: the text ends inside the string"},
    {TEXT("[\"a\nb\"]"), EINVAL, "line 1, column 4: the line ends inside a string"},
    {TEXT("\"a\tb\""), EINVAL, "line 1, column 3: a control character"},
    {TEXT("\"a\fb\""), EINVAL, "line 1, column 3: a control character"},
    {TEXT("\"C:\\Users\""), EINVAL, "line 1, column 4: unknown escape"},
    {TEXT("\"\\u12g4\""), EINVAL, "line 1, column 2: \\u needs four hex digits"},
    {TEXT("\"\\ud800\""), EINVAL, "line 1, column 2: \\ud800 is a lone surrogate"},
    {TEXT("[1, \"a\\udc00\"]"), EINVAL, "line 1, column 7: \\udc00 is a lone surrogate"},
    {TEXT("{\"\\ud800\\u0041\":1}"), EINVAL, "line 1, column 3: \\ud800 is a lone surrogate"},
    {TEXT("[\r\n\"caf\xe9\"]"), EINVAL,
     "line 2, column 5: byte 0xe9 is not UTF-8; if the text is "
     "in a legacy code page"},
    {TEXT("\"\xc0\x80\""), EINVAL, "line 1, column 2: byte 0xc0 is not UTF-8"},
    {TEXT("\"\xed\xa0\x80\""), EINVAL, "line 1, column 2: byte 0xed is not UTF-8"},
    {TEXT("// note\n1"), EINVAL, "line 1, column 1: JSON allows no comments"},
    {TEXT("{\r\"é€\": /* note */ 1}"), EINVAL, "line 2, column 7: JSON allows no comments"},
    {TEXT("1 # note"), EINVAL, "line 1, column 3: JSON allows no comments"},
    {TEXT("{}\n{}\n"), EINVAL,
     "line 2, column 1: more text follows the value, and a document is "
     "one value; if this is JSON Lines"},
    {TEXT("{} \"abc"), EINVAL, "line 1, column 4: more text follows"},
    {TEXT("[]]"), EINVAL, "line 1, column 3: expected the end of the text, but found \"]\""},
    {TEXT("[1]\0"), EINVAL, "line 1, column 4: expected the end of the text, but found \"\\x00\""},
    {TEXT("12\v"), EINVAL, "line 1, column 3: expected the end of the text"},
    {TEXT("[\f1]"), EINVAL, "line 1, column 2: expected a value"},
    {TEXT("[1,\n]"), EINVAL, "line 1, column 3: JSON allows no trailing comma"},
    {TEXT("{\"a\":1,}"), EINVAL, "line 1, column 7: JSON allows no trailing comma"},
    {TEXT("[1,,2]"), EINVAL, "line 1, column 4: expected a value, but found \",2\""},
    {TEXT("{\"a\":1\n \"b\":2}"), EINVAL, "line 2, column 2: expected ',' or '}', but found a str"},
    {TEXT("[1}"), EINVAL, "line 1, column 3: expected ',' or ']', but found \"}\""},
    {TEXT("{\"a\" 1}"), EINVAL, "line 1, column 6: expected ':' after the key"},
    {TEXT("{a:1}"), EINVAL, "line 1, column 2: expected a key in double quotes, but found \"a\""},
    {TEXT("{'a':1}"), EINVAL, "line 1, column 2: JSON strings are in double quotes"},
    {TEXT("[“a”]"), EINVAL, "line 1, column 2: JSON strings are in plain double quotes"},
    {TEXT("[True]"), EINVAL, "line 1, column 2: expected a value, but found \"True\""},
    {TEXT("[\x1b]"), EINVAL, "found \"\\x1b\""},
    {TEXT("[NaN]"), EINVAL, "line 1, column 2: JSON has no NaN"},
    {TEXT("[-Infinity]"), EINVAL, "line 1, column 2: JSON has no Infinity"},
    {TEXT("[007]"), EINVAL, "line 1, column 2: a number cannot have a leading zero"},
    {TEXT("[1.]"), EINVAL, "line 1, column 2: malformed number \"1.\""},
    {TEXT("[0, 1e999]"), ERANGE, "line 1, column 5: the number \"1e999\" is out of a double's"},
    {TEXT("-1e-999"), ERANGE, "line 1, column 1: the number \"-1e-999\" is out of a double's"},
};

TEST_WITH(bad_text_gets_line_column_and_cause_and_changes_nothing, TEST_ONCE)
{
    reloaded("[\"old\"]");
    for (size_t i = 0; i < COUNT_OF(refusals); i++) {
        int r = hd_json_load(client, "doc", refusals[i].text, refusals[i].length);
        ck_assert_msg(r == -refusals[i].error, "%s gave %d", refusals[i].text, r);
        ERROR_SAYS(refusals[i].message);
    }
    ck_assert_str_eq(document(0), "[\"old\"]");
}

/* Each text has memory of its own, so that a sanitizer sees a read past its end. */
static int parse_copy(const char *text, size_t length)
{
    hd_builder *builder = make_builder();
    char *copy = memcpy(malloc(length), text, length);

    int r = hd_json_parse(builder, copy, length);
    EXPECT(r == 0 || strncmp(hd_last_error(), TEXT("line ")) == 0);
    hd_builder_destroy(builder);
    free(copy);
    return r;
}

TEST_WITH(cut_or_damaged_text_always_gets_a_position, TEST_ONCE | TEST_NO_DAEMON)
{
    char text[] = "{\"é\\n\": [-1.5e+3, 0, true, null, \"\\ud83d\\ude00😀\"], \"b\": {}}";
    size_t length = strlen(text);

    OK(parse_copy(text, length));
    for (size_t at = 1; at < length; at++) {
        char kept = text[at];
        FAILS(parse_copy(text, at), EINVAL);
        for (int byte = 0; byte < 256; byte++) {
            text[at] = (char)byte;
            parse_copy(text, length);
        }
        text[at] = kept;
    }
}

TEST_WITH(depth_has_a_limit_in_and_out, TEST_ONCE)
{
    static char text[2 * HD_JSON_MAX_DEPTH + 1];
    char *out;

    memset(text, '[', sizeof(text));
    FAILS(hd_json_load(client, "doc", text, sizeof(text)), ERANGE);
    ERROR_SAYS("line 1, column 10001: the nesting is deeper than the limit of 10000");

    memset(text + HD_JSON_MAX_DEPTH, ']', HD_JSON_MAX_DEPTH);
    text[sizeof(text) - 1] = 0;
    EXPECT(strcmp(reloaded(text), text) == 0);
    FAILS(hd_json_set(client, "doc", "/-", text, strlen(text)), ERANGE);

    hd_handle deeper = make_chain(make_value_arena(0), HD_JSON_MAX_DEPTH + 1, 0);
    FAILS(hd_json_format(client, deeper, 0, &out, NULL), ERANGE);
}

TEST_WITH(too_much_text_is_refused_unread, TEST_ONCE)
{
    size_t length = (size_t)HD_JSON_MAX_BYTES + 1;
    char *unreadable = mmap(NULL, length, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    static char long_key[HD_VALUE_KEY_MAX_BYTES + 16];

    FAILS(hd_json_load(client, "doc", unreadable, length), ERANGE);
    ERROR_SAYS("the limit is 1073741824");
    munmap(unreadable, length);

    snprintf(long_key, sizeof(long_key), "{\"%*s\":1}", HD_VALUE_KEY_MAX_BYTES + 1, "");
    FAILS(hd_json_load(client, "doc", long_key, strlen(long_key)), ERANGE);
    ERROR_SAYS("line 1, column 2: the key has 65537 bytes");
}

TEST_WITH(sharing_is_written_out_up_to_the_limit, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    char *text;

    OK(hd_json_format(client, make_doubling(arena, 2, 7), 0, &text, NULL));
    ck_assert_str_eq(text, "[[7,7],[7,7]]");
    free(text);
    FAILS(hd_json_format(client, make_doubling(arena, 80, 7), HD_JSON_PRETTY, &text, NULL), ERANGE);
    ERROR_SAYS("the limit of 1073741824 bytes");
    ck_assert_ptr_null(text);
}

static void expect_unspellable(hd_arena arena, hd_handle value, const char *message)
{
    hd_handle object = make_object(arena);
    char *text;

    OK(hd_value_set(client, object, TEXT("a/b"), make_pair(arena, make_int(arena, 0), value)));
    FAILS(hd_json_format(client, object, 0, &text, NULL), EINVAL);
    ERROR_SAYS(message);
}

TEST_WITH(what_json_cannot_spell_is_refused_with_its_place, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle value;
    char *text;

    expect_unspellable(arena, make_cycle(arena), "a cycle, at \"/a~1b/1/0\"");
    expect_unspellable(arena, make_double(arena, NAN), "a NaN or an infinity, at \"/a~1b/1\"");
    expect_unspellable(arena, make_double(arena, -INFINITY), "a NaN or an infinity");
    OK(hd_value_new_bytes(client, arena, TEXT("x"), &value));
    expect_unspellable(arena, value, "bytes");
    OK(hd_value_new_placeholder(client, arena, &value));
    expect_unspellable(arena, value, "an unfilled placeholder");

    OK(hd_value_new_handle(client, arena, 0x100020003, &value));
    OK(hd_json_format(client, value, 0, &text, NULL));
    ck_assert_str_eq(text, "\"0x0000000100020003\"");
    free(text);
}

TEST_WITH(a_real_file_round_trips, TEST_ONCE)
{
    size_t length;
    char *text = read_file("/usr/share/iso-codes/json/iso_639-3.json", &length);

    OK(hd_json_load(client, "doc", text, length));
    text[length - 1] = 0; /* the final newline */
    EXPECT(strcmp(document(HD_JSON_PRETTY), text) == 0);
    free(text);
}
