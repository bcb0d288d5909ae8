#include "daemon/values/intern.h"

#include "daemon/values/cells.h"

#define SHARD_MIN_ENTRIES 8U

uint32_t intern_hash(const struct intern *intern, enum cell_type type, struct text content)
{
    const uint64_t key[2] = {intern->key[0] + type, intern->key[1]};
    return (uint32_t)siphash(key, content.bytes, content.length);
}

static struct text content_of(const uint32_t *cell)
{
    if (head_type(*cell) < CELL_STRING)
        return (struct text){(const char *)(cell + 1), sizeof(uint64_t)};
    return cell_text(cell);
}

static uint32_t home_of(const struct intern_shard *shard, uint32_t hash)
{
    return hash / INTERN_SHARDS & (shard->capacity - 1);
}

static uint32_t after(const struct intern_shard *shard, uint32_t at)
{
    return (at + 1) & (shard->capacity - 1);
}

void intern_prefetch(const struct intern *intern, uint32_t hash)
{
    const struct intern_shard *shard = &intern->shards[hash % INTERN_SHARDS];

    if (shard->count > 0)
        __builtin_prefetch(&shard->entries[home_of(shard, hash)]);
}

uint32_t intern_find(const struct arena *arena, enum cell_type type, struct text content,
                     uint32_t hash)
{
    const struct intern_shard *shard = &values_of(arena)->intern.shards[hash % INTERN_SHARDS];
    if (shard->count == 0)
        return 0;

    for (uint32_t at = home_of(shard, hash); shard->entries[at].index; at = after(shard, at)) {
        if (shard->entries[at].hash != hash)
            continue;
        const uint32_t *cell = cell_of(arena, shard->entries[at].index);
        if (head_type(*cell) == type && text_equal(content_of(cell), content))
            return shard->entries[at].index;
    }
    return 0;
}

static void place(struct intern_shard *shard, struct intern_entry entry)
{
    uint32_t at = home_of(shard, entry.hash);
    while (shard->entries[at].index != 0)
        at = after(shard, at);
    shard->entries[at] = entry;
}

static void resize(struct intern_shard *shard, uint32_t capacity)
{
    struct intern_shard old = *shard;

    shard->entries = must_calloc(capacity * sizeof(struct intern_entry));
    shard->capacity = capacity;
    for (uint32_t i = 0; i < old.capacity; i++)
        if (old.entries[i].index != 0)
            place(shard, old.entries[i]);
    free(old.entries);
}

void intern_add(struct intern *intern, uint32_t hash, uint32_t index)
{
    struct intern_shard *shard = &intern->shards[hash % INTERN_SHARDS];

    if (shard->count >= shard->capacity / 4 * 3)
        resize(shard, max_u32(shard->capacity * 2, SHARD_MIN_ENTRIES));
    place(shard, (struct intern_entry){hash, index});
    shard->count++;
}

/* A filled placeholder is a copy of another value, so it is not interned. It is the only number or
 * text whose cell has a capacity, which is how it is recognised. */
static bool hash_if_interned(const struct arena *arena, uint32_t index, uint32_t *hash)
{
    const uint32_t *cell = cell_of(arena, index);
    enum cell_type type = head_type(*cell);
    uint32_t length = head_length(*cell);

    if (type < CELL_INT || type > CELL_BYTES || (*cell & CELL_HAS_CAPACITY) ||
        length > VALUE_INTERN_MAX_BYTES)
        return false;
    *hash = length > TEXT_PIECE_BYTES
                ? cell[cell_units(*cell, length) - 1]
                : intern_hash(&values_of(arena)->intern, type, content_of(cell));
    return true;
}

void intern_remember(struct arena *arena, uint32_t index)
{
    uint32_t hash;
    if (hash_if_interned(arena, index, &hash))
        intern_add(&values_of(arena)->intern, hash, index);
}

void intern_forget(struct arena *arena, uint32_t index)
{
    uint32_t hash;
    if (!hash_if_interned(arena, index, &hash))
        return;

    struct intern_shard *shard = &values_of(arena)->intern.shards[hash % INTERN_SHARDS];
    struct intern_entry *entries = shard->entries;
    uint32_t gap = home_of(shard, hash);
    while (entries[gap].index != index)
        gap = after(shard, gap);

    /* Place the entries after it anew, so that no probe stops short at the gap. */
    entries[gap].index = 0;
    for (uint32_t at = after(shard, gap); entries[at].index != 0; at = after(shard, at)) {
        struct intern_entry entry = entries[at];
        entries[at].index = 0;
        place(shard, entry);
    }
    if (--shard->count < shard->capacity / 8 && shard->capacity > SHARD_MIN_ENTRIES)
        resize(shard, shard->capacity / 2);
}

void intern_free(struct intern *intern)
{
    for (uint32_t i = 0; i < INTERN_SHARDS; i++)
        free(intern->shards[i].entries);
}
