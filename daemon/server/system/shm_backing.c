#include "daemon/server/system/shm_backing.h"

#include "daemon/server/system/janitor.h"
#include "daemon/server/system/log.h"
#include "shm/queue/pipe.h"
#include "shm/support/text.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/futex.h>
#include <linux/membarrier.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#define SHM_OF(self) CONTAINER_OF(self, struct shm_backing, backing)
#define NOT_KEPT (-1)

/* Mapping a file is not worthwhile for fewer, and arenas need most of vm.max_map_count. */
#define GATHER_MIN_FILES 4U
#define MAX_FIRST_PAGES 4096U

struct file_name shm_path(const struct shm_backing *shm, const char *suffix)
{
    struct file_name name;
    snprintf(name.text, sizeof(name.text), SHM_DIRECTORY "/%s%.24s", shm->prefix, suffix);
    return name;
}

static struct file_name path_of(struct backing *self, const struct file *file)
{
    static const char *const formats[FILE_KINDS] = {
        [FILE_STATE] = "state",  [FILE_DIRECTORY] = "directory", [FILE_TABLE] = "%u.table",
        [FILE_DATA] = "%u.data", [FILE_HOLDS] = "client.%u",     [FILE_PIPE] = "pipe.%08x.%08x",
    };
    char suffix[24];
    snprintf(suffix, sizeof(suffix), formats[file->kind], file->number, file->salt);
    return shm_path(SHM_OF(self), suffix);
}

#define SHM_NAME(self, file) (path_of(self, file).text + strlen(SHM_DIRECTORY))

bool shm_is_orphaned(const struct shm_backing *shm)
{
    struct stat status;
    return shm->state_fd >= 0 && fstat(shm->state_fd, &status) == 0 && status.st_nlink == 0;
}

/* Anybody can make a file in /dev/shm, so one that is not ours alone is not trusted. */
static int open_named(struct backing *self, const struct file *file, int mode, struct stat *status)
{
    int fd = shm_open(SHM_NAME(self, file), mode | O_NONBLOCK, 0);
    if (fd < 0)
        return errno == ELOOP ? -EACCES : -errno;
    if (fstat(fd, status) == 0 && status->st_uid == geteuid() &&
        (status->st_mode & S_IFMT) == (file->kind == FILE_PIPE ? S_IFIFO : S_IFREG))
        return fd;
    close(fd);
    return -EACCES;
}

struct file_name shm_open_path(struct shm_backing *shm, const struct file *file)
{
    struct file_name path = path_of(&shm->backing, file);
    if (file->is_open && file->handle != NOT_KEPT)
        snprintf(path.text, sizeof(path.text), "/proc/self/fd/%d", file->handle);
    return path;
}

int shm_reopen(struct shm_backing *shm, const struct file *file, int access_mode)
{
    if (file->handle != NOT_KEPT) {
        int fd = open(shm_open_path(shm, file).text, access_mode | O_CLOEXEC | O_NONBLOCK);
        if (fd >= 0 || errno != ENOENT)
            return fd >= 0 ? fd : -errno;
    }
    struct stat status;
    return shm_is_orphaned(shm) ? -ENOENT : open_named(&shm->backing, file, access_mode, &status);
}

/* The file's descriptor for one operation. */
struct fd_use {
    int fd; /* or a negative errno */
    bool must_close;
};

static void fd_use_finish(struct fd_use *use)
{
    if (use->must_close)
        close_fd(&use->fd);
}

static struct fd_use fd_use_begin(struct backing *self, const struct file *file)
{
    if (!file->is_open)
        return (struct fd_use){-EBADF, false};
    if (file->handle != NOT_KEPT)
        return (struct fd_use){file->handle, false};
    return (struct fd_use){shm_reopen(SHM_OF(self), file, O_RDWR), true};
}

#define USE_FD(name, self, file) \
    CLEANUP(fd_use_finish) struct fd_use name = fd_use_begin(self, file)

/* Keeps the descriptor in the file, or closes it if descriptors are scarce; the file is then opened
 * for each use. That is done only to arenas' files, since a client's pins must be readable even
 * when no descriptor is left. */
