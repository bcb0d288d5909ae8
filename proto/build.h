/* The ops of a Build request: [count:28 | code:4]. */
#pragma once

#include "shm/cell.h"
#include "shm/limits.h"

/* Up to CELL_OBJECT a code is the type of the value that it makes:
 *
 *   invalid               a placeholder
 *   null, bool            the count is the truth value
 *   int, double, handle   takes the next of `numbers`
 *   string, bytes         the count is the length. Up to TEXT_PIECE_BYTES it takes that much of
 *                         `text`; longer text follows in BUILD_PIECE ops
 *   array, object         the count is that of the elements, or the pairs, that follow */
enum build_code {
    BUILD_EXISTING = CELL_TYPES, /* takes a value's handle from `numbers` */
    BUILD_PIECE,                 /* takes `count` bytes of `text`: whole characters, for a string */
    BUILD_DIGITS, /* an integer beyond 64 bits; its digits come as a string's bytes do */

    /* A short string that is sent once, however often it occurs. The first has the count
     * place * REMEMBERED_LENGTHS + length, and takes the text. The second's count is the place. */
    BUILD_REMEMBER,
    BUILD_REPEAT,

    /* A container's op needs its count, which a writer knows only at its end. So that the entries
     * need not wait for that, each can be sent as a tree of its own and set aside in a place, and
     * later be taken from there as if it were made anew. See op_set_aside() and op_take(). */
    BUILD_ASIDE,
};

#define REMEMBERED_PLACES 16384U
#define REMEMBERED_LENGTHS 256U
#define ASIDE_PLACES 65536U

static inline uint32_t op_make(uint32_t code, uint32_t count)
{
    return count << 4 | code;
}

static inline uint32_t op_code(uint32_t op)
{
    return op & 0xfU;
}

static inline uint32_t op_count(uint32_t op)
{
    return op >> 4;
}

/* Follows a whole tree, after which another begins. */
static inline uint32_t op_set_aside(uint32_t place)
{
    return op_make(BUILD_ASIDE, place * 2);
}

static inline uint32_t op_take(uint32_t place)
{
    return op_make(BUILD_ASIDE, place * 2 + 1);
}

static inline bool op_sets_aside(uint32_t op)
{
    return op_code(op) == BUILD_ASIDE && op_count(op) % 2 == 0;
}

static inline uint32_t op_aside_place(uint32_t op)
{
    return op_count(op) / 2;
}

/* How many values follow as its entries, keys included. */
static inline uint32_t op_children(uint32_t op)
{
    return op_count(op) * (op_code(op) == CELL_OBJECT ? 2 : op_code(op) == CELL_ARRAY);
}

static inline bool op_takes_number(uint32_t op)
{
    return (op_code(op) >= CELL_INT && op_code(op) <= CELL_HANDLE) || op_code(op) == BUILD_EXISTING;
}

static inline bool op_is_text(uint32_t op)
{
    return op_code(op) == CELL_STRING || op_code(op) == CELL_BYTES || op_code(op) == BUILD_DIGITS;
}

static inline bool op_starts_pieces(uint32_t op)
{
    return op_is_text(op) && op_count(op) > TEXT_PIECE_BYTES;
}

static inline uint32_t op_text_bytes(uint32_t op)
{
    if (op_code(op) == BUILD_REMEMBER)
        return op_count(op) % REMEMBERED_LENGTHS;
    return (op_is_text(op) && !op_starts_pieces(op)) || op_code(op) == BUILD_PIECE ? op_count(op)
                                                                                   : 0;
}

static inline bool op_can_be_key(uint32_t op)
{
    return op_code(op) == BUILD_REPEAT || op_code(op) == BUILD_REMEMBER ||
           op_code(op) == BUILD_ASIDE ||
           (op_code(op) == CELL_STRING && op_count(op) <= VALUE_KEY_MAX_BYTES);
}
