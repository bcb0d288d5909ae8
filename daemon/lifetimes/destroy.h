/* The end of an arena, in slices: free every object, wait for the pins, give the memory back. */
#pragma once

#include "daemon/lifetimes/session.h"

/* CORE_AGAIN until every handle is stale and all that is not pinned is given back. */
int arena_destroy(struct core *core, struct session *session, uint64_t reference);

/* The creator gave up before it got the reply. Destroys the arena, unless another client may
 * already be using it. */
void arena_abandon(struct core *core, struct arena *arena);

/* Starts destroying in the background, or takes it up again after a restart. */
void arena_begin_destroy(struct core *core, struct arena *arena);
void arena_continue_destroy(struct core *core, struct arena *arena);

/* Starts destroying, and makes the first slice of handles stale before it returns. The 1.0.0
 * library needs that of an arena that ends by itself: a publisher that is refused looks at the
 * arena's null value to decide whether to start again. */
void arena_destroy_promptly(struct core *core, struct arena *arena);

/* Call when the last held object has been reclaimed. */
void arena_unheld(struct core *core, struct arena *arena);
void destroy_step(struct core *core);
