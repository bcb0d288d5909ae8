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
