/* What it takes to repeat each request, and to undo it. The daemon and the library both go by this
 * table; docs/protocol.md explains it. */
#pragma once

#include "proto/handled.pb-c.h"

#include <stdbool.h>

/* The highest field number among a Request's bodies, plus one. */
#define REQUEST_KINDS (WIRE__REQUEST__BODY_END_SAVE + 1)

/* What the library sends when the reply comes after the caller has given up. An undo must be safe
 * however late it is: it may only take away what no other client can have come to rely on. */
enum undo {
    UNDO_NOTHING,
    UNDO_FREE,          /* nobody else has learnt the handles */
    UNDO_RELEASE,       /* the value stays if anything else reaches it */
    UNDO_ABANDON_ARENA, /* not a destroy: others can have found the arena by its name */
    UNDO_END_SAVE,      /* or it would hold memory back until the connection ends */
};

struct request_rule {
    /* A repeat would do harm, so the daemon records the reply as a receipt, and gives that again.
     * A client has at most one such request unanswered. */
    bool is_once;
    enum undo undo;
};

extern const struct request_rule request_rules[REQUEST_KINDS];
