/* The client's half of recycling a dead arena's files; daemon/lifetimes/spares.h has the rules.
 *
 * While the daemon keeps the files, they stay mapped here, and their attachment is a spare. Stale
 * pointers and stalled threads get the same time as with a covered range. After that the spare is
 * offered with a request to create an arena, which then needs neither attaching nor mapping. */
#pragma once

#include "client/lib/mapped/attachment.h"

struct spare_offer {
    uint64_t key;        /* 0: this client ends too few arenas for recycling to pay */
    uint64_t dead_arena; /* 0: no spare is ready */
    struct attachment *attachment;
};

/* Around the request for a byte arena with these limits. `arena` is 0 if that has failed. */
struct spare_offer spare_offer(hd_client *client, uint64_t max_bytes, uint64_t max_objects);
void spare_settle(hd_client *client, struct spare_offer offer, uint64_t arena);

/* With the mappings' lock. The child gets all mappings, so no arena so far may be recycled. */
void spares_before_fork(void);
