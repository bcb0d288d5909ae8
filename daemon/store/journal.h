/* Makes several stores and a request's receipt happen together or not at all. The entries are
 * written, then their count, which commits them; recovery applies whatever is committed. */
#pragma once

#include "daemon/core/backing.h"
#include "daemon/core/state.h"

struct core;
struct session;

struct journal {
    uint32_t count;
    void *places[JOURNAL_MAX_ENTRIES];
};

/* The place is in the file's mapping. It keeps its old value until the commit. */
void journal_u64(struct core *core, const struct file *file, uint64_t *place, uint64_t value);
void journal_u32(struct core *core, const struct file *file, uint32_t *place, uint32_t value);

/* Makes sure that a receipt of this many results can be stored. One result always can. */
int journal_prepare(struct core *core, struct session *session, uint32_t results);

/* Applies the stores, and records `session->request.results` as the answer to its request. */
void journal_commit(struct core *core, struct session *session);

/* True, with the results filled in, if the session's request has been applied already. */
bool journal_recall(struct core *core, struct session *session);

void journal_forget(struct core *core, struct session *session);
int journal_recover(struct core *core);

/* Once the sessions are back, and the arrays before the receipts are charged. */
void journal_recover_receipts(struct core *core);
