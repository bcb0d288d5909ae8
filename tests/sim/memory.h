/* Shared memory without a file system, and a host without sockets: all that the core and the
 * request handlers need around them. The simulator and the fuzzers share it. */
#pragma once

#include "daemon/requests/dispatch.h"

#define MEMORY_MAX_FILES 256U

struct memory_file {
    enum file_kind kind;
    uint32_t number;
    char *base;                   /* NULL: this entry is not in use */
    uint64_t bytes, mapped_bytes; /* the second is all that it can grow to */
    uint64_t *reserved;           /* a bit for each page of the layout */
    uint32_t reserved_pages;
    uint32_t opens;
    bool has_name;
};

struct memory {
    struct backing backing;
    struct memory_file files[MEMORY_MAX_FILES];
    bool holes_fault;      /* touching a page that is not reserved is SIGSEGV */
    uint32_t failure_odds; /* one call in so many fails, of those that can */
    uint64_t failures;
    uint32_t taken_numbers; /* up to this, other users have files of the same names */
    void (*on_fence)(void);
    void (*on_store)(void); /* on either side of each store that a restart depends on */
};

extern struct memory memory;

/* Drops every file. */
void memory_reset(void);

/* What the kernel does for a process that has died. */
void memory_close_all(void);

struct memory_file *memory_find(enum file_kind kind, uint32_t number);
uint64_t memory_reserved_bytes(void);
uint32_t memory_file_count(void);

/* One call of dispatch(). Descriptors in the reply lead nowhere. */
bool dispatch_quietly(struct core *core, struct session *session, const Wire__Request *request,
                      struct attempt *attempt, Wire__Reply *reply);
