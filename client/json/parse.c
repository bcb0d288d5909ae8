/* One pass over the text, without recursion, straight into the builder. This file takes what is
 * right; syntax.c finds the words for what is wrong. */
#include "client/json/parse.h"

#include "client/json/escapes.h"
#include "client/json/number.h"
#include "client/json/source.h"
#include "client/json/syntax.h"

#include <errno.h>
#include <math.h>

struct parser {
    hd_builder *builder;
    struct text text;
    size_t at;
    bool is_relaxed, has_lines;
    byte_vector unescaped; /* the latest string that had escapes */
    size_t depth, outer_depth;
    char closers[HD_JSON_MAX_DEPTH + 1]; /* of the open containers, from depth 1 on */
};

/* The next byte, or 0 at the end. A NUL in the text is wrong wherever the end would be. */
static inline char peek(const struct parser *parser)
{
    return LIKELY(parser->at < parser->text.length) ? parser->text.bytes[parser->at] : '\0';
}

static bool is_line_end(char c)
{
    return c == '\n' || c == '\r';
}

static struct place place_of(const struct parser *parser)
{
    return (struct place){parser->text, parser->at, parser->is_relaxed};
}

static bool take_word(struct parser *parser, const char *word)
{
    bool is_there = text_has_at(parser->text, parser->at, word);

    parser->at += is_there ? strlen(word) : 0;
    return is_there;
}

/* False if there is none here. One that is never closed is left for the error that follows. */
static bool skip_comment(struct parser *parser)
{
    struct text text = parser->text;

    if (take_word(parser, "//")) {
        while (parser->at < text.length && !is_line_end(peek(parser)))
            parser->at++;
        return true;
    }
    if (!text_has_at(text, parser->at, "/*"))
        return false;
    const char *end = memmem(text.bytes + parser->at + 2, text.length - parser->at - 2, "*/", 2);
    if (end)
        parser->at = (size_t)(end - text.bytes) + 2;
    return end != NULL;
}

static char skip_some_space(struct parser *parser)
{
    for (;;) {
        char c = peek(parser);
        if (c == ' ' || c == '\t' || (is_line_end(c) && !parser->has_lines))
            parser->at++;
        else if (c != '/' || !parser->is_relaxed || !skip_comment(parser))
            return c;
    }
}

/* Returns the byte after it. In JSON Lines, the end of a line is not space. */
static inline char skip_space(struct parser *parser)
{
    char c = peek(parser);
    return LIKELY(c > '/' || c == '"' || c == ',') ? c : skip_some_space(parser);
}

/* Gives a failure of the builder the place of the token that caused it. */
static inline int placed(const struct parser *parser, size_t start, int result)
{
    return LIKELY(result == 0) ? 0
                               : source_fail(parser->text, start, result, "%s", hd_last_error());
}

static ALWAYS_INLINE int take_string(struct parser *parser,
                                     int (*add)(hd_builder *, const char *, size_t))
{
    size_t start = parser->at;
    struct text string;

    int r = string_take(parser->text, &parser->at, &parser->unescaped, &string);
    return r < 0 ? r : placed(parser, start, add(parser->builder, string.bytes, string.length));
}

static int take_number_or_word(struct parser *parser)
{
    hd_builder *builder = parser->builder;
    size_t start = parser->at;
    struct number number;

    if (take_word(parser, "true"))
        return placed(parser, start, hd_builder_bool(builder, true));
    if (take_word(parser, "false"))
        return placed(parser, start, hd_builder_bool(builder, false));
    if (take_word(parser, "null"))
        return placed(parser, start, hd_builder_null(builder));
    if (number_scan(parser->text, start, &number)) {
        parser->at += number.literal.length;
        return placed(parser, start, number_add(builder, &number));
    }
    if (parser->is_relaxed && take_word(parser, "NaN"))
        return placed(parser, start, hd_builder_double(builder, NAN));
    if (parser->is_relaxed && take_word(parser, "Infinity"))
        return placed(parser, start, hd_builder_double(builder, INFINITY));
    if (parser->is_relaxed && take_word(parser, "-Infinity"))
        return placed(parser, start, hd_builder_double(builder, -INFINITY));
    return syntax_fail_value(place_of(parser));
}

static int open_container(struct parser *parser, char closer, int (*begin)(hd_builder *builder))
{
    if (parser->outer_depth + parser->depth >= HD_JSON_MAX_DEPTH)
        return source_fail(parser->text, parser->at, -ERANGE,
                           "the nesting is deeper than the limit of %u levels", HD_JSON_MAX_DEPTH);
    parser->closers[++parser->depth] = closer;
    return placed(parser, parser->at++, begin(parser->builder));
}

