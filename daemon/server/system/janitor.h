/* The last close of a large, unlinked file frees all its pages in one system call. A short-lived
 * thread makes that call, so that clients do not wait for it. */
#pragma once

#include "shm/support/basics.h"

/* Unmaps and closes. `fd` may be negative, and `base` NULL. Unless `discard_from` is 0, the
 * mapping's pages from there on go back to the system even if other processes still map the file.
 */
void janitor_dispose(int fd, void *base, size_t bytes, size_t discard_from);
