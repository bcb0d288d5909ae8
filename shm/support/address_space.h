#pragma once

#include "shm/support/basics.h"

/* This process's limit on address space (ulimit -v), and how much of that is not mapped yet. Both
 * are UINT64_MAX if there is no limit. */
struct address_space {
    uint64_t limit_bytes, free_bytes;
};

struct address_space address_space_measure(void);
