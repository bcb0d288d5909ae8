/* Makes several stores and a request's receipt happen together or not at all. The entries are
 * written, then their count, which commits them; recovery applies whatever is committed. */
#pragma once

#include "daemon/store/backing.h"
#include "daemon/store/state.h"

struct core;

struct journal {
    uint32_t count;
    void *places[JOURNAL_MAX_ENTRIES];
};

/* The place is in the file's mapping. It keeps its old value until the commit. */
void journal_u64(struct core *core, const struct file *file, uint64_t *place, uint64_t value);
void journal_u32(struct core *core, const struct file *file, uint32_t *place, uint32_t value);

/* Applies the stores. The last must be a receipt; see daemon/lifetimes/receipts.h. */
void journal_commit(struct core *core);

int journal_recover(struct core *core);
