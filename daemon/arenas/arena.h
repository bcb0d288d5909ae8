/* An arena as the daemon has it: its files, and what is derived from them. */
#pragma once

#include "daemon/core/core.h"
#include "daemon/core/heap.h"
#include "shm/table.h"

/* Stock counts as live here; stock_count() tells how much of it there is. */
struct tally {
    uint64_t objects, bytes;
    uint64_t held_objects, held_bytes;
};

/* What follows from the slots alone. A census derives it, for recovery and for the audit. */
struct contents {
    struct tally tally;
    struct heap heap;
    struct bitset free_slots;
    struct map clones; /* by location: [live handles:32 | live or held handles:32] */
};

enum arena_ending {
    ENDING_NOT,
    ENDING_REVOKING,
    ENDING_HELD, /* until no pin is left */
    ENDING_DISCARDING,
};

struct arena {
    uint64_t *words, *metas;
    uint32_t *tags;
    uint32_t slot_count;
    uint32_t watch_count;
    struct values *values; /* NULL in a byte arena */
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
    uint32_t doomed_reserved;   /* the same for a value arena's bitmaps in the state file */

    uint32_t announced_pages; /* the `top_pages` that this daemon has made clients see */
    VECTOR(struct lane *) lanes;
    uint64_t stock_objects, stock_bytes; /* in all lanes, with what is issued but not settled */
    uint32_t lowest_free_lane;
    uint32_t reservations; /* requests that have taken space and not yet published it */

    bool destroyed;
    enum arena_ending ending;
    uint32_t ending_cursor;
    uint64_t ending_number, ending_scan;
    struct list ending_link, holding_link;

    struct list trim_link;
    uint32_t trim_cursor;
    bool trim_running, trim_forced, trim_again;
    uint64_t forced_trims;
};

struct arena_spec {
    struct text name; /* NULL bytes: unnamed */
    uint64_t max_bytes, max_objects;
    uint32_t flags, mode, gid;
    bool for_document;
    uint64_t client_space_bytes, daemon_space_bytes; /* address space left; 0: no limit */
};

enum right {
    RIGHT_NONE,
    RIGHT_READ,
    RIGHT_WRITE,
    RIGHT_DESTROY, /* a writer or the owner */
    RIGHT_OWN,
};

/* ---- arena.c ---- */

/* Its reference becomes the request's result. */
int arena_create(struct core *core, struct session *session, const struct arena_spec *spec);

/* The arena that a reference names or that a handle points into, destroyed or damaged as it may
 * be; NULL if there is none. */
struct arena *arena_at(const struct core *core, uint64_t handle);

/* The same, but it must be in working order, and the session must have the right. */
int arena_find(struct core *core, const struct session *session, uint64_t handle, enum right right,
               struct arena **out);
int arena_find_by_name(struct core *core, const struct session *session, struct text name,
                       struct arena **out);

/* From now on some client may be counting on the arena. */
void arena_note_opened(struct arena *arena);

/* Reserves those of the pages that are not resident, and the rest of their system pages: about
 * `*allowance` of them, else CORE_AGAIN. With `zeroed`, the new pages are sure to be zero. They are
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

/* For recovery as well as creation. */
struct arena *arena_new(struct core *core, uint32_t id);
void arena_bind_table(struct core *core, struct arena *arena);
bool contents_init(struct contents *contents, const struct table_identity *identity);
void contents_free(struct contents *contents);
uint64_t identity_checksum(const struct table_identity *identity);
void arena_free(struct core *core, struct arena *arena);

/* ---- access.c ---- */

bool arena_allows(const struct arena *arena, const struct session *session, enum right right);
int arena_check_right(struct core *core, const struct arena *arena, const struct session *session,
                      enum right right);
int access_check_settings(struct core *core, const struct session *session, uint32_t gid,
                          uint32_t mode);

#define ACCESS_UNCHANGED UINT32_MAX
int arena_set_access(struct core *core, struct session *session, struct arena *arena, uint32_t uid,
                     uint32_t gid, uint32_t mode);

/* ---- destroy.c ---- */

/* CORE_AGAIN until every handle is stale and all that is not pinned is given back. */
int arena_destroy(struct core *core, struct session *session, uint64_t reference);

/* Its creator has no use for it. It goes, unless another client may be counting on it. */
void arena_abandon(struct core *core, struct arena *arena);

/* Starts destroying in the background, or takes it up again after a restart. */
void arena_begin_destroy(struct core *core, struct arena *arena);
void arena_continue_destroy(struct core *core, struct arena *arena);

/* Call when the last held object has been reclaimed. */
void arena_unheld(struct core *core, struct arena *arena);
void arenas_step(struct core *core);
