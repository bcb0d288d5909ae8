/* The requests that make an arena, and that change who may use it. */
#pragma once

#include "daemon/lifetimes/session.h"

/* Its reference becomes the request's result. */
int arena_create(struct core *core, struct session *session, const struct arena_spec *spec);

/* The part of that which a restore needs too: makes the files of an arena that has its id, and that
 * the directory does not list yet. `creator` is a session's id. */
int arena_build(struct core *core, struct arena *arena, const struct arena_spec *spec,
                uint32_t creator, const struct credentials *owner);

int arena_set_access(struct core *core, struct session *session, struct arena *arena, uint32_t uid,
                     uint32_t gid, uint32_t mode);
