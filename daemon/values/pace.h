#pragma once

#include "daemon/values/values.h"

/* Notes what it will cost to collect something just made, in the units of SLICE_ITEMS. */
static inline void pace_charge(struct core *core, uint32_t cost)
{
    core->values->allocation_cost += cost;
}

/* Makes the collector answer for what has been charged. Call at the end of a request's slice. */
void pace_settle(struct core *core);

void values_step(struct core *core);
