/* Finds a number or a text by its content. The table is in many small parts, so that growing one
 * never takes long, and its hash is keyed. */
#pragma once

#include "shm/cell.h"

#define INTERN_SHARDS 256U

struct arena;

struct intern_entry {
    uint32_t hash;
    uint32_t index; /* 0: empty */
};

struct intern_shard {
    struct intern_entry *entries;
    uint32_t count, capacity;
};

struct intern {
    uint64_t key[2];
    struct intern_shard shards[INTERN_SHARDS];
};

uint32_t intern_hash(const struct intern *intern, enum cell_type type, struct text content);

/* Starts to fetch what intern_find() will look at first. */
void intern_prefetch(const struct intern *intern, uint32_t hash);

/* The value's slot index, or 0. */
uint32_t intern_find(const struct arena *arena, enum cell_type type, struct text content,
                     uint32_t hash);
void intern_add(struct intern *intern, uint32_t hash, uint32_t index);

/* These do nothing for a value of a kind that is not interned. */
void intern_remember(struct arena *arena, uint32_t index);
void intern_forget(struct arena *arena, uint32_t index);

void intern_free(struct intern *intern);
