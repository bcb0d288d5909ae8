/* Learning that a client has dropped a retain. It says so by request, or if its socket is full, in
 * its holds file; see `struct unsent_releases` in shm/holds.h. */
#pragma once

#include "daemon/lifetimes/session.h"

void releases_note(struct core *core, struct session *session, uint64_t handle);

/* Has the session's holds file looked at a little later. Call after each of its requests. */
void releases_check_later(struct core *core, struct session *session);
void releases_step(struct core *core);
