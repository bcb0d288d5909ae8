/* Mapping large, sparse files without filling them.
 *
 * After mlockall(MCL_FUTURE) the kernel touches every accessible page of a new mapping, which
 * allocates it, and counts even inaccessible ones against `ulimit -l`. So in such a process the
 * library makes its mappings unlocked, and locks the parts that it uses as they are touched. */
#pragma once

#include "shm/support/basics.h"

#include <sys/mman.h>

#define ZERO_PAGES (-1) /* in place of a descriptor */

struct pages {
    int fd;
    bool locks_new_mappings; /* this process does */
};

struct pages pages_begin(int fd);

/* At `address`, in place of what is there and with no moment in between, or with NULL, anywhere.
 * NULL, with errno, after a failure. */
void *pages_map(struct pages pages, void *address, size_t bytes, int protection, uint64_t offset);

/* Makes the pages that this range touches writable, and backs them. False, with errno, if not. */
bool pages_reserve(void *address, size_t bytes);

/* Gives back the pages that lie wholly in this range, and makes them inaccessible. */
void pages_release(void *address, size_t bytes);

/* Replaces the pages that this range touches by a private copy. */
bool pages_make_private(void *address, size_t bytes);

/* Fails with a message that `what` cannot be mapped, and which limit was hit. Returns `-error`. */
int fail_to_map(int error, const char *what, uint64_t bytes);

static inline size_t system_page_bytes(void)
{
    return (size_t)getpagesize();
}
