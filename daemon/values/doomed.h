/* The stored record of a sweep. A sweep frees containers that still refer to each other, so one
 * that is cut off must be finished by the next daemon. The marks are private; so before it begins,
 * the slots that are not marked are written to the state file, and the table's `sweeping` commits
 * them.
 *
 * The record counts for containers only. An unmarked number or text can come into use again during
 * the sweep, when an equal one is made; after a restart, its count of references decides. */
#pragma once

#include "daemon/values/values.h"

/* Reserves and charges the bitmap for an arena that grows to so many slots. */
int doomed_reserve(struct core *core, struct arena *arena, uint32_t slots);

/* Stores which of the slots from `first` on, to the end of its segment, are unmarked. */
bool doomed_store_segment(struct core *core, struct arena *arena, uint32_t first);

/* The bitmap of the sweep under way, for the caller to free. NULL if it is missing. */
uint64_t *doomed_load(const struct core *core, const struct arena *arena);

/* For a slot whose cell is known to be sound. `doomed` may be NULL. */
bool is_doomed(const struct arena *arena, const uint64_t *doomed, uint32_t index);

/* After a restart. The arena is charged for them whether or not this succeeds. */
void doomed_reserve_all(struct core *core, struct arena *arena);
