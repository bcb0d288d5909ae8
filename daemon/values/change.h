/* Changes to containers. Each is committed, with its receipt, by stores that a reader sees one at a
 * time, and each of which leaves a whole container. What cannot be done so is done in a copy. */
#pragma once

#include "daemon/values/values.h"

/* The values of the wire's Change.Kind. */
enum change_kind {
    CHANGE_APPEND = 1,
    CHANGE_SET_AT,
    CHANGE_REMOVE_AT,
    CHANGE_SET,
    CHANGE_REMOVE,
    CHANGE_FILL,
};

struct change {
    enum change_kind kind;
    uint64_t target, index, child;
    struct text key;
};

/* May return CORE_AGAIN. */
int values_change(struct core *core, struct session *session, struct arena *arena,
                  const struct change *change);

/* The parts of that, for a request that commits by itself. The first returns CORE_AGAIN while
 * another session is changing the arena; the turn lasts until build_drop_cell(). */
int change_take_turn(struct core *core, struct session *session, struct arena *arena);
int change_journal(struct core *core, struct session *session, struct arena *arena,
                   const struct change *change);
