#pragma once

#include "daemon/values/values.h"

/* The mark bits of an arena that is still as state version 1 had it, or NULL. */
const uint64_t *version_1_marks(const struct arena *arena);

/* Call when no sweep needs those marks any more. */
void values_migrate(struct core *core, struct arena *arena);
