/* A client's holds file and the daemon's scan of it, as shm/holds.h describes them. The steps are
 * named after the functions in client/lib/holding/holds.c and daemon/lifetimes/reclaim.c.
 *
 * The including model defines OWN_PLACES, and numbers its places from 0. */

#define DAEMON 0
#define CLIENT 1
#define CPUS 2

/* Two blocks of one hold each. */
#define BLOCK_COUNT OWN_PLACES
#define HOLD(block) (OWN_PLACES + 1 + (block))
#define PLACES (OWN_PLACES + 3)

#include "memory.pml"

bool is_registered;  /* for the daemon's membarrier() */
bool has_membarrier; /* each model is checked with and without */

inline start_client()
{
    if
    :: has_membarrier = true
    :: skip
    fi
}

inline holds_resize(blocks)
{
    is_registered = has_membarrier;
    store(CLIENT, BLOCK_COUNT, blocks);
#ifndef NO_FENCE_AFTER_COUNT
    fence(CLIENT)
#endif
}

inline take_block(block)
{
    if
    :: LOAD(CLIENT, BLOCK_COUNT) <= block -> holds_resize(block + 1)
    :: else
    fi
}

/* With no hold left. A thread keeps its first block until it exits. */
inline maybe_give_blocks()
{
    if
    :: holds_resize(0)
    :: skip
    fi
}

inline holds_fence()
{
    if
#ifndef NO_FALLBACK_FENCE
    :: !is_registered -> fence(CLIENT)
#endif
    :: else
    fi
}

inline publish_hold(block, hold)
{
    take_block(block);
    store(CLIENT, HOLD(block), hold);
    holds_fence()
}

inline fence_clients()
{
#ifdef NO_MEMBARRIER
    skip
#else
    fence(DAEMON);
    if
    :: is_registered -> fence(CLIENT)
    :: else
    fi
#endif
}

/* Says how many blocks are to be read. A count of 0 spares the client the interrupt. */
inline begin_scan(blocks)
{
#ifndef NO_FENCE_BEFORE_SCAN
    fence(DAEMON);
#endif
    blocks = LOAD(DAEMON, BLOCK_COUNT);
    if
    :: blocks > 0 -> fence_clients()
    :: else
    fi
}

/* A hold, or 0. The blocks are read one by one, while the client runs on. */
#define READ_HOLD(block, blocks) ((block) < (blocks) -> LOAD(DAEMON, HOLD(block)) : 0)
