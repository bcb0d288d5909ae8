#include "daemon/server/system/lock.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>

#define PATIENCE_NS (500 * NS_PER_MS)
#define RETRY_US 2000U

bool lock_is_named(const struct lock *lock)
{
    struct stat opened;
    struct stat named;
    return fstat(lock->fd, &opened) == 0 && lstat(lock->path, &named) == 0 &&
           opened.st_dev == named.st_dev && opened.st_ino == named.st_ino;
}

static int try_lock(struct lock *lock)
{
    lock->was_left = access(lock->path, F_OK) == 0;
    lock->fd = open(lock->path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (lock->fd < 0)
        return -errno;

    /* Its last holder may have removed the file after we opened it. */
    if (flock(lock->fd, LOCK_EX | LOCK_NB) == 0 && lock_is_named(lock))
        return 0;
    close_fd(&lock->fd);
    return -EWOULDBLOCK;
}

int lock_take(struct lock *lock, const char *path)
{
    uint64_t deadline = monotonic_ns() + PATIENCE_NS;
    int r;

    snprintf(lock->path, sizeof(lock->path), "%s", path);
    while ((r = try_lock(lock)) == -EWOULDBLOCK && monotonic_ns() < deadline)
        usleep(RETRY_US);
    return r;
}

int lock_renew(struct lock *lock)
{
    if (lock_is_named(lock))
        return 0;
    close_fd(&lock->fd);
    return try_lock(lock);
}

void lock_release(struct lock *lock)
{
    if (lock->fd >= 0 && lock_is_named(lock))
        unlink(lock->path);
    close_fd(&lock->fd);
}
