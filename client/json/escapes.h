/* JSON strings, from their quotes and escapes to their characters. */
#pragma once

#include "shm/support/text.h"
#include "shm/support/vector.h"

/* The offset of the first quote, backslash or control character from `at` on, or the text's length.
 * It looks at eight bytes at a time: subtracting from each byte borrows only if that is smaller. */
static inline size_t string_plain_end(struct text text, size_t at)
{
    const uint64_t ones = 0x0101010101010101U;

    for (uint64_t word; at + sizeof(word) <= text.length; at += sizeof(word)) {
        memcpy(&word, text.bytes + at, sizeof(word));
        uint64_t borrows =
            ((word ^ ones * '"') - ones) | ((word ^ ones * '\\') - ones) | (word - ones * ' ');
        uint64_t found = borrows & ~word & ones * 0x80;
        if (found != 0)
            return at + (size_t)__builtin_ctzll(found) / 8;
    }
    while (at < text.length && text.bytes[at] != '"' && text.bytes[at] != '\\' &&
           (uint8_t)text.bytes[at] >= ' ')
        at++;
    return at;
}

int string_unescape(struct text text, size_t *at, byte_vector *room, struct text *out);

/* Takes the string whose opening quote is at `*at`, and moves past it. `*out` is part of the text,
 * or, if there are escapes, of `room`. */
static inline int string_take(struct text text, size_t *at, byte_vector *room, struct text *out)
{
    size_t start = *at + 1;
    size_t end = string_plain_end(text, start);

    if (UNLIKELY(end == text.length || text.bytes[end] != '"'))
        return string_unescape(text, at, room, out);
    *out = (struct text){text.bytes + start, end - start};
    *at = end + 1;
    return 0;
}
