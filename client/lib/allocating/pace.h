/* How many bytes of large objects go into one request, for new stock or to free them.
 *
 * A request costs a few microseconds, which favours large batches. But the buffers of all batches
 * take turns, and a program that fills them is faster the fewer they are, since they then stay in
 * the caches. So a batch is made just large enough to last for about ten times a request's cost. */
#pragma once

#include "shm/limits.h"
#include "shm/support/basics.h"

#define PACE_MIN_BYTES (2 * MIB)
#define PACE_MAX_BYTES LARGE_REFILL_MAX_BYTES

#define PACE_SHORT_NS (50 * NS_PER_US)
#define PACE_LONG_NS (2 * PACE_SHORT_NS)

struct pace {
    uint64_t batch_bytes, began_ns; /* all zero is the start */
};

static inline uint64_t pace_batch_bytes(const struct pace *pace)
{
    return max_u64(pace->batch_bytes, PACE_MIN_BYTES);
}

/* Call when a batch has been used up. */
static inline void pace_next_batch(struct pace *pace)
{
    uint64_t now = monotonic_ns();
    uint64_t bytes = pace_batch_bytes(pace);

    if (now - pace->began_ns < PACE_SHORT_NS)
        pace->batch_bytes = min_u64(bytes * 2, PACE_MAX_BYTES);
    else if (now - pace->began_ns > PACE_LONG_NS)
        pace->batch_bytes = bytes - bytes / 4;
    pace->began_ns = now;
}
