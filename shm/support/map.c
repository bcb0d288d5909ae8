#include "shm/support/map.h"

#define SHARD_MIN_CAPACITY 8U

/* The average count of a shard, above which one is split, and below which two are merged. */
#define SPLIT_ENTRIES 640U
#define MERGE_ENTRIES (SPLIT_ENTRIES / 4)

/* Its upper half picks the shard, and its lower half the place there. */
static uint64_t hash_of(const struct map *map, uint64_t key)
{
    uint64_t mixed = (key ^ map->seed) * 0x9e3779b97f4a7c15U;
    mixed = (mixed ^ mixed >> 32) * 0xd6e8feb86659fd93U;
    return mixed ^ mixed >> 32;
}

static uint32_t highest_bit_of(uint32_t number)
{
    return 1U << (31 - __builtin_clz(number));
}

/* Shard n was split from the shard that is n without its highest bit. Keys whose own shard does not
 * exist yet are still there. */
static uint32_t shard_number(const struct map *map, uint64_t hash)
{
    if (LIKELY(map->other_count == 0))
        return 0;
    uint32_t top = highest_bit_of(map->other_count);
    uint32_t number = (uint32_t)(hash >> 32) & (2 * top - 1);
    return number <= map->other_count ? number : number - top;
}

static struct map_shard *shard_at(const struct map *map, uint32_t number)
{
    return number == 0 ? (struct map_shard *)&map->first : &map->others[number - 1];
}

static struct map_shard *shard_of(const struct map *map, uint64_t hash)
{
    return shard_at(map, shard_number(map, hash));
}

static struct map_entry *probe(const struct map_shard *shard, uint64_t hash, uint64_t key)
{
    size_t at = hash & (shard->capacity - 1);
    while (shard->entries[at].key != 0 && shard->entries[at].key != key)
        at = (at + 1) & (shard->capacity - 1);
    return &shard->entries[at];
}

/* An empty shard with room for so many entries. */
static bool shard_make(struct map_shard *shard, uint32_t count)
{
    uint32_t capacity = SHARD_MIN_CAPACITY;

    while (capacity / 4 * 3 < count)
        capacity *= 2;
    *shard = (struct map_shard){calloc(capacity, sizeof(struct map_entry)), 0, capacity};
    return shard->entries != NULL;
}

/* Frees a shard that is no longer part of the map. The map has room for its entries. */
static void scatter(struct map *map, struct map_shard old)
{
    for (uint32_t i = 0; i < old.capacity; i++) {
        if (old.entries[i].key == 0)
            continue;
        uint64_t hash = hash_of(map, old.entries[i].key);
        struct map_shard *shard = shard_of(map, hash);
        *probe(shard, hash, old.entries[i].key) = old.entries[i];
        shard->count++;
    }
    free(old.entries);
}

static bool make_room(struct map *map, struct map_shard *shard, uint32_t more)
{
    struct map_shard old = *shard;
    struct map_shard larger;

    if (old.count + more <= old.capacity / 4 * 3)
        return true;
    if (!shard_make(&larger, old.count + more))
        return false;
    /* A randomised address: a peer that picks the keys cannot pick collisions. */
    if (map->seed == 0)
        map->seed = (uintptr_t)larger.entries;
    *shard = larger;
    scatter(map, old);
    return true;
}

/* Without the memory for it, the map stays as it is, and its shards grow instead. */
static void split(struct map *map)
{
    if (map->other_count == map->other_capacity) {
        uint32_t capacity = map->other_capacity * 2 + 1;
        struct map_shard *others = reallocarray(map->others, capacity, sizeof(*others));
        if (!others)
            return;
        map->others = others;
        map->other_capacity = capacity;
    }

    uint32_t number = map->other_count + 1;
    struct map_shard *parent = shard_at(map, number - highest_bit_of(number));
    struct map_shard old = *parent;
    struct map_shard halves[2] = {0};
    if (!shard_make(&halves[0], old.count) || !shard_make(&halves[1], old.count)) {
        free(halves[0].entries);
        return;
    }
    *parent = halves[0];
    map->others[map->other_count++] = halves[1];
    scatter(map, old);
}

static void merge(struct map *map)
{
    uint32_t number = map->other_count;
    struct map_shard last = *shard_at(map, number);

    if (!make_room(map, shard_at(map, number - highest_bit_of(number)), last.count))
        return;
    map->other_count--;
    scatter(map, last);
}

struct map_entry *map_find(const struct map *map, uint64_t key)
{
    if (map->count == 0)
        return NULL;
    uint64_t hash = hash_of(map, key);
    struct map_entry *entry = probe(shard_of(map, hash), hash, key);
    return entry->key != 0 ? entry : NULL;
}

struct map_entry *map_put(struct map *map, uint64_t key)
{
    struct map_entry *entry = map_find(map, key);
    if (entry)
        return entry;
    if (map->count >= ((size_t)map->other_count + 1) * SPLIT_ENTRIES)
        split(map);

    struct map_shard *shard = shard_of(map, hash_of(map, key));
    if (!make_room(map, shard, 1))
        return NULL;
    entry = probe(shard, hash_of(map, key), key);
    *entry = (struct map_entry){.key = key};
    shard->count++;
    map->count++;
    return entry;
}

void map_remove(struct map *map, uint64_t key)
{
    struct map_entry *entry = map_find(map, key);
    if (!entry)
        return;

    /* Close the gap, so that no probe stops short of its entry. */
    struct map_shard *shard = shard_of(map, hash_of(map, key));
    struct map_entry *entries = shard->entries;
    size_t mask = shard->capacity - 1;
    size_t gap = (size_t)(entry - entries);
    for (size_t at = (gap + 1) & mask; entries[at].key != 0; at = (at + 1) & mask) {
        if (((at - hash_of(map, entries[at].key)) & mask) >= ((at - gap) & mask)) {
            entries[gap] = entries[at];
            gap = at;
        }
    }
    entries[gap].key = 0;
    shard->count--;

    if (--map->count == 0 && map->first.capacity > SHARD_MIN_CAPACITY)
        map_free(map);
    else if (map->count < (size_t)map->other_count * MERGE_ENTRIES)
        merge(map);
}

bool map_free_some(struct map *map)
{
    if (map->other_count > 0) {
        free(map->others[--map->other_count].entries);
        return false;
    }
    free(map->first.entries);
    free(map->others);
    *map = (struct map){0};
    return true;
}

void map_free(struct map *map)
{
    while (!map_free_some(map))
        continue;
}

/* A position is a shard's number and a place in it, 32 bits each. */
struct map_entry *map_from(const struct map *map, uint64_t position)
{
    uint32_t at = (uint32_t)position;

    for (uint32_t number = (uint32_t)(position >> 32); number <= map->other_count; number++) {
        for (const struct map_shard *shard = shard_at(map, number); at < shard->capacity; at++)
            if (shard->entries[at].key != 0)
                return &shard->entries[at];
        at = 0;
    }
    return NULL;
}

uint64_t map_position(const struct map *map, const struct map_entry *entry)
{
    uint32_t number = shard_number(map, hash_of(map, entry->key));
    return (uint64_t)number << 32 | (uint64_t)(entry - shard_at(map, number)->entries);
}
