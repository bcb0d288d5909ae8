#include "client/lib/link/life.h"

#include "client/lib/base/error.h"

#include <sys/mman.h>

/* Returns 0 or an errno. */
static int lock_file(int fd, int command)
{
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
    return fcntl(fd, command, &lock) < 0 ? errno : 0;
}

int life_begin(struct life *life, int fd, bool is_dedicated, bool is_inherited)
{
    int error = lock_file(fd, is_dedicated ? F_OFD_SETLK : F_SETLK);

    *life = LIFE_NONE;
    if (error == 0 && !is_dedicated) {
        own_fd_take(&life->descriptor, fd);
        return 0;
    }

    void *mapping = error == 0 ? mmap(NULL, 1, PROT_NONE, MAP_SHARED, fd, 0) : MAP_FAILED;
    if (mapping != MAP_FAILED) {
        life->mapping = mapping;
        life->is_inherited = is_inherited || madvise(mapping, 1, MADV_DONTFORK) < 0;
    } else if (error == 0) {
        error = errno;
    }
    close(fd);
    return error == 0 ? 0 : fail_system(error, "lock the pages for pins");
}

void life_end(struct life *life)
{
    if (life->mapping)
        munmap(life->mapping, 1);
    own_fd_close(&life->descriptor);
    *life = LIFE_NONE;
}

void life_close_descriptors(const struct life *life, struct descriptors *descriptors)
{
    descriptors_close(descriptors);
    if (own_fd_is_ours(&life->descriptor))
        lock_file(life->descriptor.fd, F_SETLK);
}

struct life life_take_inherited(struct life *life)
{
    struct life inherited = *life;

    if (!inherited.is_inherited)
        inherited.mapping = NULL;
    *life = LIFE_NONE;
    return inherited;
}
