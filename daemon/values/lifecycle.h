/* A value arena's private state: made new, or rebuilt after a restart. */
#pragma once

#include "daemon/values/values.h"

#define IMMORTAL_UNITS 10U
extern const uint32_t immortal_locations[IMMORTALS];
extern const uint32_t immortal_cells[IMMORTAL_UNITS];

int values_create(struct core *core, struct arena *arena);
int values_add_slots(struct core *core, struct arena *arena, uint32_t count);
void values_free(struct arena *arena);
void values_recover(struct core *core, struct arena *arena);
void values_resume(struct core *core, struct arena *arena);
