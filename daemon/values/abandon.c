#include "daemon/values/internal.h"

void values_end_once_empty(struct core *core, struct arena *arena)
{
    persist_u32(&arena->table->was_used, 1);
    values_roots_changed(core, arena);
}
