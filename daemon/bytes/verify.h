/* Checks byte arenas, for recovery and the audit. Each returns NULL, or the first fault. */
#pragma once

#include "daemon/bytes/bytes.h"

const char *bytes_verify(const struct core *core, const struct arena *arena, struct contents *out);
const char *bytes_audit(const struct core *core, const struct arena *arena, struct contents *found);
const char *held_objects_fault(const struct core *core);
