#include "daemon/arenas/arenas.h"

#include "daemon/arenas/budget.h"
#include "daemon/arenas/trim.h"

static void open_layer(struct core *core)
{
    struct core_arenas *arenas = core->arenas = must_calloc(sizeof(*arenas));

    list_init(&arenas->all);
    list_init(&arenas->dirty);
    list_init(&arenas->trimming);
    arenas->trim_due_ns = NEVER;
    random_key(core->backing, arenas->by_name.key);
}

static uint64_t due_ns(const struct core *core)
{
    return list_is_empty(&core->arenas->trimming) ? core->arenas->trim_due_ns : 0;
}

static const char *charges_fault(const struct core *core)
{
    uint64_t difference = core->arenas->spare_charges;

    LIST_FOR_EACH (struct arena, arena, &core->arenas->all, link)
        difference += arena->charged_bytes + arena->charged_ids;
    MAP_FOR_EACH (entry, &core->arenas->users) {
        const struct user *user = entry->pointer;
        difference -= user->used.bytes + user->used.arenas;
    }
    return difference == 0 ? NULL : "the users' charges are not those of their arenas";
}

static void close_layer(struct core *core)
{
    MAP_FOR_EACH (entry, &core->arenas->users)
        free(entry->pointer);
    map_free(&core->arenas->users);
    map_free(&core->arenas->state_page_users);
    map_free(&core->arenas->by_name.by_hash);
    free(core->arenas);
}

const struct layer arenas_layer = {
    .open = open_layer,
    .step = trim_step,
    .due_ns = due_ns,
    .audit = charges_fault,
    .close = close_layer,
};