/* A whole scalar, or the opening bracket of a container. */
static ALWAYS_INLINE int begin_value(struct parser *parser)
{
    switch (skip_space(parser)) {
    case '"':
        return take_string(parser, hd_builder_string);
    case '{':
        return open_container(parser, '}', hd_builder_begin_object);
    case '[':
        return open_container(parser, ']', hd_builder_begin_array);
    default:
        return take_number_or_word(parser);
    }
}

static ALWAYS_INLINE int take_key(struct parser *parser)
{
    if (peek(parser) != '"')
        return syntax_fail_key(place_of(parser));
    int r = take_string(parser, hd_builder_key);
    if (r < 0)
        return r;
    if (skip_space(parser) != ':')
        return syntax_fail_expecting(place_of(parser), "':' after the key");
    parser->at++;
    return 0;
}

/* After an entry: moves on to the next one, or to the closing bracket. */
static ALWAYS_INLINE int take_comma(struct parser *parser, char closer)
{
    size_t comma = parser->at;

    if (peek(parser) != ',')
        return syntax_fail_after_entry(place_of(parser), closer);
    parser->at++;
    if (UNLIKELY(skip_space(parser) == closer) && !parser->is_relaxed)
        return syntax_fail_trailing_comma(parser->text, comma);
    return 0;
}

/* One value, with all that is inside it. */
static int take_value(struct parser *parser)
{
    for (;;) {
        size_t depth = parser->depth;
        int r = begin_value(parser);

        for (bool is_first = parser->depth > depth; r == 0; is_first = false) {
            if (parser->depth == 0)
                return 0;
            char closer = parser->closers[parser->depth];
            if (skip_space(parser) != closer && !is_first && (r = take_comma(parser, closer)) < 0)
                return r;
            if (peek(parser) != closer)
                break;
            parser->depth--;
            r = placed(parser, parser->at++, hd_builder_end(parser->builder));
        }
        if (r == 0 && parser->closers[parser->depth] == '}')
            r = take_key(parser);
        if (r < 0)
            return r;
    }
}

static bool is_at_end(struct parser *parser)
{
    skip_space(parser);
    return parser->at == parser->text.length;
}

static int take_document(struct parser *parser)
{
    if (is_at_end(parser))
        return source_fail(parser->text, parser->at, -EINVAL,
                           "the text is empty: expected a value");
    int r = take_value(parser);
    return r < 0 || is_at_end(parser) ? r : syntax_fail_after_document(place_of(parser));
}

/* Files that were joined have a byte-order mark where each began. */
static int take_lines(struct parser *parser)
{
    int r = placed(parser, 0, hd_builder_begin_array(parser->builder));

    parser->outer_depth++;
    while (r == 0 && !is_at_end(parser)) {
        if (is_line_end(peek(parser))) {
            parser->at++;
        } else if (!take_word(parser, UTF8_MARK)) {
            r = take_value(parser);
            if (r == 0 && !is_at_end(parser) && !is_line_end(peek(parser)))
                r = syntax_fail_expecting(place_of(parser), "the end of the line");
        }
    }
    return r < 0 ? r : placed(parser, parser->at, hd_builder_end(parser->builder));
}

int parse_at_depth(hd_builder *builder, struct text text, unsigned flags, size_t depth)
{
    CLEANUP(source_close) struct source source = {0};
    unsigned unknown = flags & ~(HD_JSON_LINES | HD_JSON_RELAXED);
    struct parser parser;

    if (unknown)
        return hd_fail(-EINVAL, "unknown flags %#x", unknown);
    int r = source_open(&source, text.bytes, text.length);
    if (r < 0)
        return r;

    /* Clearing the closers would take longer than parsing a small value. */
    memset(&parser, 0, offsetof(struct parser, closers));
    parser.builder = builder;
    parser.text = source.text;
    parser.is_relaxed = flags & HD_JSON_RELAXED;
    parser.has_lines = flags & HD_JSON_LINES;
    parser.outer_depth = depth;
    r = parser.has_lines ? take_lines(&parser) : take_document(&parser);
    VECTOR_FREE(&parser.unescaped);
    return r;
}

int hd_json_parse_with(hd_builder *builder, const char *text, size_t length, unsigned flags)
{
    return parse_at_depth(builder, (struct text){text, length}, flags, 0);
}

int hd_json_parse(hd_builder *builder, const char *text, size_t length)
{
    return hd_json_parse_with(builder, text, length, 0);
}

unsigned hd_json_flags_for_path(const char *path)
{
    const char *extension = strrchr(path, '.');

    if (!extension)
        return 0;
    if (strcasecmp(extension, ".jsonl") == 0 || strcasecmp(extension, ".ndjson") == 0)
        return HD_JSON_LINES;
    return strcasecmp(extension, ".jsonc") == 0 ? HD_JSON_RELAXED : 0;
}
