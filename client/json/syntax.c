#include "client/json/syntax.h"

#include "client/json/source.h"

#include <errno.h>

#define WHITE_SPACE " \t\r\n"
#define DIGITS "0123456789"
#define SHOWN_MAX_BYTES 24U
#define TRY_RELAXED "; --relaxed (HD_JSON_RELAXED) takes "

/* What people write for a value or key that JSON does not have, by how it starts. */
static const struct {
    const char *start, *cause;
    bool is_relaxed_value;
} misspellings[] = {
    {"'", "JSON strings are in double quotes, not single ones", false},
    {"\u201c", "JSON strings are in plain double quotes, not typographic ones", false},
    {"NaN", "JSON has no NaN" TRY_RELAXED "it", true},
    {"Infinity", "JSON has no Infinity" TRY_RELAXED "it", true},
    {"-Infinity", "JSON has no Infinity" TRY_RELAXED "it", true},
};

static bool is_one_of(struct text text, size_t at, const char *set)
{
    return at < text.length && text.bytes[at] != 0 && strchr(set, text.bytes[at]);
}

static int fail_at(struct place place, const char *cause)
{
    return source_fail(place.text, place.at, -EINVAL, "%s", cause);
}

static struct text word_at(struct text text, size_t start)
{
    size_t end = start + 1;

    while (end < text.length && end - start < SHOWN_MAX_BYTES &&
           !is_one_of(text, end, WHITE_SPACE ",:[]{}\""))
        end++;
    while (end < text.length && (text.bytes[end] & 0xc0) == 0x80)
        end++;
    return (struct text){text.bytes + start, end - start};
}

/* NULL if no comment starts here. The relaxed parser stops only at one that it cannot take. */
static const char *comment_fault(struct place place)
{
    if (text_has_at(place.text, place.at, "#"))
        return place.is_relaxed ? "a comment starts with // or /*, not with #"
                                : "JSON allows no comments" TRY_RELAXED "those with // or /*";
    if (!text_has_at(place.text, place.at, "//") && !text_has_at(place.text, place.at, "/*"))
        return NULL;
    return place.is_relaxed ? "the text ends inside the comment that starts here"
                            : "JSON allows no comments" TRY_RELAXED "them";
}

int syntax_fail_expecting(struct place place, const char *expected)
{
    struct text text = place.text;
    size_t at = place.at;

    if (comment_fault(place))
        return fail_at(place, comment_fault(place));
    if (at == text.length)
        return source_fail(text, at, -EINVAL, "the text ends too soon: expected %s", expected);
    if (is_one_of(text, at, "\r\n"))
        return source_fail(text, at, -EINVAL,
                           "the line ends too soon: expected %s; in JSON Lines, each value is on "
                           "one line",
                           expected);
    if (text.bytes[at] == '"')
        return source_fail(text, at, -EINVAL, "expected %s, but found a string", expected);
    return source_fail(text, at, -EINVAL, "expected %s, but found %s", expected,
                       QUOTED(word_at(text, at)));
}

static const char *misspelling_at(struct place place, bool is_key)
{
    for (size_t i = 0; i < COUNT_OF(misspellings); i++)
        if (text_has_at(place.text, place.at, misspellings[i].start) &&
            !(is_key && misspellings[i].is_relaxed_value))
            return misspellings[i].cause;
    return NULL;
}

int syntax_fail_value(struct place place)
{
    struct text text = place.text;
    size_t first = place.at + is_one_of(text, place.at, "-");

    if (misspelling_at(place, false))
        return fail_at(place, misspelling_at(place, false));
    if (is_one_of(text, first, "0") && is_one_of(text, first + 1, DIGITS))
        return source_fail(text, first, -EINVAL, "a number cannot have a leading zero");
    if (is_one_of(text, place.at, "+-." DIGITS))
        return source_fail(text, place.at, -EINVAL, "malformed number %s",
                           QUOTED(word_at(text, place.at)));
    return syntax_fail_expecting(place, "a value");
}

int syntax_fail_key(struct place place)
{
    const char *cause = misspelling_at(place, true);
    return cause ? fail_at(place, cause) : syntax_fail_expecting(place, "a key in double quotes");
}

int syntax_fail_after_entry(struct place place, char closer)
{
    return syntax_fail_expecting(place, closer == ']' ? "',' or ']'" : "',' or '}'");
}

int syntax_fail_after_document(struct place place)
{
    if (is_one_of(place.text, place.at, "{[\"-tfn" DIGITS))
        return fail_at(place, "more text follows the value, and a document is one value; if this "
                              "is JSON Lines, --lines (HD_JSON_LINES) loads it as an array");
    return syntax_fail_expecting(place, "the end of the text");
}

int syntax_fail_trailing_comma(struct text text, size_t comma)
{
    return source_fail(text, comma, -EINVAL, "JSON allows no trailing comma" TRY_RELAXED "it");
}
