/* Lets a long job, such as a save or an audit, read an arena's slots while requests change them. It
 * is told before each change, and the arena's table stays mapped until it is done. */
#pragma once

#include "daemon/arenas/arena.h"

void arena_observe(struct arena *arena, struct slot_observer *observer);
void arena_unobserve(struct core *core, struct arena *arena, struct slot_observer *observer);
