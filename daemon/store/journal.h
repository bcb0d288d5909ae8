/* Makes several stores and a request's receipt happen together or not at all. The entries are
 * written, then their count, which commits them; recovery applies whatever is committed. */
#pragma once

#include "daemon/store/backing.h"
#include "daemon/store/state.h"
#include "shm/support/vector.h"

struct core;

struct journal {
    uint32_t count;
    void *places[JOURNAL_MAX_ENTRIES];

    /* See journal_begin_list(). */
    char *list;
    bool is_listing;
    VECTOR(void *) listed_places;
};

/* The place is in the file's mapping. It keeps its old value until the commit. */
void journal_u64(struct core *core, const struct file *file, uint64_t *place, uint64_t value);
void journal_u32(struct core *core, const struct file *file, uint32_t *place, uint32_t value);

/* For more stores than the journal has entries. Those between the two calls are written to `room`,
 * which has a struct journal_entry for each, and take one entry together. The room is in an arena's
 * data file, and is needed until the commit. A commit has at most one list. */
void journal_begin_list(struct core *core, void *room);
void journal_end_list(struct core *core, const struct file *file);

/* Applies the stores. The last must be a receipt; see daemon/lifetimes/receipts.h. */
void journal_commit(struct core *core);

int journal_recover(struct core *core);
