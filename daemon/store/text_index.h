/* Finds structs by a text that each of them holds. Keyed, so chosen texts cannot make it slow. */
#pragma once

#include "shm/support/map.h"
#include "shm/support/text.h"

struct text_entry {
    struct text text;
    struct text_entry *same_hash;
};

struct text_index {
    uint64_t key[2];
    struct map by_hash;
};

struct text_entry *text_index_find(const struct text_index *index, struct text text);
void text_index_add(struct text_index *index, struct text_entry *entry);

/* Does nothing if the entry is not in the index. */
void text_index_remove(struct text_index *index, struct text_entry *entry);
