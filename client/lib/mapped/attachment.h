/* An attachment is one client's use of an arena that the process has mapped; see mappings.h.
 * Threads read through it with no lock, so it keeps its mapping and lasts as long as its client. */
#pragma once

#include "client/lib/link/gate.h"
#include "client/lib/link/session.h"
#include "client/lib/mapped/mappings.h"
#include "shm/support/vector.h"

struct access {
    uint32_t uid, gid, mode;
};

struct attachment {
    uint64_t arena; /* 0: retired, or not attached in this session */
    const struct table *table;
    const uint64_t *metas;
    const uint32_t *tags;
    char *data;
    bool values, writable;
    bool expects_stock; /* its files are recycled, and an earlier arena in them had stock */
    struct mapping *mapping;

    /* Under the client's lock */
    hd_client *client;
    uint64_t mapped_arena;           /* 0: retired */
    struct access access;            /* the arena's, when it was attached */
    uint64_t max_bytes, max_objects; /* a spare's table may be changing */
    u32_vector published_ids;
    uint64_t retired_ns;
    bool is_offered; /* a spare, to a request that is under way */
    struct list link, mapping_link;
};

/* What the layers above do for this one. */
struct attachment_hooks {
    /* With the client's lock. While either is true, no dead arena's range goes to another. */
    bool (*has_pin_in_ended_arena)(const hd_client *client);
    bool (*allocates_in_ended_arena)(const hd_client *client);
};

/* All attachments of a client. Each is in one of the four lists; retire.h explains them. */
struct attachments {
    struct list live, retired, spares, parked;
    size_t live_count, retired_count, spare_count;
    uint64_t arenas_ended; /* the directory's count when the live ones were last checked */
    struct gate gate;      /* one thread attaches at a time */
    const struct attachment_hooks *hooks;
    struct attachment *by_arena_id[SEGMENT_IDS];
    uint64_t published_ids[SEGMENT_IDS / 64]; /* a bit for each segment in the lookup tables */
};

static inline struct attachments *attachments_of(const hd_client *client)
{
    return STATE_IN(struct attachments, client->attachments);
}

/* Where a handle points, whether or not it is live. */
struct place {
    struct attachment *attachment;
    uint32_t index;
};

static inline void attachment_catch_up(const struct attachment *attachment)
{
    mapping_catch_up(attachment->mapping, attachment->table);
}

/* The number of slots, all of which are accessible on return. */
static inline uint32_t attachment_slot_count(const struct attachment *attachment)
{
    uint32_t count = LOAD_ACQUIRE(attachment->table->slot_count);

    attachment_catch_up(attachment);
    return count;
}

/* The slot's word. The bytes that it points to are accessible on return. */
static inline uint64_t place_word(struct place place)
{
    uint64_t word = LOAD_ACQUIRE(place.attachment->table->words[place.index]);

    attachment_catch_up(place.attachment);
    return word;
}

static inline void *place_bytes(struct place place, uint64_t word)
{
    return place.attachment->data + (uint64_t)word_location(word) * BLOCK_UNIT_BYTES;
}

static inline bool arena_exists(const hd_client *client, uint64_t reference)
{
    return reference != 0 &&
           directory_arena(directory_of(client), handle_id(reference)) == reference;
}

/* Check this after reading through an attachment. A thread can stall for so long that the
 * attachment has gone to another arena meanwhile. What it read is then meaningless, and the handle
 * is stale. */
static inline bool arena_has_ended_under(const hd_client *client, hd_handle handle)
{
    uint64_t entry = directory_entry(directory_of(client), handle_id(handle));
    return handle_generation(handle) < entry_floor(entry);
}

/* A prefetch cannot fault, so a wild handle needs no check. */
static inline void prefetch_word(const hd_client *client, hd_handle handle)
{
    uintptr_t words = (uintptr_t)LOAD_RELAXED(client->lookup.words[handle_id(handle)]);
    __builtin_prefetch((const void *)(words + (uint32_t)handle * sizeof(uint64_t)));
}

void attachments_init(hd_client *client, const struct attachment_hooks *hooks);

/* Both attach the arena if need be, and are otherwise free of locks and system calls. */
int attachment_for_arena(hd_client *client, uint64_t reference, struct attachment **out);
int handle_locate(hd_client *client, hd_handle handle, struct place *out);

/* With the client's lock: lets threads find a live attachment. */
void attachment_publish(struct attachment *attachment, uint64_t reference, bool is_writable);

/* NULL unless the arena exists and is attached. */
struct attachment *attachment_find(const hd_client *client, uint64_t reference);

/* Makes no request. So if the arena is not attached, this is true only once it has left the
 * directory. */
bool arena_is_destroyed(const hd_client *client, uint64_t reference);

/* In a forked child, for an object that it cannot retain: its bytes become a private copy. */
void attachments_make_private(hd_client *client, hd_handle handle);

/* Attaches again if the arena's access has changed, and fails unless the data can be written. */
int attachment_make_writable(hd_client *client, uint64_t reference, struct attachment **out);
