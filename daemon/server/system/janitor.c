#include "daemon/server/system/janitor.h"

#include <pthread.h>
#include <sys/mman.h>
#include <sys/stat.h>

#define LARGE_BYTES (1 * MIB)
#define UNMAP_STEP_BYTES (1 * MIB)
#define STACK_BYTES (256 * KIB)

struct job {
    int fd;
    char *base;
    size_t bytes;
    size_t discard_from;
};

static void dispose(struct job job)
{
    if (job.base && job.discard_from != 0)
        madvise(job.base + job.discard_from, job.bytes - job.discard_from, MADV_REMOVE);
    if (job.base)
        munmap(job.base, job.bytes);
    close_fd(&job.fd);
}

/* The thread's work. It drops the pages in small steps before it unmaps, because one long munmap()
 * would keep the main thread from mapping anything. */
static void *work(void *argument)
{
    struct job *job = argument;

    for (size_t at = 0; job->base && at < job->bytes; at += UNMAP_STEP_BYTES)
        madvise(job->base + at, min_u64(UNMAP_STEP_BYTES, job->bytes - at), MADV_DONTNEED);
    dispose(*job);
    free(job);
    return NULL;
}

static bool hand_over(struct job job)
{
    struct job *copy = malloc(sizeof(*copy));
    pthread_attr_t attributes;
    pthread_t thread;

    if (!copy)
        return false;
    *copy = job;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    bool started = pthread_create(&thread, &attributes, work, copy) == 0;
    pthread_attr_destroy(&attributes);
    if (!started)
        free(copy);
    return started;
}

void janitor_dispose(int fd, void *base, size_t bytes, size_t discard_from)
{
    struct job job = {fd, base, bytes, discard_from};
    struct stat status;

    bool is_slow = fd >= 0 && fstat(fd, &status) == 0 && status.st_nlink == 0 &&
                   (uint64_t)status.st_blocks * 512 >= LARGE_BYTES;
    if (!is_slow || !hand_over(job))
        dispose(job);
}
