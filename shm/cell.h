/* Cells: how values lie in a value arena's data, in 32-bit units.
 *
 *     [capacity, if flagged] [head] [data] [member index, if the object is large]
 *
 * A slot's word locates the head, [length:27 | has capacity:1 | type:4]. Text is followed by a NUL.
 * An array's data is tokens; an object's is pairs of key and value tokens. A container with a
 * capacity may have unused entries, and grows into them in place: the daemon stores the tokens,
 * then the index entry, then the head, each with release. */
#pragma once

#include "shm/slot.h"
#include "shm/support/text.h"

#define CELL_UNIT_BYTES 4U
#define CELL_HAS_CAPACITY 0x10U
#define MEMBERS_UNINDEXED_MAX 16U
#define TEXT_PIECE_BYTES (1U << 16) /* longer text is sent in pieces and ends with its hash */

/* The values of the public enum hd_type. */
enum cell_type {
    CELL_INVALID,
    CELL_NULL,
    CELL_BOOL,
    CELL_INT,
    CELL_DOUBLE,
    CELL_HANDLE,
    CELL_STRING,
    CELL_BYTES,
    CELL_ARRAY,
    CELL_OBJECT,
    CELL_TYPES,
};

/* The first slots of every value arena. */
enum immortal {
    IMMORTAL_INVALID,
    IMMORTAL_NULL,
    IMMORTAL_FALSE,
    IMMORTAL_TRUE,
    IMMORTALS,
};

/* A token is [kind:2 | slot index:30]. The kind tells without a load what cannot have children. */
enum token_kind {
    TOKEN_SCALAR,
    TOKEN_TEXT,
    TOKEN_CONTAINER,
    TOKEN_PLACEHOLDER, /* it was one when the token was made */
};

static inline uint32_t token_make(enum cell_type type, uint32_t index)
{
    enum token_kind kind = type >= CELL_ARRAY     ? TOKEN_CONTAINER
                           : type >= CELL_STRING  ? TOKEN_TEXT
                           : type == CELL_INVALID ? TOKEN_PLACEHOLDER
                                                  : TOKEN_SCALAR;
    return (uint32_t)kind << 30 | index;
}

static inline uint32_t token_index(uint32_t token)
{
    return token & 0x3fffffffU;
}

static inline bool token_is_leaf(uint32_t token)
{
    return token >> 30 < TOKEN_CONTAINER;
}

static inline uint32_t head_make(enum cell_type type, uint32_t length, bool has_capacity)
{
    return length << 5 | (has_capacity ? CELL_HAS_CAPACITY : 0) | type;
}

static inline enum cell_type head_type(uint32_t head)
{
    return (enum cell_type)(head & 0xfU);
}

static inline uint32_t head_length(uint32_t head)
{
    return head >> 5;
}

static inline uint32_t head_with_length(uint32_t head, uint32_t length)
{
    return length << 5 | (head & 0x1fU);
}

static inline uint32_t head_tokens(uint32_t head)
{
    enum cell_type type = head_type(head);
    return type == CELL_OBJECT ? head_length(head) * 2 : type == CELL_ARRAY ? head_length(head) : 0;
}

/* Of a container. */
static inline uint32_t head_entry_tokens(uint32_t head)
{
    return head_type(head) == CELL_OBJECT ? 2 : 1;
}

static inline uint32_t cell_capacity(const uint32_t *cell, uint32_t head)
{
    return head & CELL_HAS_CAPACITY ? cell[-1] : head_length(head);
}

/* An integer beyond 64 bits is a double, the nearest one, with its digits and a NUL after it. Their
 * count is the cell's capacity, and the head's length is 0. So a program that knows nothing of such
 * integers sees an ordinary double. */
#define HEAD_OF_DIGITS (CELL_HAS_CAPACITY | CELL_DOUBLE)
#define DIGITS_OFFSET 3U /* in units, from the head */

/* Empty for any other value. */
static inline struct text cell_digits(const uint32_t *cell, uint32_t head)
{
    if (head != HEAD_OF_DIGITS)
        return (struct text){"", 0};
    return (struct text){(const char *)(cell + DIGITS_OFFSET), cell[-1]};
}

static inline uint32_t member_index_entries(uint32_t capacity)
{
    if (capacity <= MEMBERS_UNINDEXED_MAX)
        return 0;
    return (uint32_t)power_of_two_from(capacity + capacity / 2);
}

/* An index entry is [hash:7 | position + 1:25], or 0. Collisions take the next entry. */
static inline uint32_t member_entry_make(uint64_t hash, uint32_t position)
{
    return (uint32_t)(hash >> 57) << 25 | (position + 1);
}

#define MEMBER_ENTRY_POSITION_MASK 0x1ffffffU

static inline uint32_t member_entry_position(uint32_t entry)
{
    return (entry & MEMBER_ENTRY_POSITION_MASK) - 1;
}

const char *cell_type_name(enum cell_type type);

/* All the units of a cell with this head and capacity. */
uint64_t cell_units(uint32_t head, uint32_t capacity);

/* Copies any cell whole, with `head` as its head, into cell_units() of room. Returns the copy's
 * head. The daemon may be changing the cell meanwhile: each unit is the one before or after. */
uint32_t *cell_copy(uint32_t *room, const uint32_t *cell, uint32_t head);

/* An arena as a reader needs it. */
struct cell_space {
    const uint64_t *words;
    const uint32_t *cells;
    const uint64_t *member_key;
};

#define MEMBER_ABSENT UINT32_MAX

/* Most keys are so short that two loads, which may overlap, beat a call. */
static inline bool is_same_text(const char *stored, struct text key)
{
    size_t length = key.length;

    if (length < 4 || length > 16)
        return length == 0 || (*stored == *key.bytes && memcmp(stored, key.bytes, length) == 0);
    if (length < 8)
        return memcmp(stored, key.bytes, 4) == 0 &&
               memcmp(stored + length - 4, key.bytes + length - 4, 4) == 0;
    return memcmp(stored, key.bytes, 8) == 0 &&
           memcmp(stored + length - 8, key.bytes + length - 8, 8) == 0;
}

/* The acquires here pair with the releases in the daemon's persist_u32() and persist_u64(). */
static inline bool member_has_key(const struct cell_space *space, const uint32_t *object,
                                  uint32_t position, struct text key)
{
    uint32_t token = LOAD_ACQUIRE(object[1 + (size_t)position * 2]);
    uint64_t word = LOAD_ACQUIRE(space->words[token_index(token)]);
    const uint32_t *cell = space->cells + word_location(word);

    return head_length(*cell) == key.length && is_same_text((const char *)(cell + 1), key);
}

uint32_t cell_find_indexed_member(const struct cell_space *space, const uint32_t *object,
                                  uint32_t head, struct text key);

/* The position of a key among the first head_length(head) members, or MEMBER_ABSENT. */
static inline uint32_t cell_find_member(const struct cell_space *space, const uint32_t *object,
                                        uint32_t head, struct text key)
{
    if (cell_capacity(object, head) > MEMBERS_UNINDEXED_MAX)
        return cell_find_indexed_member(space, object, head, key);
    for (uint32_t position = 0; position < head_length(head); position++)
        if (member_has_key(space, object, position, key))
            return position;
    return MEMBER_ABSENT;
}
