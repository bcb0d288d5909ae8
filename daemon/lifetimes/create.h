/* The requests that make an arena, and that change who may use it. */
#pragma once

#include "daemon/lifetimes/session.h"

/* Its reference becomes the request's result. */
int arena_create(struct core *core, struct session *session, const struct arena_spec *spec);
int arena_set_access(struct core *core, struct session *session, struct arena *arena, uint32_t uid,
                     uint32_t gid, uint32_t mode);
