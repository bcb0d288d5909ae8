/* An arena as the daemon has it: its files, and what is derived from them. */
#pragma once

#include "daemon/arenas/arenas.h"
#include "daemon/arenas/kind.h"
#include "daemon/store/heap.h"
#include "shm/table.h"

/* An arena's live objects, and its held ones: freed, but not yet reusable. Stock counts as live
 * here; stock_count_arena() tells how much of it there is. */
struct tally {
    uint64_t objects, bytes;
    uint64_t held_objects, held_bytes;
};

/* What can be worked out from the slots alone. A survey does that, for recovery and for the audit.
 */
struct contents {
    struct tally tally;
    struct heap heap;
    struct bitset free_slots;
    struct map clones; /* by location: [live handles:32 | live or held handles:32] */
};

/* The pass over an arena's chunks that gives free pages back; see trim.h.
 *
 *   IDLE -> TIMED     the timer fires, and the arena has chunks to trim
 *   any -> FORCED     a request needs the memory now; the pass starts again
 *   either -> IDLE    the pass reaches the end of the heap */
enum trim_phase {
    TRIM_IDLE,
    TRIM_TIMED,  /* spares the chunks that were in use since the last pass */
    TRIM_FORCED, /* spares nothing */
};

/* See daemon/lifetimes/observers.h. */
struct slot_observer {
    struct slot_observer *next;
    /* The slot's word, meta or tag is about to change. */
    void (*before_change)(struct slot_observer *self, uint32_t index);
};

struct arena {
    uint64_t *words, *metas;
    uint32_t *tags;
    uint32_t slot_count;
    struct slot_observer *observers;
    const struct arena_kind *kind;
    void *kind_state;        /* declared by the kind */
    struct arena_life *life; /* declared by daemon/lifetimes/ */
    uint64_t allocations, frees;
    struct contents contents;

    uint64_t reference;
    uint32_t id;
    struct table *table;
    struct file table_file, data_file;
    struct list link;
    struct text_entry name;
    char *damage; /* not NULL: nothing else is loaded, and the files are left alone */

    struct user *user;
    uint64_t charged_bytes;
    uint32_t charged_ids;
    uint32_t slots_reserved[3]; /* how far the words, metas and tags are backed */

    uint32_t audits;            /* that are in the middle of this arena */
    uint32_t reservations;      /* requests that have taken space and not yet published it */
    uint64_t unpublished_bytes; /* that space, which the tally includes */

    bool destroyed;

    struct list trim_link;
    uint32_t trim_cursor;
    enum trim_phase trim_phase;
    bool needs_trim; /* some chunk is left for the next pass */
    uint64_t forced_trims;
};

struct arena_spec {
    struct text name; /* NULL bytes: unnamed */
    uint64_t max_bytes, max_objects;
    uint32_t flags, mode, gid;
    bool for_document;
    uint64_t client_space_bytes, daemon_space_bytes; /* address space left; 0: no limit */
    uint64_t recycling_key, dead_arena;              /* see daemon/lifetimes/spares.h; 0: none */
};

/* The arena that a reference names or that a handle points into, destroyed or damaged as it may
 * be; NULL if there is none. */
struct arena *arena_at(const struct core *core, uint64_t handle);

/* Records that a client has looked the arena up or mapped it, so that arena_abandon() spares it. */
void arena_note_opened(struct arena *arena);

/* Backs the pages with memory, in whole system pages, and takes what it reserves off `*allowance`.
 * CORE_AGAIN if that runs out first. With `zeroed`, the new pages are sure to be zero. They are
 * added to `fresh`, if that is not NULL, as pairs of first page and count. */
int arena_reserve_pages(struct core *core, struct arena *arena, uint32_t first, uint32_t pages,
                        uint32_t *allowance, bool zeroed, u32_vector *fresh);

/* Zeroes the pages, and gives back the system pages that they cover whole. */
void arena_discard_pages(struct core *core, struct arena *arena, uint32_t first, uint32_t pages);

/* -ENOSPC if this much more would break the arena's own limits. */
int arena_check_room(struct core *core, const struct arena *arena, uint64_t objects,
                     uint64_t bytes);
int arena_refuse_fragmented(struct core *core, const struct arena *arena);

/* "arena 7", or with its name if it has one. */
struct arena_label {
    char text[sizeof(struct quoted) + 16];
};
struct arena_label arena_label(const struct arena *arena);
#define LABEL(arena) (arena_label(arena).text)

const struct arena_kind *kind_for_flags(const struct core *core, uint32_t flags);

/* The kind of an arena that is damaged, or not bound to its table yet. It has no functions. */
extern const struct arena_kind unloaded_kind;

/* For recovery as well as creation. */
struct arena *arena_new(struct core *core, uint32_t id);
void arena_bind_table(struct core *core, struct arena *arena);
bool contents_init(struct contents *contents, const struct arena *arena);
void contents_free(struct contents *contents);
bool contents_free_some(struct contents *contents); /* true once all is freed */
uint64_t identity_checksum(const struct table_identity *identity);
void arena_free(struct core *core, struct arena *arena);

/* For the names of arenas and of handles alike. */
int name_check(struct core *core, struct text text);
