/* How many bytes of large objects go into one request, for new stock or to free them.
 *
 * A request costs some microseconds, which favours large batches. But the buffers of all batches
 * take turns, and a program that fills them is faster the fewer they are, since they then stay in
 * the caches. So a batch is made just large enough for its request to take a small share of the
 * time. That share is measured, because on a busy machine a request takes many times longer. */
#pragma once

#include "shm/limits.h"
#include "shm/support/basics.h"

#define PACE_MIN_BYTES (2 * MIB)
#define PACE_MAX_BYTES LARGE_REFILL_MAX_BYTES

/* A batch should last PACE_SHORT_NS, or PACE_REQUESTS times as long as its request took, whichever
 * is longer. The next batch grows if it lasted less, and shrinks if it lasted over twice that. */
#define PACE_SHORT_NS (50 * NS_PER_US)
#define PACE_REQUESTS 6U

/* All zero is the start. */
struct pace {
    uint64_t batch_bytes, began_ns;
    uint64_t request_ns; /* spent on sending this batch's request, and on waiting for the reply */
};

static inline uint64_t pace_batch_bytes(const struct pace *pace)
{
    return max_u64(pace->batch_bytes, PACE_MIN_BYTES);
}

/* Call after some work on a request, with the time at which that work began. */
static inline void pace_count_request(struct pace *pace, uint64_t since_ns)
{
    pace->request_ns += monotonic_ns() - since_ns;
}

/* Call when a batch has been used up. */
static inline void pace_next_batch(struct pace *pace)
{
    uint64_t now = monotonic_ns();
    uint64_t bytes = pace_batch_bytes(pace);
    uint64_t short_ns = max_u64(PACE_SHORT_NS, PACE_REQUESTS * pace->request_ns);

    if (now - pace->began_ns < short_ns)
        bytes = min_u64(bytes * 2, PACE_MAX_BYTES);
    else if (now - pace->began_ns > 2 * short_ns)
        bytes -= bytes / 4;
    *pace = (struct pace){.batch_bytes = bytes, .began_ns = now};
}
