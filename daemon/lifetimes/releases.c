#include "daemon/lifetimes/releases.h"

#define CHECK_DELAY_NS (50 * NS_PER_MS)
#define CHECKS_PER_SLICE 64U

void releases_note(struct core *core, struct session *session, uint64_t handle)
{
    struct arena *arena = hold_arena(core, session, handle);

    LAYERS_FOR_EACH (layer, core, retain_dropped)
        layer->retain_dropped(core, session, handle);
    if (arena)
        arena->kind->holds_dropped(core, arena);
}

void releases_check_later(struct core *core, struct session *session)
{
    if (!(session->record->features & FEATURE_EXTENDED_HOLDS))
        return;
    list_include(&core->lifetimes->unchecked_sessions, &session->unchecked_link);
    core->lifetimes->releases_due_ns =
        min_u64(core->lifetimes->releases_due_ns, core->now_ns + CHECK_DELAY_NS);
}

static void check(struct core *core, struct session *session)
{
    struct unsent_releases unsent;

    if (session->ending ||
        core->backing->read(core->backing, &session->holds_file, offsetof(struct holds, unsent),
                            &unsent, sizeof(unsent)) < 0 ||
        unsent.count == session->unsent_releases_seen)
        return;
    session->unsent_releases_seen = unsent.count;
    releases_note(core, session, unsent.fresh_value);
    MAP_FOR_EACH (tie, &session->ties) {
        struct arena *arena = core->arenas->segments[tie->key].arena;
        arena->kind->holds_dropped(core, arena);
    }
}

void releases_step(struct core *core)
{
    uint32_t checks = 0;

    if (core->now_ns < core->lifetimes->releases_due_ns)
        return;
    LIST_FOR_EACH (struct session, session, &core->lifetimes->unchecked_sessions, unchecked_link) {
        if (checks++ == CHECKS_PER_SLICE)
            return;
        list_remove(&session->unchecked_link);
        check(core, session);
    }
    core->lifetimes->releases_due_ns = NEVER;
}
