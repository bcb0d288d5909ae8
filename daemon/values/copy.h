/* Copies of containers, for the changes that cannot be made under a reader's eyes: growing, and
 * removing an entry. A large copy takes several slices; `build->copied` counts first the entries
 * that are done, and then the places of the old member index. */
#pragma once

#include "daemon/values/build.h"

/* Both copy the container at `index` into `build->cell`, and give the location of the copy's head.
 * They may return CORE_AGAIN; the container must not change until they are done. */
int container_copy_larger(struct core *core, struct arena *arena, struct build *build,
                          uint32_t index, uint32_t *location);
int container_copy_without(struct core *core, struct arena *arena, struct build *build,
                           uint32_t index, uint32_t position, uint32_t *location);
