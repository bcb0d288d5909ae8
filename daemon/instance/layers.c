#include "daemon/instance/layers.h"

#include "daemon/bytes/bytes.h"
#include "daemon/instance/audit.h"
#include "daemon/lifetimes/spares.h"
#include "daemon/queues/layer.h"
#include "daemon/values/values.h"

/* The arenas come last, so that their trim can give back the pages that the others have freed. */
const struct layer *const all_layers[] = {
    &lifetimes_layer, &spares_layer, &bytes_layer,  &values_layer,
    &queues_layer,    &audit_layer,  &arenas_layer, NULL,
};

/* An arena is of the first kind whose flag it has. Bytes need no flag, so they come last. */
const struct arena_kind *const all_kinds[] = {
    &values_kind,
    &bytes_kind,
    NULL,
};

void core_step(struct core *core)
{
    LAYERS_FOR_EACH (layer, core, step)
        layer->step(core);
}

uint64_t core_due_ns(const struct core *core)
{
    uint64_t due_ns = NEVER;

    LAYERS_FOR_EACH (layer, core, due_ns)
        due_ns = min_u64(due_ns, layer->due_ns(core));
    return due_ns;
}
