/* The hash table under the daemon's names, clones and watches, as it splits and merges. */
#include "shm/support/map.h"
#include "tests/support/harness.h"

#define KEYS 50000U
#define SHARD_MAX_CAPACITY 4096U

static uint64_t key_of(uint64_t number)
{
    return number << 20;
}

/* It must have exactly the numbers from `first` to `last`, and no shard that takes long to move. */
static void expect_range(const struct map *map, uint64_t first, uint64_t last)
{
    uint64_t visited = 0;
    bool is_right = true;

    for (uint64_t number = 1; number <= KEYS; number++) {
        const struct map_entry *entry = map_find(map, key_of(number));
        is_right &= number < first || number > last ? !entry : entry && entry->number == number;
    }
    MAP_FOR_EACH (entry, map) {
        is_right &= map_from(map, map_position(map, entry)) == entry;
        visited++;
    }
    for (uint32_t i = 0; i < map->other_count; i++)
        is_right &= map->others[i].capacity <= SHARD_MAX_CAPACITY;
    ck_assert(is_right && map->first.capacity <= SHARD_MAX_CAPACITY);
    ck_assert(visited == last + 1 - first && map->count == visited);
}

TEST_WITH(a_map_keeps_its_entries_as_it_grows_and_shrinks, TEST_NO_DAEMON | TEST_ONCE)
{
    struct map map = {0};

    for (uint64_t number = 1; number <= KEYS; number++) {
        map_put(&map, key_of(number))->number = number;
        if (number % 9973 == 0)
            expect_range(&map, 1, number);
    }
    for (uint64_t number = 1; number < KEYS; number++) {
        map_remove(&map, key_of(number));
        if (number % 9973 == 0)
            expect_range(&map, number + 1, KEYS);
    }
    expect_range(&map, KEYS, KEYS);
    ck_assert_uint_eq(map.other_count, 0);
    map_free(&map);
}
