/* Checks a value arena's cells, for recovery and the audit. Only reads.
 *
 * The counts of references cannot be followed through changes. So while the audit is in a value
 * arena, that arena's collector pauses, and requests that would build or change a value there
 * wait. Its readers, names and holds go on, as do all other arenas. It can also be destroyed. */
#pragma once

#include "daemon/arenas/survey.h"
#include "daemon/values/values.h"

extern const struct surveyor values_surveyor;
