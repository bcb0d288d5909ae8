#pragma once

#include "daemon/bytes/bytes.h"

/* Frees all that the session may; the result is the first refusal. */
int objects_free(struct core *core, struct session *session, const uint64_t *handles, size_t count);

/* The release() of `struct arena_kind`. */
size_t objects_release(struct core *core, const uint64_t *handles, size_t count);
