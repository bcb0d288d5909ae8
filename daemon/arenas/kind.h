/* What differs between kinds of arena. Each kind is a folder that defines one of these, and a row
 * in daemon/instance/layers.c. Only the functions that are marked optional may be NULL. */
#pragma once

#include "daemon/store/core.h"
#include "shm/holds.h"

struct arena;
struct surveyor;

/* The figures of `handlectl list` that only some kinds have. */
struct kind_counts {
    uint64_t stock_objects, stock_bytes, collections;
};

struct arena_kind {
    const char *name, *interface; /* for errors: what it holds, and what to use on that */
    uint32_t flag;                /* the ARENA_ flag that selects it */
    uint32_t own_flags;           /* further flags that only this kind accepts */
    uint64_t max_bytes;           /* the highest limit that an arena can be given */
    uint32_t space_factor;        /* 2 if compaction needs a second copy's address space, else 1 */
    uint32_t skipped_pages;       /* at the start of the data, which the heap leaves out */
    uint32_t builtin_objects;     /* that even an empty arena has */
    uint32_t lookup_offset;       /* of its array in `struct lookup_ends` */
    bool has_metas;               /* each slot has a meta and a tag beside its word */
    bool daemon_writes_data;      /* so the daemon maps the data, and clients may only read it */
    bool recycles_files;          /* recover() can take up a wiped table, and empties the data */

    const struct surveyor *surveyor; /* for recovery and the audit; see survey.h */

    /* ---- The arena's life. create() and recover() set `kind_state`, and close() frees it. ---- */

    int (*create)(struct core *core, struct arena *arena);
    void (*recover)(struct core *core, struct arena *arena);
    /* Optional: the arena is about to have `count` slots. */
    int (*add_slots)(struct core *core, struct arena *arena, uint32_t count);
    /* Optional: has the arena destroyed as soon as it is empty. */
    void (*end_once_empty)(struct core *core, struct arena *arena);
    void (*begin_destroy)(struct arena *arena);
    void (*close)(struct arena *arena);

    /* ---- Handles and their names ---- */

    int (*find)(struct core *core, const struct arena *arena, uint64_t handle, uint32_t *index);
    /* Makes the handle in a live slot stale. Its memory stays, for those who hold it. */
    void (*revoke)(struct core *core, struct arena *arena, uint32_t index);
    /* Adds to the journal what changes when the slot gets a name. */
    void (*journal_naming)(struct core *core, struct arena *arena, uint32_t index);
    /* Optional: a name now stands for the handle, or no longer does. */
    void (*named)(struct core *core, struct arena *arena, uint64_t handle);
    void (*unnamed)(struct core *core, struct arena *arena, uint64_t handle);

    /* ---- Scans of the clients' holds; see daemon/lifetimes/reclaim.h ---- */

    /* A client has dropped a retain, or all its holds. */
    void (*holds_dropped)(struct core *core, struct arena *arena);
    /* True if the arena takes part in the scan that is beginning. */
    bool (*begin_scan)(struct core *core, struct arena *arena);
    void (*note_hold)(struct core *core, struct arena *arena, uint64_t hold,
                      enum hold_region region);
    /* Optional: all holds have been read. */
    void (*end_scan)(struct core *core, struct arena *arena);
    /* Only for a kind that calls reclaim_add(): releases those handles, or if they are pinned calls
     * reclaim_keep(). Stops at the first of another kind, and returns how many it has dealt with.
     */
    size_t (*release)(struct core *core, const uint64_t *handles, size_t count);
    /* Optional: starts a full garbage collection, and returns a ticket to wait for it with. */
    uint64_t (*collect)(struct core *core, struct arena *arena);
    bool (*has_collected)(const struct arena *arena, uint64_t ticket);

    /* ---- Inspection ---- */

    struct kind_counts (*count)(struct core *core, struct arena *arena);
    /* How many freed bytes cannot be reused because of this hold. */
    uint64_t (*bytes_held_by)(const struct core *core, const struct arena *arena, uint64_t hold);
};
