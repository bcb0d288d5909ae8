/* Gives free pages back to the system, once they have stayed free for a while: a page that churn
 * needs again costs far more to fault in than to keep. */
#pragma once

#include "daemon/arenas/arena.h"

void trim_schedule(struct core *core, struct arena *arena);

/* Call after giving blocks or pages back to the arena's heap. */
static inline void trim_later(struct core *core, struct arena *arena)
{
    if (!arena->needs_trim)
        trim_schedule(core, arena);
}

/* Starts a trim that also gives back pages that were freed just now. Returns a ticket for
 * trim_has_finished(). */
uint64_t trim_now(struct core *core, struct arena *arena);
bool trim_has_finished(const struct arena *arena, uint64_t ticket);
void trim_all_now(struct core *core);

void trim_step(struct core *core);
