/* The one walk that checks an arena's shared memory and derives its contents. It only reads.
 * Recovery keeps what it derives; the audit compares that with what the daemon believes. */
#pragma once

#include "daemon/arenas/arena.h"

/* These return NULL, or the first fault in words. */

const char *identity_fault(const struct core *core, const struct arena *arena);

/* The identity is sound, and the arena bound to its table. Free `out` in any case. */
const char *arena_verify(const struct core *core, const struct arena *arena, struct contents *out);
