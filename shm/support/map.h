/* A hash table from non-zero 64-bit keys to numbers or pointers. All zero is empty.
 *
 * No call takes long, however large the map is. It is made of shards, each a small open-addressed
 * table, and grows by splitting one shard at a time, in turn (linear hashing). It shrinks by
 * merging them again. */
#pragma once

#include "shm/support/basics.h"

struct map_entry {
    uint64_t key;
    union {
        uint64_t number;
        void *pointer;
    };
};

struct map_shard {
    struct map_entry *entries;
    uint32_t count, capacity;
};

struct map {
    struct map_shard first; /* most maps have no other */
    struct map_shard *others;
    uint32_t other_count, other_capacity;
    size_t count;
    uint64_t seed;
};

/* Entries move when the map is changed. */
struct map_entry *map_find(const struct map *map, uint64_t key);

/* Finds the entry, or adds it with the value 0. NULL: out of memory. */
struct map_entry *map_put(struct map *map, uint64_t key);
void map_remove(struct map *map, uint64_t key);
void map_free(struct map *map);

/* Frees a large map in short steps: call it, and nothing else but map_free(), until it is true. */
bool map_free_some(struct map *map);

static inline void *map_get(const struct map *map, uint64_t key)
{
    struct map_entry *entry = map_find(map, key);
    return entry ? entry->pointer : NULL;
}

/* The first entry at or after a position, or NULL. */
struct map_entry *map_from(const struct map *map, uint64_t position);
uint64_t map_position(const struct map *map, const struct map_entry *entry);

/* The body must not add or remove entries. */
/* NOLINTBEGIN(bugprone-macro-parentheses): `entry` is declared */
#define MAP_FOR_EACH(entry, map)                            \
    for (struct map_entry *entry = map_from(map, 0); entry; \
         entry = map_from(map, map_position(map, entry) + 1))
/* NOLINTEND(bugprone-macro-parentheses) */
