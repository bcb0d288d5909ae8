#pragma once

#include "shm/support/basics.h"

#include <errno.h>
#include <linux/futex.h>
#include <sys/syscall.h>

/* Sleeps unless the word has changed from `seen`. Returns 0 or an errno. */
static inline int futex_wait(const uint32_t *word, uint32_t seen, bool is_shared,
                             uint64_t timeout_ns)
{
    struct timespec timeout = timespec_from_ns(timeout_ns);
    int operation = is_shared ? FUTEX_WAIT : FUTEX_WAIT_PRIVATE;
    return syscall(SYS_futex, word, operation, seen, timeout_ns == NEVER ? NULL : &timeout, NULL,
                   0) < 0
               ? errno
               : 0;
}
