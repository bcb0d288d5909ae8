/* How the daemon turns a client's inline code off for an arena.
 *
 * The inline code of <handled/inline.h> reads a slot only if it lies below the `end` of its
 * segment, and otherwise calls the library. The library keeps those ends in its holds file, where
 * the daemon can set them to 0. The daemon does that at two moments:
 *
 * - before it puts an object above the arena's `top_pages`. A client may touch only the part of the
 *   data that is in use, so that mlockall() and memory checkers do not fill the rest, and it must
 *   widen that part before it follows such an object's location;
 * - before it gives a dead arena's table back, since a read of a hole would allocate a page again.
 *
 *     client: store END_PENDING               daemon: store `top_pages` or `destroyed`
 *             fence                                   fence
 *             act on the table's header               read the end, and if it is not 0, write 0
 *             swap END_PENDING for the end
 *
 * Either the client sees the new header, or the daemon sees that the end is not 0. Its write then
 * comes after the swap and undoes it, or before it and makes it fail. */
#pragma once

#include "shm/holds.h"

/* Below every slot of every segment, so it lets nothing through. */
#define END_PENDING 1U

/* As in struct hd_lookup, by segment id. A page is reserved only once the client uses it. */
struct lookup_ends {
    uint32_t bytes[SEGMENT_IDS];
    uint32_t values[SEGMENT_IDS];
};

/* Aligned for the largest pages that a kernel can have. */
#define LOOKUP_ENDS_OFFSET (64 * MIB + 64 * KIB)
#define HOLDS_FILE_BYTES (LOOKUP_ENDS_OFFSET + sizeof(struct lookup_ends))
_Static_assert(sizeof(struct holds) <= LOOKUP_ENDS_OFFSET, "the ends follow the holds");
