#pragma once

#include "daemon/values/build.h"

/* Both copy the container at `index` into `build->cell`, and give the location of the copy's head.
 * They may return CORE_AGAIN; the container must not change until they are done. */
int container_copy_larger(struct core *core, struct arena *arena, struct build *build,
                          uint32_t index, uint32_t *location);
int container_copy_without(struct core *core, struct arena *arena, struct build *build,
                           uint32_t index, uint32_t position, uint32_t *location);
