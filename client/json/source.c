#include "client/json/source.h"

#include <errno.h>
#include <handled/json.h>
#include <stdarg.h>
#include <stdio.h>

#define BYTE_ORDER_MARK 0xfeffU
#define CAUSE_BYTES 400U

struct encoding {
    const char *name;
    size_t unit_bytes;
    bool is_big_endian;
};

/* UTF-32 comes first, since its little-endian form also starts like UTF-16. */
static const struct encoding wide_encodings[] = {
    {"UTF-32", 4, false},
    {"UTF-32", 4, true},
    {"UTF-16", 2, false},
    {"UTF-16", 2, true},
};

/* Columns count characters. A line ends with LF, CRLF or CR. */
int source_fail(struct text text, size_t offset, int code, const char *format, ...)
{
    char cause[CAUSE_BYTES];
    size_t line = 1;
    size_t column = 1;
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(cause, sizeof(cause), format, arguments);
    va_end(arguments);

    for (size_t at = 0; at < offset; at++) {
        char c = text.bytes[at];
        bool has_next = at + 1 < text.length;
        bool ends_line = c == '\n' || (c == '\r' && !(has_next && text.bytes[at + 1] == '\n'));
        line += ends_line;
        column = ends_line ? 1 : column + ((c & 0xc0) != 0x80);
    }
    return hd_fail(code, "line %zu, column %zu: %s", line, column, cause);
}

/* Takes one code unit off the front. */
static bool take_unit(const struct encoding *encoding, struct text *rest, uint32_t *unit)
{
    size_t size = encoding->unit_bytes;

    if (rest->length < size)
        return false;
    *unit = 0;
    for (size_t i = 0; i < size; i++)
        *unit = *unit << 8 | (uint8_t)rest->bytes[encoding->is_big_endian ? i : size - 1 - i];
    *rest = (struct text){rest->bytes + size, rest->length - size};
    return true;
}

static bool take_character(const struct encoding *encoding, struct text *rest, uint32_t *c)
{
    uint32_t low;

    if (!take_unit(encoding, rest, c))
        return false;
    if (*c < 0xd800 || *c > 0xdfff)
        return *c <= 0x10ffff;
    if (encoding->unit_bytes != 2 || *c > 0xdbff || !take_unit(encoding, rest, &low))
        return false;
    *c = join_surrogates(*c, low);
    return low >= 0xdc00 && low <= 0xdfff;
}

size_t encode_utf8(uint32_t c, char *out)
{
    static const uint8_t leads[] = {0, 0, 0xc0, 0xe0, 0xf0};
    size_t size = c < 0x80 ? 1 : c < 0x800 ? 2 : c < 0x10000 ? 3 : 4;

    for (size_t i = size - 1; i > 0; i--, c >>= 6)
        out[i] = (char)(0x80 | (c & 0x3f));
    out[0] = (char)(leads[size] | c);
    return size;
}

static int convert(struct source *source, const struct encoding *encoding, struct text rest)
{
    source->converted = malloc(rest.length / 2 * 3 + 1);
    if (!source->converted)
        return hd_fail(-ENOMEM, "this process is out of memory");
    source->text = (struct text){source->converted, 0};

    for (uint32_t c; rest.length > 0;) {
        if (!take_character(encoding, &rest, &c))
            return source_fail(source->text, source->text.length, -EINVAL,
                               "the text is %s, but this character is malformed or cut short",
                               encoding->name);
        source->text.length += encode_utf8(c, source->converted + source->text.length);
    }
    return 0;
}

static int check_utf8(struct text text)
{
    size_t valid = utf8_valid_prefix(text.bytes, text.length);

    if (valid == text.length)
        return 0;
    return source_fail(text, valid, -EINVAL,
                       "byte 0x%02x is not UTF-8; if the text is in a legacy code page, convert "
                       "it, as with `iconv -f WINDOWS-1252 -t UTF-8`",
                       (uint8_t)text.bytes[valid]);
}

/* JSON starts with an ASCII character, so even without a mark the zero bytes tell the encoding. */
int source_open(struct source *source, const char *bytes, size_t length)
{
    struct text whole = {length > 0 ? bytes : "", length};
    size_t mark = strlen(UTF8_MARK);

    *source = (struct source){whole, NULL};
    if (length > HD_JSON_MAX_BYTES)
        return hd_fail(-ERANGE, "the JSON text has %zu bytes, and the limit is %u", length,
                       HD_JSON_MAX_BYTES);

    for (size_t i = 0; i < COUNT_OF(wide_encodings); i++) {
        struct text rest = whole;
        uint32_t first = 0;
        take_unit(&wide_encodings[i], &rest, &first);
        if (first == BYTE_ORDER_MARK || (first > 0 && first < 0x80))
            return convert(source, &wide_encodings[i], first == BYTE_ORDER_MARK ? rest : whole);
    }
    if (length >= mark && memcmp(bytes, UTF8_MARK, mark) == 0)
        source->text = (struct text){bytes + mark, length - mark};
    return check_utf8(source->text);
}

void source_close(struct source *source)
{
    free(source->converted);
    *source = (struct source){0};
}