static void adopt_fd(struct shm_backing *shm, struct file *file, int fd, bool has_name)
{
    if ((file->kind == FILE_TABLE || file->kind == FILE_DATA || file->kind == FILE_PIPE) &&
        has_name && fd >= shm->kept_fd_limit) {
        close(fd);
        fd = NOT_KEPT;
    }
    if (file->kind == FILE_STATE && shm->state_fd < 0)
        shm->state_fd = fd;
    file->handle = fd;
    file->is_open = true;
}

static void remove_file(struct backing *self, struct file *file)
{
    if (!shm_is_orphaned(SHM_OF(self)) && shm_unlink(SHM_NAME(self, file)) == 0)
        SHM_OF(self)->own_unlinks++;
}

/* It has a name so that ends which an earlier daemon opened share it with those of this one. */
static int open_pipe(struct backing *self, struct file *file, bool has_name)
{
    struct stat status;
    int fds[2] = {-1, -1};

    if (has_name ? mkfifo(path_of(self, file).text, 0600) < 0 && errno != EEXIST
                 : pipe2(fds, O_CLOEXEC) < 0)
        return -errno;
    if (has_name && (fds[0] = open_named(self, file, O_RDWR, &status)) < 0)
        return fds[0];
    close_fd(&fds[1]);
    adopt_fd(SHM_OF(self), file, fds[0], has_name);
    return 0;
}

static int create_named(struct backing *self, struct file *file)
{
    int fd = shm_open(SHM_NAME(self, file), O_RDWR | O_CREAT | O_EXCL, 0600);

    if (fd >= 0 || errno != EEXIST)
        return fd;
    remove_file(self, file);
    return shm_open(SHM_NAME(self, file), O_RDWR | O_CREAT | O_EXCL, 0600);
}

static int create_file(struct backing *self, struct file *file)
{
    bool has_name = !shm_is_orphaned(SHM_OF(self));

    if (file->kind == FILE_PIPE)
        return open_pipe(self, file, has_name);
    int fd = has_name ? create_named(self, file)
                      : open(SHM_DIRECTORY, O_RDWR | O_TMPFILE | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;
    int r = ftruncate(fd, (off_t)file->bytes) < 0 ? -errno : 0;
    adopt_fd(SHM_OF(self), file, fd, has_name);
    return r;
}

static int open_file(struct backing *self, struct file *file)
{
    struct stat status = {0};
    int fd = open_named(self, file, O_RDWR, &status);
    if (fd < 0)
        return fd;
    file->bytes = (uint64_t)status.st_size;
    adopt_fd(SHM_OF(self), file, fd, true);
    return 0;
}

static int map_file(struct backing *self, struct file *file, uint64_t bytes)
{
    USE_FD(use, self, file);
    if (use.fd < 0)
        return use.fd;
    void *base = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, use.fd, 0);
    if (base == MAP_FAILED)
        return -errno;
    madvise(base, bytes, MADV_DONTDUMP);
    file->base = base;
    file->mapped_bytes = bytes;
    return 0;
}

static void close_file(struct backing *self, struct file *file)
{
    if (!file->is_open)
        return;
    if (file->handle == SHM_OF(self)->state_fd)
        SHM_OF(self)->state_fd = -1;
    if (file->first_page) {
        munmap(file->first_page, PAGE_BYTES);
        file->first_page = NULL;
        SHM_OF(self)->first_pages--;
    }
    janitor_dispose(file->handle, file->base, file->mapped_bytes, file->discard_from);
    file->base = NULL;
    file->is_open = false;
}

static int shorten(struct backing *self, struct file *file, uint64_t bytes)
{
    USE_FD(use, self, file);
    if (use.fd < 0)
        return use.fd;
    if (TEMP_FAILURE_RETRY(ftruncate(use.fd, (off_t)bytes)) < 0)
        return -errno;
    file->bytes = bytes;
    return 0;
}

