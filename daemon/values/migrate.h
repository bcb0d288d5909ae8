/* Value arenas as state version 1 had them. Both files had the full length of their mappings, and
 * the table ended with the collector's marks, the first of which said that the arena was used.
 *
 * Nothing moves, and clients read nothing that is cut off, so they can stay attached. Shortening
 * the table is the commit: until then, the next daemon starts this again. */
#pragma once

#include "daemon/values/values.h"

/* The mark bits of an arena that is still as state version 1 had it, or NULL. */
const uint64_t *version_1_marks(const struct arena *arena);

/* Call when no sweep needs those marks any more. */
void values_migrate(struct core *core, struct arena *arena);
