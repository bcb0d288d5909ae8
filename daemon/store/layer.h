/* What a layer adds to the life of the core and of each session. Any function may be NULL. They
 * are called in the order of the list in daemon/instance/layers.c. */
#pragma once

#include "daemon/store/core.h"

struct arena;
struct session;

struct layer {
    /* Makes the layer's private state. Shared memory is not open yet. */
    void (*open)(struct core *core);
    /* Takes up the last daemon's work, once all sessions and arenas are loaded. */
    int (*recover)(struct core *core);
    /* Does one slice of the background work that is due at `core->now_ns`, if there is any. */
    void (*step)(struct core *core);
    /* When step() next has something to do: 0 for now, or NEVER. */
    uint64_t (*due_ns)(const struct core *core);
    /* Returns NULL, or the first inconsistency in words. Changes nothing. */
    const char *(*audit)(const struct core *core);
    /* The same for some of an arena's slots, which would take too long all at once. */
    const char *(*audit_slots)(const struct core *core, const struct arena *arena, uint32_t first,
                               uint32_t count);
    /* Frees the private state. All sessions and arenas have been freed. */
    void (*close)(struct core *core);

    /* An object with META_QUEUE has been freed. Its block stays until that flag is cleared. */
    void (*queue_revoked)(struct core *core, uint64_t handle);
    /* The arena is short of room: frees what clients are done with and have not freed yet. True
     * when that is over; until then it is called again with the same ticket, which starts as 0. */
    bool (*gather)(struct core *core, struct arena *arena, uint64_t *ticket);

    /* Makes the layer's part of a session that is new, or is being recovered. */
    void (*open_session)(struct core *core, struct session *session);
    /* The request has been answered or given up: drops what it has left unfinished. */
    void (*finish_request)(struct core *core, struct session *session);
    /* The client has let go of a handle that it had retained. */
    void (*retain_dropped)(struct core *core, struct session *session, uint64_t handle);
    /* The socket has closed, though the client may come back. Can be called twice. */
    void (*detach_session)(struct core *core, struct session *session);
    /* Does one slice of the clean-up after a client that is gone, and returns its cost in the units
     * of SLICE_ITEMS, or 0 if nothing is left. It is called again even after that. The session's
     * own objects and arenas are freed only once every layer returns 0. */
    uint32_t (*end_session)(struct core *core, struct session *session);
    /* Frees the layer's part of the session. Shared memory stays as it is. */
    void (*close_session)(struct session *session);
};

/* Visits each layer that has the function. */
/* NOLINTBEGIN(bugprone-macro-parentheses): `item` is declared here */
#define LAYERS_FOR_EACH(item, core, function)                                               \
    for (const struct layer *const *item##_at = (core)->layers, *item; (item = *item##_at); \
         item##_at++)                                                                       \
        if (item->function)
/* NOLINTEND(bugprone-macro-parentheses) */
