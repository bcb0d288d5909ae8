/* The daemon's half of shm/lookup.h: turning clients' inline code off for an arena. */
#pragma once

#include "daemon/arenas/arena.h"

/* Makes each attached client's next look-up in the arena go through the library. False if one of
 * them keeps its ends in private memory, out of reach, as the first release's library does. */
bool lookups_clear(struct core *core, const struct arena *arena);

/* For a destroyed arena. Returns the offset from which no client reads its table any more, or 0 if
 * the table is too small to be worth the trouble. */
uint64_t lookups_close(struct core *core, const struct arena *arena);
