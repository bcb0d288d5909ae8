#include "daemon/instance/cleanup.h"

#include "daemon/arenas/trim.h"
#include "daemon/lifetimes/spares.h"

/* Whether a session or an arena is still ending that had begun to by `horizon`. Later ones do not
 * count, or clients that keep leaving could make a request wait for ever. */
static bool is_ending_something(const struct core *core, uint64_t horizon)
{
    LIST_FOR_EACH (struct session, session, &core->lifetimes->ending_sessions, ending_link)
        if (session->ending_number < horizon)
            return true;
    LIST_FOR_EACH (struct arena_life, life, &core->lifetimes->ending_arenas, ending_link)
        if (life->ending_number < horizon)
            return true;
    return false;
}

static void advance(struct cleanup *cleanup, enum cleanup_stage stage, uint64_t ticket)
{
    cleanup->stage = stage;
    cleanup->ticket = ticket;
}

/* True once all that was freed before the first call, and is not pinned, has been reclaimed. */
static bool reclaim_all(struct core *core, struct cleanup *cleanup, struct arena *arena)
{
    bool collect = arena && arena->kind->collect && !arena->destroyed;

    if (cleanup->stage == CLEANUP_START) {
        cleanup->horizon = core->lifetimes->endings;
        cleanup->stage = CLEANUP_ENDINGS;
    }
    if (is_ending_something(core, cleanup->horizon))
        return false;
    if (cleanup->stage == CLEANUP_ENDINGS) {
        LAYERS_FOR_EACH (layer, core, gather)
            if (arena && !layer->gather(core, arena, &cleanup->ticket))
                return false;
        advance(cleanup, CLEANUP_SCAN, reclaim_now(core));
    }
    if (cleanup->stage == CLEANUP_SCAN) {
        if (!reclaim_has_finished(core, cleanup->ticket))
            return false;
        advance(cleanup, CLEANUP_COLLECTION, collect ? arena->kind->collect(core, arena) : 0);
    }
    if (collect && !arena->kind->has_collected(arena, cleanup->ticket))
        return false;
    cleanup->stage = CLEANUP_RECLAIMED;
    return true;
}

int core_make_room(struct core *core, struct cleanup *cleanup, struct arena *arena)
{
    if (cleanup->stage < CLEANUP_RECLAIMED)
        return reclaim_all(core, cleanup, arena) ? 0 : CORE_AGAIN;
    if (cleanup->stage == CLEANUP_DONE ||
        (cleanup->stage == CLEANUP_RECLAIMED && !core->short_of_memory))
        return -1;
    if (cleanup->stage == CLEANUP_RECLAIMED)
        advance(cleanup, CLEANUP_SPARES, 0);
    if (cleanup->stage == CLEANUP_SPARES) {
        if (!spares_give_up(core))
            return CORE_AGAIN;
        trim_all_now(core);
        advance(cleanup, CLEANUP_TRIM, core->arenas->trim_passes);
    }
    if (!list_is_empty(&core->arenas->trimming) && core->arenas->trim_passes == cleanup->ticket)
        return CORE_AGAIN;
    cleanup->stage = CLEANUP_DONE;
    return 0;
}

int core_trim_arena(struct core *core, struct cleanup *cleanup, struct arena *arena)
{
    if (cleanup->stage < CLEANUP_RECLAIMED && !reclaim_all(core, cleanup, arena))
        return CORE_AGAIN;
    if (cleanup->stage == CLEANUP_RECLAIMED)
        advance(cleanup, CLEANUP_TRIM, trim_now(core, arena));
    return trim_has_finished(arena, cleanup->ticket) ? 0 : CORE_AGAIN;
}
