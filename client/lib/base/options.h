/* The options structs that programs pass in, which may grow from release to release. */
#pragma once

#include <stddef.h>

/* Copies a caller's options struct into ours, whose fields beyond the caller's stay as they are.
 * `first_size` is its size in release 1.0. NULL is allowed. */
int options_copy(void *ours, size_t our_size, size_t first_size, const void *theirs);
