/* Value arenas, as the rest of the daemon sees them. The conventions are those of core.h. */
#pragma once

#include "daemon/core/session.h"

/* ---- Requests ---- */

struct build_slice {
    uint32_t sequence;
    bool last;
    const uint32_t *ops;
    size_t op_count;
    const uint64_t *numbers;
    size_t number_count;
    struct text text;
};

/* After the last slice, the root becomes the request's result. May return CORE_AGAIN. */
int values_build(struct core *core, struct session *session, struct arena *arena,
                 const struct build_slice *slice);

/* The values of the wire's Change.Kind. */
enum change_kind {
    CHANGE_APPEND = 1,
    CHANGE_SET_AT,
    CHANGE_REMOVE_AT,
    CHANGE_SET,
    CHANGE_REMOVE,
    CHANGE_FILL,
};

struct change {
    enum change_kind kind;
    uint64_t target, index, child;
    struct text key;
};

/* May return CORE_AGAIN. */
int values_change(struct core *core, struct session *session, struct arena *arena,
                  const struct change *change);

/* A client has pinned the value, too late for the scan of a collection under way. */
int values_root(struct core *core, struct arena *arena, uint64_t handle);

/* A client has dropped a retain, or all its holds. */
void values_roots_changed(struct core *core, struct arena *arena);

/* Collects and compacts in full. Returns a ticket. */
uint64_t values_collect(struct core *core, struct arena *arena);
bool values_has_collected(const struct arena *arena, uint64_t ticket);
uint64_t values_collections(const struct arena *arena);

/* ---- Names and sessions ---- */

int value_find(struct core *core, struct arena *arena, uint64_t handle, uint32_t *index);

/* An anchor is a reference from outside the arena that the daemon itself keeps. */
void value_anchor(struct core *core, struct arena *arena, uint64_t handle);
void value_unanchor(struct core *core, struct arena *arena, uint64_t handle);

/* With the request's commit, an ARENA_UNTIL_EMPTY arena starts to count as having held a value. */
void values_journal_use(struct core *core, struct arena *arena);

/* The same at once, for an arena whose first value will not come. */
void values_end_once_empty(struct core *core, struct arena *arena);

/* Lets go of the value that the session made last. */
void values_drop_fresh(struct core *core, struct session *session);
void values_finish_request(struct core *core, struct session *session);
void values_abandon_build(struct core *core, struct session *session);

/* ---- Background work ---- */

/* True if the arena takes part in this scan of the clients' holds. */
bool values_begin_scan(struct core *core, struct arena *arena);
void values_note_hold(struct core *core, struct arena *arena, uint64_t hold,
                      enum hold_region region);
void values_end_scan(struct core *core, struct arena *arena);
void values_step(struct core *core);

/* ---- The arena's life ---- */

int values_create(struct core *core, struct arena *arena);
void values_cover_slots(struct arena *arena, uint32_t count);
void values_begin_destroy(struct arena *arena);

/* Makes the handle stale, and leaves the cell for guards to read. */
void value_revoke(struct core *core, struct arena *arena, uint32_t index);
void values_free(struct arena *arena);

/* The value arena's part of census_take(), recovery and the audit. */
const char *values_census(const struct core *core, const struct arena *arena, struct contents *out);
void values_recover(struct core *core, struct arena *arena);
void values_resume(struct core *core, struct arena *arena);
const char *values_audit(const struct core *core, const struct arena *arena,
                         const struct contents *found);
