/* Checks byte arenas, for recovery and the audit. */
#pragma once

#include "daemon/arenas/survey.h"
#include "daemon/bytes/bytes.h"

extern const struct surveyor bytes_surveyor;

/* NULL, or the fault in words. */
const char *held_objects_fault(const struct core *core);
