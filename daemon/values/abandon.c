#include "daemon/values/internal.h"

void values_end_once_empty(struct core *core, struct arena *arena)
{
    persist_u64(arena->values->marks, arena->values->marks[0] | MARK_WAS_USED);
    values_roots_changed(core, arena);
}
