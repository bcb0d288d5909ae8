/* A client's holds file: the handles that it has pinned or retained, and its guards.
 *
 * These are hazard pointers. tests/model/ checks the protocol.
 *
 *     client: publish the handle       daemon: revoke the word
 *             fence                            fence
 *             check the word                   read the holds, and reclaim what is not there
 *
 * One of the two sees the other's store. A fence would be most of a pin's cost, so the daemon pays
 * for both with membarrier(), and the client has only a compiler barrier. A block count is always
 * raised with a real fence, so a client whose counts are 0 needs no membarrier(). The daemon reads
 * in slices, so a hold never moves to another place without checking the word again.
 *
 * A pinned value must stay live, not just readable. There the daemon sets the arena's `collecting`
 * flag in place of revoking, and a client that finds it set reports the pin by request.
 *
 * A guard is a hold of the form [epoch:32 | arena id:16 | SLOT_OF_ARENA]. What the daemon retired
 * in that epoch or later is not reused while the guard is there.
 *
 * The client can truncate the file, so the daemon reads it only through system calls. The client
 * keeps a lock on it, which death or exec drops: that is its sign of life. */
#pragma once

#include "shm/handle.h"
#include "shm/limits.h"
#include "shm/shared.h"

#define HOLD_BLOCK_SLOTS 256U
#define HOLD_BLOCK_BYTES ((uint64_t)HOLD_BLOCK_SLOTS * 8)
#define HOLD_REGION_BLOCKS (SESSION_MAX_PINS / HOLD_BLOCK_SLOTS)

/* A client tells the daemon when it drops a retain; pins go silently and must be polled. */
enum hold_region {
    HOLD_PINS,
    HOLD_RETAINS,
    HOLD_REGIONS,
};

struct holds_header {
    uint32_t blocks[HOLD_REGIONS]; /* the blocks above these are empty */
};

/* The library has no thread, so a report of a release that finds the socket full may wait for ever.
 * The client then notes it here, and tries the socket once more. If that is still full, a request
 * is on its way, and some time after each request the daemon looks at this. */
struct unsent_releases {
    uint64_t count;       /* when it changes, any retain may have gone */
    uint64_t fresh_value; /* the value that the client made last, if it is among them */
};

struct holds {
    struct holds_header header;
    struct unsent_releases unsent;
    uint8_t
        padding[HOLD_BLOCK_BYTES - sizeof(struct holds_header) - sizeof(struct unsent_releases)];
    uint64_t slots[HOLD_REGIONS][HOLD_REGION_BLOCKS][HOLD_BLOCK_SLOTS];
};
_Static_assert(sizeof(struct holds) == 64 * MIB + 2 * KIB, "the layout is fixed");

/* Reserved by the daemon, so that the first pins work even when shared memory is full. */
#define HOLDS_INITIAL_BYTES (8 * KIB)

static inline uint64_t hold_block_offset(enum hold_region region, uint32_t block)
{
    return (1 + (uint64_t)region * HOLD_REGION_BLOCKS + block) * HOLD_BLOCK_BYTES;
}

static inline bool hold_is_guard(uint64_t hold)
{
    return handle_slot(hold) == SLOT_OF_ARENA;
}
