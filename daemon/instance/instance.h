/* Opening and closing the core. */
#pragma once

#include "daemon/store/core.h"

/* Starts a new instance, or recovers the one that the backing has. Sessions come back open; the
 * caller ends those whose process is gone. `core` starts all zero; close it even if this fails. */
int core_open(struct core *core, struct backing *backing, const struct core_config *config);

/* Frees private memory. Shared memory stays for the next daemon. */
void core_close(struct core *core);
