#include "daemon/store/text_index.h"

#include "daemon/store/core.h"

static uint64_t hash_of(const struct text_index *index, struct text text)
{
    return siphash(index->key, text.bytes, text.length) | 1;
}

struct text_entry *text_index_find(const struct text_index *index, struct text text)
{
    struct text_entry *entry = map_get(&index->by_hash, hash_of(index, text));
    while (entry && !text_equal(entry->text, text))
        entry = entry->same_hash;
    return entry;
}

void text_index_add(struct text_index *index, struct text_entry *entry)
{
    struct map_entry *chain = must_put(&index->by_hash, hash_of(index, entry->text));
    entry->same_hash = chain->pointer;
    chain->pointer = entry;
}

void text_index_remove(struct text_index *index, struct text_entry *entry)
{
    struct map_entry *chain = map_find(&index->by_hash, hash_of(index, entry->text));
    if (!chain)
        return;

    struct text_entry *first = chain->pointer;
    for (struct text_entry **link = &first; *link; link = &(*link)->same_hash) {
        if (*link == entry) {
            *link = entry->same_hash;
            break;
        }
    }
    chain->pointer = first;
    if (!first)
        map_remove(&index->by_hash, chain->key);
}
