#include "proto/saved/replace.h"

#include "shm/support/basics.h"

#include <errno.h>
#include <libgen.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#define FILE_MODE 0600

static int result_of(int returned)
{
    return returned < 0 ? -errno : 0;
}

static void choose_temporary_name(struct replacement *replacement)
{
    snprintf(replacement->temporary, sizeof(replacement->temporary), ".handled-%08x%08x",
             arc4random(), arc4random());
}

/* A symbolic link stays, and the file that it leads to is replaced. */
static int open_directory(struct replacement *replacement, const char *path)
{
    char target[PATH_MAX];

    if (!realpath(path, target) && snprintf(target, sizeof(target), "%s", path) >= PATH_MAX)
        return -ENAMETOOLONG;
    const char *name = strrchr(target, '/') ? strrchr(target, '/') + 1 : target;
    if (*name == 0 || strlen(name) > NAME_MAX)
        return *name == 0 ? -EISDIR : -ENAMETOOLONG;
    memcpy(replacement->name, name, strlen(name) + 1);
    replacement->directory = open(dirname(target), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return result_of(replacement->directory);
}

/* Without a name, where the file system can do that: then a writer that is killed leaves nothing.
 * Naming it later takes /proc. */
static int open_new_file(struct replacement *replacement)
{
    if (access("/proc/self/fd", X_OK) == 0)
        replacement->fd =
            openat(replacement->directory, ".", O_WRONLY | O_TMPFILE | O_CLOEXEC, FILE_MODE);
    if (replacement->fd < 0) {
        choose_temporary_name(replacement);
        replacement->fd = openat(replacement->directory, replacement->temporary,
                                 O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, FILE_MODE);
    }
    if (replacement->fd < 0)
        return -errno;
    fchmod(replacement->fd, FILE_MODE); /* whatever the umask; some file systems have no modes */
    return 0;
}

int replacement_begin(struct replacement *replacement, const char *path)
{
    struct stat status;

    *replacement = (struct replacement){.fd = -1, .directory = -1};
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        return result_of(replacement->fd = open(path, O_WRONLY | O_CLOEXEC));

    int r = open_directory(replacement, path);
    if (r == 0)
        r = open_new_file(replacement);
    if (r < 0)
        close_fd(&replacement->directory);
    return r;
}

static int move_into_place(struct replacement *replacement)
{
    int directory = replacement->directory;
    char unnamed[32];

    int r = result_of(fsync(replacement->fd));
    if (r == 0 && replacement->temporary[0] == 0) {
        choose_temporary_name(replacement);
        snprintf(unnamed, sizeof(unnamed), "/proc/self/fd/%d", replacement->fd);
        r = result_of(
            linkat(AT_FDCWD, unnamed, directory, replacement->temporary, AT_SYMLINK_FOLLOW));
    }
    if (r == 0)
        r = result_of(renameat(directory, replacement->temporary, directory, replacement->name));
    if (r < 0)
        return r;
    replacement->temporary[0] = 0;
    r = result_of(fsync(directory));
    return r == -EINVAL ? 0 : r; /* not every file system can sync a directory */
}

int replacement_commit(struct replacement *replacement)
{
    int r = replacement->directory >= 0 ? move_into_place(replacement) : 0;

    replacement_abandon(replacement);
    return r;
}

void replacement_abandon(struct replacement *replacement)
{
    if (replacement->temporary[0] != 0)
        unlinkat(replacement->directory, replacement->temporary, 0);
    replacement->temporary[0] = 0;
    close_fd(&replacement->fd);
    close_fd(&replacement->directory);
}
