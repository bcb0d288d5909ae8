/* Writes a moment as a saved file. It touches nothing of the core, so any thread can do it. */
#pragma once

#include "daemon/saving/moment.h"

/* Returns 0 or a negative errno. Either way the moment holds nothing back afterwards. */
int moment_write(struct moment *moment, int fd, uint64_t *written_bytes);
