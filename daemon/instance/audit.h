/* Compares what the daemon believes with what shared memory says, and changes neither. It runs in
 * slices, between which requests may be served; daemon/arenas/survey.h says how. */
#pragma once

#include "daemon/lifetimes/session.h"

struct audit;

typedef void audit_reporter(void *context, const char *problem);

struct audit *audit_new(struct core *core);

/* Does one slice. After the last, it reports each inconsistency and returns true. */
bool audit_step(struct audit *audit, audit_reporter *report, void *context);
void audit_free(struct audit *audit);

/* As the session's request: CORE_AGAIN until it has reported. */
int audit_for_session(struct core *core, struct session *session, audit_reporter *report,
                      void *context);

/* All slices at once. */
void core_audit(struct core *core, audit_reporter *report, void *context);

extern const struct layer audit_layer;
