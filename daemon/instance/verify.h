/* Runs the survey of an arena, for recovery and for the audit; see daemon/arenas/survey.h. */
#pragma once

#include "daemon/arenas/survey.h"

/* In this order. A fault goes straight to FREEING. */
enum verifier_stage {
    VERIFIER_COUNTING,
    VERIFIER_VERIFYING,
    VERIFIER_COMPARING, /* only in an audit, as is the next */
    VERIFIER_COMPARING_KIND,
    VERIFIER_FREEING,
    VERIFIER_DONE,
};

struct verifier {
    struct survey survey;
    bool compares;
    enum verifier_stage stage;
    uint32_t pass; /* within the stage */
    uint32_t counted_slots;
    struct bitset changed_slots; /* among those; they are out of the counts for now */
    const char *fault;           /* the first, in words */
};

/* These return NULL, or the first fault in words. */
const char *identity_fault(const struct core *core, const struct arena *arena);

/* The whole survey at once. The identity is sound, and the arena bound to its table. Free `out` in
 * any case. */
const char *arena_verify(const struct core *core, const struct arena *arena, struct contents *out);

/* The survey in slices. With `compares`, it goes on to the daemon's own state, and frees `found`.
 */
void verifier_begin(struct verifier *verifier, const struct core *core, const struct arena *arena,
                    struct contents *found, bool compares);
void verifier_before_change(struct verifier *verifier, uint32_t index);

/* Goes on until `survey.cost` is that of a slice. True when it is done. */
bool verifier_step(struct verifier *verifier);

/* Frees at once what is left. */
void verifier_cancel(struct verifier *verifier);
