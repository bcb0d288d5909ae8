/* The rounds of collection that values.h describes. */
#pragma once

#include "daemon/values/values.h"

/* A client has pinned the value, too late for the scan of a collection under way. */
int values_root(struct core *core, struct arena *arena, uint64_t handle);

/* A client has dropped a retain, or all its holds. */
void values_roots_changed(struct core *core, struct arena *arena);

/* Collects and compacts in full. Returns a ticket. */
uint64_t values_collect(struct core *core, struct arena *arena);
bool values_has_collected(const struct arena *arena, uint64_t ticket);

/* True if the arena takes part in this scan of the clients' holds. */
bool values_begin_scan(struct core *core, struct arena *arena);
void values_note_hold(struct core *core, struct arena *arena, uint64_t hold,
                      enum hold_region region);
void values_end_scan(struct core *core, struct arena *arena);
void values_begin_destroy(struct arena *arena);

void values_want_round(struct core *core, struct arena *arena);

/* The layer's step(): a slice of one arena's round, and more while the collector is in debt. */
void values_step(struct core *core);
bool sweep_slice(struct core *core, struct arena *arena);

/* In an arena that collects always, CORE_AGAIN until a full collection has run. */
int values_collect_first(struct core *core, struct session *session, struct arena *arena);

/* The collector's pace. Every client gets a slice in each turn of the daemon's loop, so a collector
 * with one slice a turn would fall behind a few busy writers. Instead, whatever is allocated is
 * charged with what collecting it will cost, and the collector works that debt off in extra slices.
 * Enough allocation also starts the rounds that are waiting for their timer. */

/* Notes what it will cost to collect something just made, in the units of SLICE_ITEMS. */
static inline void pace_charge(struct core *core, uint32_t cost)
{
    core->values->allocation_cost += cost;
}

/* Turns the charges so far into extra slices for the collector, and brings the next scan closer.
 * Call at the end of a request's slice. */
void pace_settle(struct core *core);
