#include "shm/support/address_space.h"

#include <sys/resource.h>

/* 0 where /proc is not mounted. */
static uint64_t mapped_bytes(void)
{
    char text[64] = "";
    CLEANUP(close_fd) int fd = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);

    if (fd < 0 || read(fd, text, sizeof(text) - 1) <= 0)
        return 0;
    return strtoull(text, NULL, 10) * (uint64_t)sysconf(_SC_PAGESIZE);
}

struct address_space address_space_measure(void)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_AS, &limit) < 0 || limit.rlim_cur == RLIM_INFINITY)
        return (struct address_space){UINT64_MAX, UINT64_MAX};
    return (struct address_space){limit.rlim_cur, saturating_sub(limit.rlim_cur, mapped_bytes())};
}
