/* A queue's pipe, which wakes the ends that wait in poll or epoll. Nobody wants its contents: each
 * write is an edge for the epoll sets that hold it. It is never empty, since that would take back
 * the edges which they have not reported yet. */
#pragma once

#include <unistd.h>

/* Two pages, the least that can be drained in part. */
#define BELL_PIPE_BYTES 8192U

/* The descriptor is open for reading and writing, and does not block. A full pipe is half drained.
 */
static inline void bell_pipe_ring(int fd)
{
    char half[BELL_PIPE_BYTES / 2];

    if (write(fd, "", 1) < 0 && read(fd, half, sizeof(half)) >= 0)
        (void)!write(fd, "", 1);
}
