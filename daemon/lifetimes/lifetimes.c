#include "daemon/lifetimes/lifetimes.h"

#include "daemon/lifetimes/destroy.h"

struct arena *arena_life_new(struct core *core, uint32_t id)
{
    struct arena_life *life = must_calloc(sizeof(*life));

    life->arena = arena_new(core, id);
    life->arena->life = life;
    list_init(&life->ending_link);
    list_init(&life->holding_link);
    return life->arena;
}

void arena_life_free(struct core *core, struct arena *arena)
{
    list_remove(&arena->life->ending_link);
    list_remove(&arena->life->holding_link);
    free(arena->life);
    arena_free(core, arena);
}

static void open_layer(struct core *core)
{
    struct core_lifetimes *lifetimes = core->lifetimes = must_calloc(sizeof(*lifetimes));

    list_init(&lifetimes->sessions_with_events);
    list_init(&lifetimes->ending_sessions);
    list_init(&lifetimes->ending_arenas);
    list_init(&lifetimes->unchecked_sessions);
    list_init(&lifetimes->reclaim.holding_arenas);
    lifetimes->releases_due_ns = lifetimes->reclaim.due_ns = NEVER;
    random_key(core->backing, lifetimes->names.index.key);
}

static int recover(struct core *core)
{
    names_recover(core);
    LIST_FOR_EACH (struct arena, arena, &core->arenas->all, link)
        if (!arena->damage && arena->table->destroyed)
            arena_continue_destroy(core, arena);
    return 0;
}

static void step(struct core *core)
{
    sessions_step(core);
    releases_step(core);
    reclaim_step(core);
    destroy_step(core);
}

static uint64_t due_ns(const struct core *core)
{
    if (!list_is_empty(&core->lifetimes->ending_sessions) ||
        !list_is_empty(&core->lifetimes->ending_arenas))
        return 0;
    return min_u64(reclaim_due_ns(core), core->lifetimes->releases_due_ns);
}

static void close_layer(struct core *core)
{
    names_free(core);
    map_free(&core->lifetimes->handle_watches);
    VECTOR_FREE(&core->lifetimes->reclaim.freed);
    VECTOR_FREE(&core->lifetimes->reclaim.batch);
    sparse_set_free(&core->lifetimes->reclaim.pinned);
    free(core->lifetimes);
}

const struct layer lifetimes_layer = {
    .open = open_layer,
    .recover = recover,
    .step = step,
    .due_ns = due_ns,
    .close = close_layer,
};
