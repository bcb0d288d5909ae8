/* Checks a value arena's cells, for recovery and the audit. Only reads. */
#pragma once

#include "daemon/values/values.h"

/* The verify() and audit() of `struct arena_kind`. */
const char *values_verify(const struct core *core, const struct arena *arena, struct contents *out);
const char *values_audit(const struct core *core, const struct arena *arena,
                         struct contents *found);
