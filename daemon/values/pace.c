#include "daemon/values/pace.h"

#include "daemon/values/collect.h"

/* A scan is worth its price after a few thousand values, or a few MiB. */
#define COST_PER_SCAN_WEIGHT 32U

/* A slice that ends its phase has had less than a slice's work to do. */
#define COST_OF_LAST_SLICE (SLICE_ITEMS / 4)

void pace_settle(struct core *core)
{
    uint64_t weight = core->values->allocation_cost / COST_PER_SCAN_WEIGHT;

    core->values->allocation_cost %= COST_PER_SCAN_WEIGHT;
    if (!list_is_empty(&core->values->collecting_arenas))
        core->values->collector_debt += weight * COST_PER_SCAN_WEIGHT;
    if (!list_is_empty(&core->lifetimes->reclaim.holding_arenas))
        reclaim_hasten(core, weight);
}

void values_step(struct core *core)
{
    do {
        struct values *values =
            LIST_FIRST(&core->values->collecting_arenas, struct values, collecting_link);
        if (!values) {
            core->values->collector_debt = 0;
            return;
        }
        enum round_phase phase = values->phase;
        list_append(&core->values->collecting_arenas, &values->collecting_link);
        if (arena_is_being_audited(values->arena))
            return;
        round_step(core, values->arena);
        core->values->collector_debt -=
            min_u64(core->values->collector_debt,
                    values->phase == phase ? SLICE_ITEMS : COST_OF_LAST_SLICE);
    } while (core->values->collector_debt >= SLICE_ITEMS);
}
