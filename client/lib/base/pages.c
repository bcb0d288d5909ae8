#include "client/lib/base/pages.h"

#include "client/lib/base/error.h"
#include "shm/support/address_space.h"

#define ANONYMOUS (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)

/* The kernel has no way to ask whether MCL_FUTURE is on. But MADV_DONTNEED refuses a locked page,
 * so we map one and try. */
struct pages pages_begin(int fd)
{
    struct pages pages = {fd, false};
    void *probe = mmap(NULL, 1, PROT_NONE, ANONYMOUS, -1, 0);

    if (probe != MAP_FAILED) {
        pages.locks_new_mappings = madvise(probe, 1, MADV_DONTNEED) < 0 && errno == EINVAL;
        munmap(probe, 1);
    }
    return pages;
}

/* A mapping that grows keeps its flags, so one page is mapped, unlocked and then grown. */
static void *map_unlocked(int fd, void *address, size_t bytes, int protection, uint64_t offset)
{
    size_t page = system_page_bytes();
    void *seed = mmap(NULL, page, PROT_NONE, fd < 0 ? ANONYMOUS : MAP_SHARED, fd, (off_t)offset);

    if (seed == MAP_FAILED)
        return MAP_FAILED;
    munlock(seed, page);
    void *base =
        mprotect(seed, page, protection) < 0
            ? MAP_FAILED
            : mremap(seed, page, bytes, MREMAP_MAYMOVE | (address ? MREMAP_FIXED : 0), address);
    if (base == MAP_FAILED) {
        int error = errno;
        munmap(seed, page);
        errno = error;
    }
    return base;
}

void *pages_map(struct pages pages, void *address, size_t bytes, int protection, uint64_t offset)
{
    int flags = (pages.fd < 0 ? ANONYMOUS : MAP_SHARED) | (address ? MAP_FIXED : 0);

    offset = pages.fd < 0 ? 0 : offset;
    void *base = pages.locks_new_mappings
                     ? map_unlocked(pages.fd, address, bytes, protection, offset)
                     : mmap(address, bytes, protection, flags, pages.fd, (off_t)offset);
    return base == MAP_FAILED ? NULL : base;
}

struct span {
    char *start;
    size_t bytes;
};

static struct span pages_touched(void *address, size_t bytes)
{
    size_t before = (uintptr_t)address % system_page_bytes();
    return (struct span){(char *)address - before, round_up(before + bytes, system_page_bytes())};
}

/* Where a write would get SIGBUS, MADV_POPULATE_WRITE gives EFAULT. Emulators may not know it. */
bool pages_reserve(void *address, size_t bytes)
{
    struct span span = pages_touched(address, bytes);

    if (mprotect(span.start, span.bytes, PROT_READ | PROT_WRITE) < 0)
        return false;
    if (TEMP_FAILURE_RETRY(madvise(span.start, span.bytes, MADV_POPULATE_WRITE)) == 0 ||
        errno == EINVAL)
        return true;
    errno = errno == EFAULT ? ENOSPC : errno;
    return false;
}

void pages_release(void *address, size_t bytes)
{
    size_t page = system_page_bytes();
    char *start = (char *)round_up((uintptr_t)address, page);
    char *end = (char *)(((uintptr_t)address + bytes) / page * page);

    if (start >= end)
        return;
    munlock(start, (size_t)(end - start));
    madvise(start, (size_t)(end - start), MADV_REMOVE);
    mprotect(start, (size_t)(end - start), PROT_NONE);
}

bool pages_make_private(void *address, size_t bytes)
{
    struct span span = pages_touched(address, bytes);
    void *copy = mmap(NULL, span.bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (copy == MAP_FAILED)
        return false;
    memcpy(copy, span.start, span.bytes);
    if (mremap(copy, span.bytes, span.bytes, MREMAP_MAYMOVE | MREMAP_FIXED, span.start) !=
        MAP_FAILED)
        return true;
    munmap(copy, span.bytes);
    return false;
}

int fail_to_map(int error, const char *what, uint64_t bytes)
{
    struct address_space space = address_space_measure();
    uint64_t needed_mib = round_up(bytes, MIB) / MIB;

    if (error == ENOMEM && space.free_bytes < bytes)
        return FAIL(ENOMEM,
                    "cannot map %s: it needs %" PRIu64 " MiB of address space, and this process "
                    "has %" PRIu64 " MiB left of its limit of %" PRIu64 " MiB; raise that (ulimit "
                    "-v, LimitAS=), or create arenas with a lower max_bytes and max_objects",
                    what, needed_mib, space.free_bytes / MIB, space.limit_bytes / MIB);
    if (error == ENOMEM)
        return FAIL(ENOMEM,
                    "cannot map %s: it needs %" PRIu64 " MiB of address space, and this process is "
                    "at its limit of that (ulimit -v) or of mappings (vm.max_map_count)",
                    what, needed_mib);
    return hd_fail(-error, "cannot map %s: %s", what, strerrordesc_np(error));
}
