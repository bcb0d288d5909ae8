/* A survey is the walk that checks an arena's shared memory and derives its contents. It only
 * reads. Recovery keeps what it derives; the audit goes on to compare that with what the daemon
 * believes.
 *
 * It runs in slices, as a series of passes. Requests may be served between two slices; a slot that
 * they change is taken out of the counts first, and counted again at the start of the next slice.
 * So once all slots have been counted, the findings are up to date in every slice, and can be
 * compared bit by bit. daemon/instance/verify.c runs it. */
#pragma once

#include "daemon/arenas/arena.h"

#define SURVEY_SLICE_COST (4 * SLICE_ITEMS)

struct survey {
    const struct core *core;
    const struct arena *arena;
    struct contents *found;
    void *kind_state;
    uint32_t slot_count;

    uint32_t cursor, position; /* of the pass: its next item, and its next part of that item */
    uint32_t cost;             /* of this slice so far; a plain slot costs 1 */
    bool is_paused;            /* the slice has ended before the pass */
};

/* Returns NULL, or the first fault in words. If it has paused, it is called again. */
typedef const char *survey_pass(struct survey *survey);

/* What a kind of arena adds. Lists of passes end with NULL. */
struct surveyor {
    /* Sets `kind_state`. */
    survey_pass *begin;
    /* Checks a slot that is not free, and adds it to the findings. */
    const char *(*count_slot)(struct survey *survey, uint32_t index);
    /* Takes it out again. NULL for a kind whose contents stay as they are during an audit. */
    const char *(*uncount_slot)(struct survey *survey, uint32_t index);
    /* Further checks of what is stored. They must accept whatever a crash can leave. */
    survey_pass *const *verify;
    /* These compare the daemon's private state with the findings. */
    survey_pass *const *audit;
    /* Frees some of `kind_state`, and returns true once that was all. */
    bool (*end)(struct survey *survey);
};

static inline bool survey_pauses(struct survey *survey)
{
    return survey->is_paused = survey->cost >= SURVEY_SLICE_COST;
}

/* The pass's next item, of `count`. False: there is none, or the pass has paused. */
static inline bool survey_next(struct survey *survey, uint32_t count, uint32_t cost, uint32_t *item)
{
    if (survey->cursor >= count || survey_pauses(survey))
        return false;
    survey->cost += cost;
    *item = survey->cursor++;
    return true;
}

/* The same for the parts of a large item. After a pause, survey_next() gives that item again. */
static inline bool survey_next_part(struct survey *survey, uint32_t count, uint32_t cost,
                                    uint32_t *part)
{
    if (survey->position >= count) {
        survey->position = 0;
        return false;
    }
    if (survey_pauses(survey)) {
        survey->cursor--;
        return false;
    }
    survey->cost += cost;
    *part = survey->position++;
    return true;
}
