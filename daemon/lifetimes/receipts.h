/* A request that must take effect only once stores its results, as a receipt, in the same commit as
 * its changes. A client that sends it again after a restart gets those results back. */
#pragma once

#include "daemon/lifetimes/session.h"

/* Makes sure that a receipt of this many results can be stored. One result always can. */
int receipt_prepare(struct core *core, struct session *session, uint32_t results);

/* Applies the stores, and records `session->request.results` as the answer to its request. */
void request_commit(struct core *core, struct session *session);

/* True, with the results filled in, if the session's request has been applied already. */
bool receipt_recall(struct core *core, struct session *session);
void receipt_forget(struct core *core, struct session *session);

/* Once the sessions are back, and the arrays before the receipts are charged. */
void receipts_recover(struct core *core);

/* request_commit(), with this as the only result. */
void request_commit_result(struct core *core, struct session *session, uint64_t result);
