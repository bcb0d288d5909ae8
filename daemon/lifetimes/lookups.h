/* The daemon's half of shm/lookup.h: turning clients' inline code off for an arena. */
#pragma once

#include "daemon/core/arena.h"

/* Call before publishing objects of a byte arena whose pages end at `end_page`. */
void lookups_widen(struct core *core, struct arena *arena, uint32_t end_page);

/* For a destroyed arena. Returns the offset from which no client reads its table any more, or 0 if
 * the table is too small to be worth the trouble. */
uint64_t lookups_close(struct core *core, const struct arena *arena);
