/* The lists of all layers and all kinds of arena, and the background work of them all. */
#pragma once

#include "daemon/store/layer.h"

extern const struct layer *const all_layers[];
extern const struct arena_kind *const all_kinds[];

/* Does one slice of each kind of background work that is due at `core->now_ns`. */
void core_step(struct core *core);

/* When core_step() next has something to do: 0 for now, or NEVER. */
uint64_t core_due_ns(const struct core *core);
