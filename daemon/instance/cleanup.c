/* Background work, and the requests that wait for it. */
#include "daemon/core/core.h"

#include "daemon/core/arena.h"
#include "daemon/core/releases.h"
#include "daemon/core/session.h"
#include "daemon/core/trim.h"
#include "daemon/values/values.h"

#include <stdarg.h>
#include <stdio.h>

void core_set_error(struct core *core, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(core->error, sizeof(core->error), format, arguments);
    va_end(arguments);
}

void core_out_of_memory(void)
{
    fputs("handled: out of private memory; shared memory is intact, so start the daemon again\n",
          stderr);
    abort();
}

void core_step(struct core *core)
{
    sessions_step(core);
    releases_step(core);
    reclaim_step(core);
    values_step(core);
    arenas_step(core);
    trim_step(core);
}

uint64_t core_due_ns(const struct core *core)
{
    if (!list_is_empty(&core->ending_sessions) || !list_is_empty(&core->ending_arenas) ||
        !list_is_empty(&core->collecting_arenas) || !list_is_empty(&core->trimming_arenas))
        return 0;
    return min_u64(reclaim_due_ns(core), min_u64(core->trim_due_ns, core->releases_due_ns));
}

enum tidy_stage {
    TIDY_ENDINGS,
    TIDY_SCAN,
    TIDY_COLLECTION,
    TIDY_RECLAIMED,
    TIDY_TRIM,
    TIDY_DONE,
};

/* Later endings do not count, or a busy neighbour could make a request wait for ever. */
static bool is_ending_something(const struct core *core, uint64_t horizon)
{
    LIST_FOR_EACH (struct session, session, &core->ending_sessions, ending_link)
        if (session->ending_number + 1 < horizon)
            return true;
    LIST_FOR_EACH (struct arena, arena, &core->ending_arenas, ending_link)
        if (arena->ending_number + 1 < horizon)
            return true;
    return false;
}

static void advance(struct progress *progress, enum tidy_stage stage, uint64_t ticket)
{
    progress->stage = stage;
    progress->ticket = ticket;
}

/* True once all that was freed before the first call, and is not pinned, has been reclaimed. */
static bool reclaim_all(struct core *core, struct progress *progress, struct arena *arena)
{
    bool collect = arena && arena->values && !arena->destroyed;

    if (progress->horizon == 0)
        progress->horizon = core->endings + 1;
    if (is_ending_something(core, progress->horizon))
        return false;
    if (progress->stage == TIDY_ENDINGS)
        advance(progress, TIDY_SCAN, reclaim_now(core));
    if (progress->stage == TIDY_SCAN) {
        if (!reclaim_has_finished(core, progress->ticket))
            return false;
        advance(progress, TIDY_COLLECTION, collect ? values_collect(core, arena) : 0);
    }
    if (collect && !values_has_collected(arena, progress->ticket))
        return false;
    progress->stage = TIDY_RECLAIMED;
    return true;
}

int core_relieve(struct core *core, struct session *session, struct arena *arena)
{
    struct progress *progress = &session->request.relief;

    if (progress->stage < TIDY_RECLAIMED)
        return reclaim_all(core, progress, arena) ? 0 : CORE_AGAIN;
    if (progress->stage == TIDY_DONE ||
        (progress->stage == TIDY_RECLAIMED && !core->short_of_memory))
        return -1;
    if (progress->stage == TIDY_RECLAIMED) {
        trim_all_now(core);
        advance(progress, TIDY_TRIM, core->trim_passes);
    }
    if (!list_is_empty(&core->trimming_arenas) && core->trim_passes == progress->ticket)
        return CORE_AGAIN;
    progress->stage = TIDY_DONE;
    return 0;
}

int core_tidy(struct core *core, struct session *session, struct arena *arena)
{
    struct progress *progress = &session->request.progress;

    if (progress->stage < TIDY_RECLAIMED && !reclaim_all(core, progress, arena))
        return CORE_AGAIN;
    if (progress->stage == TIDY_RECLAIMED)
        advance(progress, TIDY_TRIM, trim_now(core, arena));
    return trim_has_finished(arena, progress->ticket) ? 0 : CORE_AGAIN;
}
