/* All that the core needs from the outside. The server gives it POSIX shared memory; the simulator
 * gives it memory that fails on command. Functions return 0 or a negative errno. */
#pragma once

#include "shm/shared.h"
#include "shm/support/basics.h"

enum file_kind {
    FILE_STATE,
    FILE_DIRECTORY,
    FILE_TABLE, /* numbered by arena id, as is the next */
    FILE_DATA,
    FILE_HOLDS, /* numbered by client id */
    FILE_PIPE,  /* of a queue: a FIFO, numbered by the low half of the queue's handle */
    FILE_KINDS,
};

struct file {
    enum file_kind kind;
    uint32_t number;
    uint32_t salt; /* of a pipe: the rest of its name */
    bool is_open;
    int handle; /* the backing's own */
    uint64_t bytes;
    void *base; /* NULL: not mapped */
    uint64_t mapped_bytes;
    void *first_page;      /* the backing's own, for read_each() */
    uint64_t discard_from; /* not 0: closing gives the rest back, even if others have it mapped */
};

#define READ_EACH_MAX_FILES 64U

struct file_name {
    char text[128];
};

struct backing {
    /* Makes a sparse file of `file->bytes`, in place of any that has the name. A pipe that
     * exists is opened instead. */
    int (*create)(struct backing *self, struct file *file);
    /* Sets `file->bytes`. */
    int (*open)(struct backing *self, struct file *file);
    int (*map)(struct backing *self, struct file *file, uint64_t bytes);
    /* Both work on a file that is not open. */
    void (*close)(struct backing *self, struct file *file);
    void (*remove)(struct backing *self, struct file *file);

    /* Cuts the file off at `bytes`. Its mappings stay, and can be used as it grows again. */
    int (*shorten)(struct backing *self, struct file *file, uint64_t bytes);

    /* After this, touching the range cannot fail. The file grows if the range passes its end. */
    int (*reserve)(struct backing *self, struct file *file, uint64_t offset, uint64_t bytes);
    /* The range reads as zeroes, and the whole system pages in it go back to the system. */
    void (*discard)(struct backing *self, struct file *file, uint64_t offset, uint64_t bytes);
    uint64_t (*available_bytes)(struct backing *self);

    /* Whole or failed. Unlike a mapping, these survive a file that a client has truncated. */
    int (*read)(struct backing *self, struct file *file, uint64_t offset, void *out, size_t bytes);
    int (*write)(struct backing *self, struct file *file, uint64_t offset, const void *from,
                 size_t bytes);
    /* Reads the same range of the first page from each file, far faster than one by one. A file
     * that cannot be read gives zeroes. Returns how many system calls that took. */
    uint32_t (*read_each)(struct backing *self, struct file *const *files, uint32_t count,
                          uint64_t offset, void *out, size_t bytes);

    /* A memory fence on behalf of every client; see shm/holds.h. */
    void (*fence_clients)(struct backing *self);
    void (*wake)(struct backing *self, uint32_t *futex);
    /* These wake those who wait for a queue: on the futex at `offset`, or in a poll of its pipe. */
    int (*wake_sleepers)(struct backing *self, struct file *file, uint64_t offset);
    int (*wake_pollers)(struct backing *self, struct file *pipe);
    uint64_t (*random)(struct backing *self);
    struct file_name (*name)(struct backing *self, const struct file *file);

    /* The unit in which the system gives and takes memory: 4, 16 or 64 KiB. The layout's own pages
     * are PAGE_BYTES on every system. */
    uint32_t system_page_bytes;
};

static inline uint64_t whole_system_pages(const struct backing *backing, uint64_t bytes)
{
    return round_up(bytes, backing->system_page_bytes);
}

/* How many of the layout's pages make one of the system's. */
static inline uint32_t system_page_span(const struct backing *backing)
{
    return backing->system_page_bytes / PAGE_BYTES;
}

/* A key for siphash(). */
static inline void random_key(struct backing *backing, uint64_t key[2])
{
    key[0] = backing->random(backing);
    key[1] = backing->random(backing);
}
