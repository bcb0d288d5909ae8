/* The core's backing in POSIX shared memory: files named handled.INSTANCE.*, mode 0600. */
#pragma once

#include "daemon/store/backing.h"
#include "shm/limits.h"

#define SHM_DIRECTORY "/dev/shm"

struct shm_backing {
    struct backing backing;
    char prefix[INSTANCE_NAME_MAX_BYTES + 16]; /* of the file names */
    int kept_fd_limit; /* a file whose descriptor is not below it is opened for each use */
    int state_fd;      /* the state file's, which it does not own */
    uint64_t own_unlinks;
    uint32_t first_pages; /* how many files have one mapped */
    bool may_gather;      /* no seccomp filter has refused process_vm_writev() */
    bool membarrier;
};

void shm_backing_init(struct shm_backing *shm, const char *instance);

/* A descriptor with an open file description of its own, or a negative errno. */
int shm_reopen(struct shm_backing *shm, const struct file *file, int access_mode);

/* The process that holds a POSIX lock on the file: 0 if it is in another PID namespace, -1 if there
 * is none. When that cannot be found out, 0. */
pid_t shm_lock_holder(const struct file *file);

/* Once the state file has lost its name, the instance's names may be another daemon's. */
bool shm_is_orphaned(const struct shm_backing *shm);

struct file_name shm_path(const struct shm_backing *shm, const char *suffix);

/* A path that works whether or not the file still has its name. */
struct file_name shm_open_path(struct shm_backing *shm, const struct file *file);

/* Removes every file of the instance but its lock. Returns how many, or -1 after logging. */
int shm_purge(const struct shm_backing *shm);

uint64_t shm_total_bytes(void);
