#include "daemon/store/bits.h"

#include <string.h>

#define SPARSE_PAGE_BITS 32768U
#define FREED_AT_ONCE_BYTES (64 * KIB)

uint32_t bits_find(const uint64_t *bits, uint32_t from, uint32_t to, bool value)
{
    uint64_t flip = value ? 0 : UINT64_MAX;
    while (from < to) {
        uint64_t word = (bits[from / 64] ^ flip) >> from % 64;
        if (word != 0)
            return min_u32(from + lowest_bit(word), to);
        from = (from | 63) + 1;
    }
    return to;
}

void bits_assign(uint64_t *bits, uint32_t from, uint32_t to, bool value)
{
    while (from < to) {
        uint32_t count = min_u32(to - from, 64 - from % 64);
        uint64_t mask = UINT64_MAX >> (64 - count) << from % 64;
        bits[from / 64] = value ? bits[from / 64] | mask : bits[from / 64] & ~mask;
        from += count;
    }
}

bool array_extend(void *address_of_array, size_t old_bytes, size_t new_bytes)
{
    char *array;

    if (new_bytes <= old_bytes)
        return true;
    memcpy(&array, address_of_array, sizeof(array));
    array = realloc(array, new_bytes);
    if (!array)
        return false;
    memset(array + old_bytes, 0, new_bytes - old_bytes);
    memcpy(address_of_array, &array, sizeof(array));
    return true;
}

bool array_free_some(void *address_of_array, size_t *bytes)
{
    void *array;

    memcpy(&array, address_of_array, sizeof(array));
    *bytes -= min_u64(*bytes, FREED_AT_ONCE_BYTES);
    void *rest = *bytes > 0 ? realloc(array, *bytes) : NULL;
    if (!rest) {
        free(array);
        *bytes = 0;
    }
    memcpy(address_of_array, &rest, sizeof(rest));
    return !rest;
}

static size_t bytes_for_bits(uint32_t count)
{
    return round_up(count, 64) / 8;
}

bool bitset_extend(struct bitset *set, uint32_t capacity)
{
    if (capacity <= set->capacity)
        return true;
    capacity = (uint32_t)round_up(capacity, 64);
    if (!array_extend(&set->bits, bytes_for_bits(set->capacity), bytes_for_bits(capacity)) ||
        !array_extend(&set->summary, bytes_for_bits(set->capacity / 64),
                      bytes_for_bits(capacity / 64)))
        return false;
    set->capacity = capacity;
    return true;
}

void bitset_free(struct bitset *set)
{
    free(set->bits);
    free(set->summary);
    *set = (struct bitset){0};
}

void bitset_find_lowest_word(struct bitset *set)
{
    set->lowest_word = bits_find(set->summary, set->lowest_word, set->capacity / 64, true);
}

uint64_t bitset_take_word(struct bitset *set, uint32_t wanted, uint32_t *word)
{
    if (set->bits[set->lowest_word] == 0)
        bitset_find_lowest_word(set);
    *word = set->lowest_word;

    uint64_t all = set->bits[*word];
    uint64_t left = wanted < 64 ? all : 0;
    for (; left != 0 && wanted > 0; wanted--)
        left &= left - 1;
    set->bits[*word] = left;
    if (left == 0)
        set->summary[*word / 64] &= ~bit_mask(*word);
    set->count -= (uint32_t)__builtin_popcountll(all ^ left);
    return all ^ left;
}

bool sparse_set_add(struct sparse_set *set, uint32_t member)
{
    struct map_entry *entry = map_put(&set->pages, member / SPARSE_PAGE_BITS + 1);

    if (entry && !entry->pointer)
        entry->pointer = calloc(1, bytes_for_bits(SPARSE_PAGE_BITS));
    uint64_t *page = entry ? entry->pointer : NULL;
    if (page)
        page[member % SPARSE_PAGE_BITS / 64] |= bit_mask(member);
    return page != NULL;
}

bool sparse_set_has(const struct sparse_set *set, uint32_t member)
{
    const uint64_t *page = map_get(&set->pages, member / SPARSE_PAGE_BITS + 1);
    return page && bit_test(page, member % SPARSE_PAGE_BITS);
}

void sparse_set_free(struct sparse_set *set)
{
    MAP_FOR_EACH (entry, &set->pages)
        free(entry->pointer);
    map_free(&set->pages);
}
