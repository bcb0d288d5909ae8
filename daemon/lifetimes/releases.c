#include "daemon/core/releases.h"

#include "daemon/values/values.h"

#define CHECK_DELAY_NS (50 * NS_PER_MS)
#define CHECKS_PER_SLICE 64U

static void scan_again(struct core *core, struct arena *arena)
{
    if (arena->values)
        values_roots_changed(core, arena);
    else
        reclaim_later(core, arena);
}

void releases_note(struct core *core, struct session *session, uint64_t handle)
{
    struct arena *arena = hold_arena(core, session, handle);

    if (handle != 0 && handle == session->record->fresh_value)
        values_drop_fresh(core, session);
    if (arena)
        scan_again(core, arena);
}

void releases_check_later(struct core *core, struct session *session)
{
    if (!(session->record->features & FEATURE_EXTENDED_HOLDS))
        return;
    list_include(&core->unchecked_sessions, &session->unchecked_link);
    core->releases_due_ns = min_u64(core->releases_due_ns, core->now_ns + CHECK_DELAY_NS);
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
    MAP_FOR_EACH (tie, &session->ties)
        scan_again(core, core->segments[tie->key].arena);
}

void releases_step(struct core *core)
{
    uint32_t checks = 0;

    if (core->now_ns < core->releases_due_ns)
        return;
    LIST_FOR_EACH (struct session, session, &core->unchecked_sessions, unchecked_link) {
        if (checks++ == CHECKS_PER_SLICE)
            return;
        list_remove(&session->unchecked_link);
        check(core, session);
    }
    core->releases_due_ns = NEVER;
}
