/* A session's tie to an arena that it is attached to: which objects there end with the session.
 * Ending the session then costs what it has, however large the arena is. Ties are private, and
 * recovery derives them from the slots. */
#pragma once

#include "daemon/lifetimes/session.h"

/* One object can be tied to a session for both reasons. */
enum tie_reason {
    TIE_OWNER,
    TIE_MAKER, /* of a foreign handle */
    TIE_REASONS,
};

struct tie {
    struct map groups; /* by reason and group of 64 slots: a bit for each slot that is tied */
    uint64_t count;    /* of those bits */
    size_t position;   /* in `groups`, of the search for the next one */
};

/* Finds the tie, or makes it. */
struct tie *tie_of(struct session *session, uint32_t arena_id);
void tie_drop(struct session *session, uint32_t arena_id);
void ties_free(struct session *session);

void tie_set(struct tie *tie, uint32_t index, enum tie_reason reason, bool is_tied);
bool tie_has(const struct tie *tie, uint32_t index, enum tie_reason reason);

/* Some of the tied slots, as bits from `*first_index` on; 0 if there are none. */
uint64_t tie_next_slots(struct tie *tie, uint32_t *first_index);
