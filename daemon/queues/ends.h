/* Opening ends at their clients' request. For closing them, see rescue.h. */
#pragma once

#include "daemon/queues/queues.h"

struct end_spec {
    uint32_t ledger_number;
    bool writes, polls;
};

/* Gives the end that is open already, if that is what the ledger is of. May return CORE_AGAIN. */
int end_open(struct core *core, struct session *session, struct arena *arena, uint64_t handle,
             const struct end_spec *spec, struct end **out);