static int reserve(struct backing *self, struct file *file, uint64_t offset, uint64_t bytes)
{
    USE_FD(use, self, file);
    if (use.fd < 0)
        return use.fd;
    if (TEMP_FAILURE_RETRY(fallocate(use.fd, 0, (off_t)offset, (off_t)bytes)) < 0)
        return -errno;
    file->bytes = max_u64(file->bytes, offset + bytes);

    /* Mapping the pages in one call is much cheaper than a fault for each. */
    if (file->base && span_fits(offset, bytes, file->mapped_bytes))
        madvise((char *)file->base + offset, bytes, MADV_POPULATE_WRITE);
    return 0;
}

static void discard(struct backing *self, struct file *file, uint64_t offset, uint64_t bytes)
{
    USE_FD(use, self, file);
    if (use.fd >= 0)
        fallocate(use.fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)bytes);
    else if (file->base && span_fits(offset, bytes, file->mapped_bytes))
        madvise((char *)file->base + offset, bytes, MADV_REMOVE);
}

/* A tmpfs without a size reports no blocks at all. */
static uint64_t available_bytes(struct backing *self)
{
    struct statvfs status;
    (void)self;
    if (statvfs(SHM_DIRECTORY, &status) < 0 || status.f_blocks == 0)
        return UINT64_MAX;
    return status.f_bavail * status.f_frsize;
}

uint64_t shm_total_bytes(void)
{
    struct statvfs status;
    if (statvfs(SHM_DIRECTORY, &status) == 0 && status.f_blocks != 0)
        return status.f_blocks * status.f_frsize;
    return (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE) / 2;
}

static int whole(ssize_t done, size_t wanted)
{
    return done < 0 ? -errno : (size_t)done == wanted ? 0 : -EIO;
}

static int read_bytes(struct backing *self, struct file *file, uint64_t offset, void *out,
                      size_t bytes)
{
    USE_FD(use, self, file);
    return use.fd < 0 ? use.fd : whole(pread(use.fd, out, bytes, (off_t)offset), bytes);
}

static int write_bytes(struct backing *self, struct file *file, uint64_t offset, const void *from,
                       size_t bytes)
{
    USE_FD(use, self, file);
    return use.fd < 0 ? use.fd : whole(pwrite(use.fd, from, bytes, (off_t)offset), bytes);
}

static bool map_first_page(struct shm_backing *shm, struct file *file)
{
    if (!file->first_page && file->is_open && shm->first_pages < MAX_FIRST_PAGES) {
        void *page = mmap(NULL, PAGE_BYTES, PROT_READ, MAP_SHARED, file->handle, 0);
        file->first_page = page == MAP_FAILED ? NULL : page;
        shm->first_pages += page != MAP_FAILED;
    }
    return file->first_page != NULL;
}

/* Copies from the files in one system call, up to the first that fails, and returns how many that
 * were. The daemon never touches their mappings: it has the kernel copy from them, to this very
 * process. So a file that has been truncated ends the call early, and raises no SIGBUS. */
static uint32_t gather(struct shm_backing *shm, struct file *const *files, uint32_t count,
                       uint64_t offset, void *out, size_t bytes)
{
    struct iovec from[READ_EACH_MAX_FILES];
    uint32_t mapped = 0;

    for (; mapped < count && map_first_page(shm, files[mapped]); mapped++)
        from[mapped] = (struct iovec){(char *)files[mapped]->first_page + offset, bytes};
    if (mapped == 0)
        return 0;

    ssize_t copied =
        process_vm_writev(getpid(), from, mapped, &(struct iovec){out, mapped * bytes}, 1, 0);
    if (copied < 0 && (errno == EPERM || errno == ENOSYS))
        shm->may_gather = false;
    return copied < 0 ? 0 : (uint32_t)((size_t)copied / bytes);
}

static uint32_t read_each(struct backing *self, struct file *const *files, uint32_t count,
                          uint64_t offset, void *out, size_t bytes)
{
    uint32_t calls = 0;

    for (uint32_t i = 0; i < count; calls++) {
        char *to = (char *)out + i * bytes;
        uint32_t done = SHM_OF(self)->may_gather && count - i >= GATHER_MIN_FILES
                            ? gather(SHM_OF(self), files + i, count - i, offset, to, bytes)
                            : 0;
        if (done == 0 && read_bytes(self, files[i], offset, to, bytes) < 0)
            memset(to, 0, bytes);
        i += max_u32(done, 1);
    }
    return calls;
}

