/* Compares what the daemon believes with what shared memory says. */
#pragma once

#include "daemon/store/core.h"

typedef void audit_reporter(void *context, const char *problem);

/* Reports each inconsistency and returns their number. Unsliced, and changes nothing. */
size_t core_audit(struct core *core, audit_reporter *report, void *context);
