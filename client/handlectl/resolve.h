/* What an operand stands for. A name may look like a number; where both readings lead somewhere,
 * and not to the same place, nothing is guessed. These end the program if they find nothing. */
#pragma once

#include "client/handlectl/options.h"

#define RESOLVE_OPTIONS (TAKES(BY_NAME) | TAKES(BY_NUMBER))

/* Finds arenas that cannot be opened too: a damaged one, or the caller's own with mode 0. */
hd_arena resolve_arena(const struct arguments *arguments, const char *text);

/* The handle may be stale. */
hd_handle resolve_handle(const struct arguments *arguments, const char *text);

/* As a handle, which must be that of a live queue. */
hd_handle resolve_queue(const struct arguments *arguments, const char *text);
