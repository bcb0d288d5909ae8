/* Getting memory back now, for a request that cannot wait for background work to be due. */
#pragma once

#include "daemon/arenas/arena.h"

/* What a clean-up is waiting for. It passes these in order. */
enum cleanup_stage {
    CLEANUP_START,
    CLEANUP_ENDINGS,    /* the sessions and arenas that were already ending */
    CLEANUP_SCAN,       /* a scan of the clients' holds */
    CLEANUP_COLLECTION, /* a full collection, in a kind of arena that has them */
    CLEANUP_RECLAIMED,  /* nothing: all that is not pinned is free, but still takes memory */
    CLEANUP_SPARES,
    CLEANUP_TRIM, /* the return of free pages to the system */
    CLEANUP_DONE,
};

/* How far a clean-up has got. All zero is the start. */
struct cleanup {
    enum cleanup_stage stage;
    uint64_t ticket;  /* for the work that the stage waits for */
    uint64_t horizon; /* the endings before this are waited for */
};

/* After a request was refused for lack of room: frees what is only waiting to be freed. CORE_AGAIN
 * while at it, 0 when the request is worth another try, and -1 when nothing more can be done.
 * `arena` is the request's, or NULL. */
int core_make_room(struct core *core, struct cleanup *cleanup, struct arena *arena);

/* Reclaims, collects and trims one arena now. May return CORE_AGAIN. */
int core_trim_arena(struct core *core, struct cleanup *cleanup, struct arena *arena);
