/* The rounds of collection that values.h describes. */
#pragma once

#include "daemon/values/values.h"

/* A client has pinned the value, too late for the scan of a collection under way. */
int values_root(struct core *core, struct arena *arena, uint64_t handle);

/* A client has dropped a retain, or all its holds. */
void values_roots_changed(struct core *core, struct arena *arena);

/* Collects and compacts in full. Returns a ticket. */
uint64_t values_collect(struct core *core, struct arena *arena);
bool values_has_collected(const struct arena *arena, uint64_t ticket);

/* True if the arena takes part in this scan of the clients' holds. */
bool values_begin_scan(struct core *core, struct arena *arena);
void values_note_hold(struct core *core, struct arena *arena, uint64_t hold,
                      enum hold_region region);
void values_end_scan(struct core *core, struct arena *arena);
void values_begin_destroy(struct arena *arena);

void values_want_round(struct core *core, struct arena *arena);

/* One slice of the arena's round. */
void round_step(struct core *core, struct arena *arena);
bool sweep_slice(struct core *core, struct arena *arena);

/* In an arena that collects always, CORE_AGAIN until a full collection has run. */
int values_collect_first(struct core *core, struct session *session, struct arena *arena);
