/* A session's sign of life: a lock on its holds file, which the kernel drops at death or exec.
 *
 * The lock belongs to an open file, and a mapping of that file is all that keeps it open. So the
 * program can close every descriptor without being taken for dead, and madvise() decides whether a
 * child that skips the fork handlers shares the lock. */
#pragma once

#include "client/lib/base/descriptor.h"
#include "proto/descriptors.h"

struct life {
    void *mapping;
    bool is_inherited; /* a forked child has the mapping too */

    /* A daemon of the first release gives no open file for the lock alone. With it the lock is the
     * kind that belongs to the process, and needs a descriptor. */
    struct own_fd descriptor;
};

#define LIFE_NONE ((struct life){.descriptor.fd = -1})

/* Takes ownership of `fd`, even on failure. `is_dedicated`: the daemon opened the file for this
 * lock alone. */
int life_begin(struct life *life, int fd, bool is_dedicated, bool is_inherited);
void life_end(struct life *life);

/* Closes descriptors that came from the daemon. One may be of the holds file, and closing that
 * drops a lock that belongs to the process, so this takes it again. */
void life_close_descriptors(const struct life *life, struct descriptors *descriptors);

/* In a forked child: returns what the child has of its parent's sign of life, for life_end(). */
struct life life_take_inherited(struct life *life);
