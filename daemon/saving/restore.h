/* Makes a new instance from a saved file.
 *
 * It fills shared memory as a daemon would have left it, and then recovers from that, so a file
 * gets all the checks that recovery makes. Until both are done the state file has
 * STATE_MAGIC_RESTORING, and no daemon takes it for an instance. */
#pragma once

#include "daemon/store/core.h"
#include "proto/saved/parts.h"

/* As core_open(), on a backing that has no instance. The cause of a failure is in `parts`; the
 * caller then closes the core and removes its files. */
int core_restore(struct core *core, struct backing *backing, const struct core_config *config,
                 struct part_reader *parts);
