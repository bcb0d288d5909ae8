#include "client/json/escapes.h"

#include "client/json/source.h"

#include <errno.h>

#define UNIT_ESCAPE_BYTES 6U /* \uXXXX */

/* The code unit of a \uXXXX at the offset, or -1. */
static long unit_escape(struct text text, size_t at)
{
    long unit = 0;

    if (!text_has_at(text, at, "\\u") || !span_fits(at, UNIT_ESCAPE_BYTES, text.length))
        return -1;
    for (size_t i = 2; i < UNIT_ESCAPE_BYTES; i++) {
        int c = (uint8_t)text.bytes[at + i];
        int lower = c | 0x20;
        if (c >= '0' && c <= '9')
            unit = unit * 16 + c - '0';
        else if (lower >= 'a' && lower <= 'f')
            unit = unit * 16 + lower - 'a' + 10;
        else
            return -1;
    }
    return unit;
}

/* At least one byte follows the backslash at `*at`. Moves past the escape. */
static int take_escape(struct text text, size_t *at, uint32_t *character)
{
    static const uint8_t short_escapes[UINT8_MAX + 1] = {
        ['"'] = '"',  ['\\'] = '\\', ['/'] = '/',  ['b'] = '\b',
        ['f'] = '\f', ['n'] = '\n',  ['r'] = '\r', ['t'] = '\t',
    };
    uint8_t letter = (uint8_t)text.bytes[*at + 1];

    if (short_escapes[letter]) {
        *character = short_escapes[letter];
        *at += 2;
        return 0;
    }
    long unit = unit_escape(text, *at);
    if (unit < 0)
        return source_fail(text, *at, -EINVAL, "%s; a backslash itself is written \\\\",
                           letter == 'u' ? "\\u needs four hex digits" : "unknown escape");
    if (unit >= 0xd800 && unit <= 0xdfff) {
        long low = unit_escape(text, *at + UNIT_ESCAPE_BYTES);
        if (unit > 0xdbff || low < 0xdc00 || low > 0xdfff)
            return source_fail(text, *at, -EINVAL,
                               "\\u%04lx is a lone surrogate, which is not a character", unit);
        unit = join_surrogates((uint32_t)unit, (uint32_t)low);
        *at += UNIT_ESCAPE_BYTES;
    }
    *character = (uint32_t)unit;
    *at += UNIT_ESCAPE_BYTES;
    return 0;
}

static int fail_control(struct text text, size_t at)
{
    uint8_t c = (uint8_t)text.bytes[at];

    if (c == '\n' || c == '\r')
        return source_fail(text, at, -EINVAL,
                           "the line ends inside a string; close it, or write \\n");
    return source_fail(text, at, -EINVAL,
                       "a control character in a string must be escaped, as \\u%04x", c);
}

int string_unescape(struct text text, size_t *at, byte_vector *room, struct text *out)
{
    room->count = 0;
    for (size_t next = *at + 1;;) {
        size_t end = string_plain_end(text, next);
        uint32_t character = 0;

        if (end == text.length || (text.bytes[end] == '\\' && end + 1 == text.length))
            return source_fail(text, *at, -EINVAL,
                               "the text ends inside the string that starts here");
        if (!VECTOR_RESERVE(room, end - next + UTF8_MAX_BYTES))
            return source_fail(text, *at, -ENOMEM, "this process is out of memory");
        memcpy(room->items + room->count, text.bytes + next, end - next);
        room->count += end - next;
        next = end;

        if (text.bytes[next] == '"') {
            *out = (struct text){(const char *)room->items, room->count};
            *at = next + 1;
            return 0;
        }
        int r = text.bytes[next] == '\\' ? take_escape(text, &next, &character)
                                         : fail_control(text, next);
        if (r < 0)
            return r;
        room->count += encode_utf8(character, (char *)room->items + room->count);
    }
}
