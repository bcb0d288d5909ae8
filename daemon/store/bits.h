/* Arrays of bits. Ranges are [from, to). */
#pragma once

#include "shm/support/map.h"

static inline bool bit_test(const uint64_t *bits, uint32_t at)
{
    return bits[at / 64] >> at % 64 & 1;
}

static inline uint64_t bit_mask(uint32_t at)
{
    return (uint64_t)1 << at % 64;
}

/* The first bit in the range that has the value, or `to`. */
uint32_t bits_find(const uint64_t *bits, uint32_t from, uint32_t to, bool value);
void bits_assign(uint64_t *bits, uint32_t from, uint32_t to, bool value);

/* realloc() that zeroes what it adds. False: out of memory, and nothing has changed. */
bool array_extend(void *address_of_array, size_t old_bytes, size_t new_bytes);

/* Frees a large array from its end, since the system takes long to unmap much at once. Lowers
 * `*bytes`, and returns true once the array is gone. */
bool array_free_some(void *address_of_array, size_t *bytes);

/* A set of numbers that finds its lowest member quickly. All zero is empty. */
struct bitset {
    uint64_t *bits;
    uint64_t *summary; /* a bit for each word that is not 0 */
    uint32_t capacity;
    uint32_t lowest_word; /* no member is before it */
    uint32_t count;
};

bool bitset_extend(struct bitset *set, uint32_t capacity);
void bitset_free(struct bitset *set);
void bitset_find_lowest_word(struct bitset *set);

/* `mask` has `count` bits, none of which is a member yet. */
static inline void bitset_add_word(struct bitset *set, uint32_t word, uint64_t mask, uint32_t count)
{
    set->bits[word] |= mask;
    set->summary[word / 64] |= bit_mask(word);
    set->lowest_word = min_u32(set->lowest_word, word);
    set->count += count;
}

static inline void bitset_add(struct bitset *set, uint32_t member)
{
    bitset_add_word(set, member / 64, bit_mask(member), 1);
}

/* It is a member. */
static inline void bitset_remove(struct bitset *set, uint32_t member)
{
    if ((set->bits[member / 64] &= ~bit_mask(member)) == 0)
        set->summary[member / 64 / 64] &= ~bit_mask(member / 64);
    set->count--;
}

/* The set is not empty. */
static inline uint32_t bitset_take_lowest(struct bitset *set)
{
    if (UNLIKELY(set->bits[set->lowest_word] == 0))
        bitset_find_lowest_word(set);
    uint32_t word = set->lowest_word;
    uint64_t bits = set->bits[word];
    set->bits[word] = bits & (bits - 1);
    if (set->bits[word] == 0)
        set->summary[word / 64] &= ~bit_mask(word);
    set->count--;
    return word * 64 + lowest_bit(bits);
}

/* Takes up to `wanted` of the lowest members that share a word, as a mask of that word. The set is
 * not empty. */
uint64_t bitset_take_word(struct bitset *set, uint32_t wanted, uint32_t *word);

/* A set of numbers that may lie far apart. Unlike a hash table of them, it never has to be rebuilt
 * at length as it grows. All zero is empty. */
struct sparse_set {
    struct map pages;
};

bool sparse_set_add(struct sparse_set *set, uint32_t member);
bool sparse_set_has(const struct sparse_set *set, uint32_t member);
void sparse_set_free(struct sparse_set *set);

static inline bool sparse_set_is_empty(const struct sparse_set *set)
{
    return set->pages.count == 0;
}
