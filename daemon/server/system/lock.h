/* A lock file, which makes sure of one daemon for an instance or a socket. */
#pragma once

#include "shm/support/basics.h"

struct lock {
    int fd; /* -1: not held */
    char path[160];
    bool was_left; /* the file was there before, as after a crash */
};

/* -EWOULDBLOCK if a live process has it; one that is dying gets a moment. */
int lock_take(struct lock *lock, const char *path);

/* Whether the path still leads to the file that we hold. */
bool lock_is_named(const struct lock *lock);

/* Takes it again, without waiting, if its file has been removed or replaced. */
int lock_renew(struct lock *lock);

/* Removes the file too. */
void lock_release(struct lock *lock);
