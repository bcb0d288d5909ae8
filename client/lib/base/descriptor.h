/* A descriptor that the library keeps open.
 *
 * A program may close it, as one that daemonizes does with all of them, and open something else
 * under the same number. So the library knows a socket or a pipe by its inode, and checks that
 * before it uses or closes the number. */
#pragma once

#include "shm/support/basics.h"

#include <sys/stat.h>

struct own_fd {
    int fd; /* -1: none */
    dev_t device;
    ino_t inode;
};

/* Takes a new descriptor, or -1, for which it returns false. */
static inline bool own_fd_take(struct own_fd *own, int fd)
{
    struct stat status = {0};

    fd = fd_above_stdio(fd);
    if (fd >= 0)
        fstat(fd, &status);
    *own = (struct own_fd){fd, status.st_dev, status.st_ino};
    return fd >= 0;
}

static inline bool own_fd_is_ours(const struct own_fd *own)
{
    struct stat status;

    return own->fd >= 0 && fstat(own->fd, &status) == 0 && status.st_ino == own->inode &&
           status.st_dev == own->device;
}

static inline void own_fd_close(struct own_fd *own)
{
    if (own_fd_is_ours(own))
        close(own->fd);
    own->fd = -1;
}
