#pragma once

#include "daemon/core/session.h"

/* Frees all that the session may; the result is the first refusal. */
int objects_free(struct core *core, struct session *session, const uint64_t *handles, size_t count);

/* Releases those of the freed handles whose slots are not in `pinned`. Moves the rest to `kept`,
 * which may overlap the start of `handles`, and returns their number. */
size_t objects_release(struct core *core, const uint64_t *handles, size_t count,
                       const struct sparse_set *pinned, uint64_t *kept);