pid_t shm_lock_holder(const struct file *file)
{
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};

    if (!file->is_open)
        return -1;
    if (fcntl(file->handle, F_GETLK, &lock) < 0)
        return 0;
    return lock.l_type == F_UNLCK ? -1 : lock.l_pid > 0 ? lock.l_pid : 0;
}

static bool call_membarrier(void)
{
    return syscall(SYS_membarrier, MEMBARRIER_CMD_GLOBAL_EXPEDITED, 0, 0) == 0;
}

/* membarrier() fails only while the kernel is short of memory. We keep trying, because without the
 * fence a scan could miss a pin. */
static void fence_clients(struct backing *self)
{
    while (SHM_OF(self)->membarrier && !call_membarrier())
        continue;
}

static void wake(struct backing *self, uint32_t *futex)
{
    (void)self;
    syscall(SYS_futex, futex, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
}

/* The daemon never touches this mapping, so a file that has been truncated cannot make it fault. */
static int wake_sleepers(struct backing *self, struct file *file, uint64_t offset)
{
    USE_FD(use, self, file);
    uint64_t within = offset % self->system_page_bytes;

    if (use.fd < 0)
        return use.fd;
    char *page = mmap(NULL, self->system_page_bytes, PROT_READ, MAP_SHARED, use.fd,
                      (off_t)(offset - within));
    if (page == MAP_FAILED)
        return -errno;
    wake(self, (uint32_t *)(void *)(page + within));
    munmap(page, self->system_page_bytes);
    return 0;
}

/* With a description of its own, which no client can have made blocking. */
static int wake_pollers(struct backing *self, struct file *pipe)
{
    int fd = shm_reopen(SHM_OF(self), pipe, O_RDWR);

    if (fd < 0)
        return fd;
    fcntl(fd, F_SETPIPE_SZ, BELL_PIPE_BYTES);
    bell_pipe_ring(fd);
    close(fd);
    return 0;
}

static uint64_t random_word(struct backing *self)
{
    uint64_t word;
    (void)self;
    arc4random_buf(&word, sizeof(word));
    return word;
}

void shm_backing_init(struct shm_backing *shm, const char *instance)
{
    struct rlimit limit = {0};

    getrlimit(RLIMIT_NOFILE, &limit);
    *shm = (struct shm_backing){
        .backing = {create_file, open_file, map_file, close_file, remove_file, shorten, reserve,
                    discard, available_bytes, read_bytes, write_bytes, read_each, fence_clients,
                    wake, wake_sleepers, wake_pollers, random_word, path_of,
                    (uint32_t)sysconf(_SC_PAGESIZE)},
        .kept_fd_limit = (int)min_u64(limit.rlim_cur / 2, INT_MAX),
        .state_fd = -1,
        .may_gather = true,
        .membarrier = call_membarrier(),
    };
    snprintf(shm->prefix, sizeof(shm->prefix), "handled.%s.", instance);
}

int shm_purge(const struct shm_backing *shm)
{
    DIR *directory = opendir(SHM_DIRECTORY);
    size_t length = strlen(shm->prefix);
    int removed = 0;

    if (!directory)
        return LOG_FAILURE("cannot read " SHM_DIRECTORY ": %s", strerror(errno));
    for (const struct dirent *entry; removed >= 0 && (entry = readdir(directory));) {
        if (strncmp(entry->d_name, shm->prefix, length) != 0 ||
            strcmp(entry->d_name + length, "lock") == 0)
            continue;
        if (unlinkat(dirfd(directory), entry->d_name, 0) == 0)
            removed++;
        else if (errno != ENOENT)
            removed = LOG_FAILURE("cannot remove %s from " SHM_DIRECTORY ": %s",
                                  QUOTED(text_of(entry->d_name)), strerror(errno));
    }
    closedir(directory);
    return removed;
}
