/* The arenas that this process has mapped. All its clients share them, so that an arena takes its
 * address space once; those that may only read it have one apart from those that may write.
 *
 * Threads read through a mapping with no lock, and users keep pointers into it, so it stays for as
 * long as any client that has used it. When its arena ends it is covered with zero pages, and later
 * it goes to another arena. */
#pragma once

#include "client/lib/mapped/windows.h"
#include "shm/support/list.h"

enum mapping_users {
    USERS_WRITERS,
    USERS_READERS,   /* they may be given the right to write later */
    USERS_READ_ONLY, /* they have given that up, or it holds values */
    USERS_ONE,       /* it is not shared */
};

struct mapping_key {
    uint64_t instance_id, arena;
    enum mapping_users users;
};

struct mapping {
    struct windows windows;
    uint32_t growth; /* the table_growth() that the windows are wide enough for */
    struct mapping_key key;
    struct list attachments; /* one for each client that has used it */
    struct list narrow_link;
    bool is_parked; /* it has private pages, and stays as it is */
};

/* Takes the mappings' lock. */
void mapping_widen(struct mapping *mapping);

/* Makes all that the arena uses accessible. Do this after reading a count or a word, and before
 * touching what that leads to. Acquire: pairs with the release in mapping_widen(). */
static inline void mapping_catch_up(struct mapping *mapping, const struct table *table)
{
    if (UNLIKELY(table_growth(table) != LOAD_ACQUIRE(mapping->growth)))
        mapping_widen(mapping);
}

/* All that follows needs this lock, which comes after any client's. */
void mappings_lock(void);
void mappings_unlock(void);

/* NULL if there is none. */
struct mapping *mapping_find(struct mapping_key key);

/* With a range, but no arena yet. NULL: out of memory or address space. */
struct mapping *mapping_new(struct arena_shape shape);
void mapping_free(struct mapping *mapping);

/* Puts an arena into a new or a covered mapping. False, with errno, after a failure. */
bool mapping_fill(struct mapping *mapping, struct mapping_key key, const int fds[2],
                  bool is_writable);

/* The mapped files belong to this arena now. */
void mapping_recycle(struct mapping *mapping, uint64_t arena);

/* Maps the data again, writable. */
bool mapping_make_writable(struct mapping *mapping, int data_fd);

/* For a client that cannot be told when the arena grows. */
void mapping_open_whole(struct mapping *mapping);

/* After both of these, mapping_find() no longer gives it. */
void mapping_cover(struct mapping *mapping);
void mapping_withdraw(struct mapping *mapping);
