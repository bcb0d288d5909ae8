/* Opening and closing ends at their clients' request. */
#pragma once

#include "daemon/queues/queues.h"

struct end_spec {
    uint32_t ledger_number;
    bool writes, polls;
};

/* Gives the end that is open already, if that is what the ledger is of. Both may return CORE_AGAIN.
 */
int end_open(struct core *core, struct session *session, struct arena *arena, uint64_t handle,
             const struct end_spec *spec, struct end **out);
int end_close(struct core *core, struct session *session, uint64_t ledger_number);
