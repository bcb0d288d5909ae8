/* A view is one client's use of an arena that the process has mapped; see mappings.h. A view keeps
 * its mapping, and lasts as long as its client, since threads read through it with no lock. */
#pragma once

#include "client/lib/base/client.h"
#include "client/lib/mapped/mappings.h"

struct view {
    uint64_t arena; /* 0: retired, or not attached in this session */
    const struct table *table;
    const uint64_t *metas;
    const uint32_t *tags;
    char *data;
    bool values, writable;
    struct mapping *mapping;

    /* Under the client's lock */
    hd_client *client;
    uint64_t mapped_arena; /* 0: retired */
    uint32_t access[3];    /* the table's uid, gid and mode when it was attached */
    u32_vector published_ids;
    uint64_t retired_ns;
    struct list link, mapping_link;
};

/* Where a handle points, whether or not it is live. */
struct place {
    struct view *view;
    uint32_t index;
};

static inline void view_catch_up(const struct view *view)
{
    mapping_catch_up(view->mapping, view->table);
}

/* That many slots can be read. */
static inline uint32_t view_slot_count(const struct view *view)
{
    uint32_t count = LOAD_ACQUIRE(view->table->slot_count);

    view_catch_up(view);
    return count;
}

/* The bytes that the word leads to can be read. */
static inline uint64_t place_word(struct place place)
{
    uint64_t word = LOAD_ACQUIRE(place.view->table->words[place.index]);

    view_catch_up(place.view);
    return word;
}

static inline void *place_bytes(struct place place, uint64_t word)
{
    return place.view->data + (uint64_t)word_location(word) * BLOCK_UNIT_BYTES;
}

static inline bool arena_exists(const hd_client *client, uint64_t reference)
{
    return reference != 0 && directory_arena(client->directory, handle_id(reference)) == reference;
}

/* For after a look through a view: a thread can stall for so long that the view has gone to
 * another arena meanwhile, and then the handle's own has ended. */
static inline bool arena_has_ended_under(const hd_client *client, hd_handle handle)
{
    uint64_t entry = directory_entry(client->directory, handle_id(handle));
    return handle_generation(handle) < entry_floor(entry);
}

/* A prefetch cannot fault, so a wild handle needs no check. */
static inline void prefetch_word(const hd_client *client, hd_handle handle)
{
    uintptr_t words = (uintptr_t)LOAD_RELAXED(client->lookup.words[handle_id(handle)]);
    __builtin_prefetch((const void *)(words + (uint32_t)handle * sizeof(uint64_t)));
}

/* Both attach the arena if need be, and are otherwise free of locks and system calls. */
int view_of_arena(hd_client *client, uint64_t reference, struct view **out);
int view_locate(hd_client *client, hd_handle handle, struct place *out);

/* NULL unless the arena exists and is attached. */
struct view *view_if_attached(const hd_client *client, uint64_t reference);

/* Without a request, and so false for an arena that is not attached and not yet quite gone. */
bool arena_is_destroyed(const hd_client *client, uint64_t reference);

/* In a forked child, for an object that it cannot retain: its bytes become a private copy. */
void views_make_private(hd_client *client, hd_handle handle);

/* Attaches again if the arena's access has changed, and fails unless the data can be written. */
int view_make_writable(hd_client *client, uint64_t reference, struct view **out);
