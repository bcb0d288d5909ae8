/* How large an arena's files are, and what its limits are if its creator names none. */
#pragma once

#include "daemon/arenas/arena.h"

/* Sets the identity's limits, `data_bytes` and `slot_capacity`. */
void sizing_choose(const struct arena_kind *kind, const struct arena_spec *spec,
                   struct table_identity *identity);
