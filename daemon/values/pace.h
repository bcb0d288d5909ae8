/* The collector's pace. Every client gets a slice in each turn of the daemon's loop, so a collector
 * with one slice a turn would fall behind a few busy writers. Instead, whatever is allocated is
 * charged with what collecting it will cost, and the collector works that debt off in extra slices.
 * Enough allocation also starts the rounds that are waiting for their timer. */
#pragma once

#include "daemon/values/values.h"

/* Notes what it will cost to collect something just made, in the units of SLICE_ITEMS. */
static inline void pace_charge(struct core *core, uint32_t cost)
{
    core->values->allocation_cost += cost;
}

/* Turns the charges so far into extra slices for the collector, and brings the next scan closer.
 * Call at the end of a request's slice. */
void pace_settle(struct core *core);

void values_step(struct core *core);
