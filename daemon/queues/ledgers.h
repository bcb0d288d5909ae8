/* Reading the ends' ledgers, and freeing what they list.
 *
 * An end frees the messages that it is done with in batches. So that a batch does not stay when the
 * end falls idle or is stopped, the daemon reviews the ledger from time to time while it changes,
 * and at once when the arena is short of room. */
#pragma once

#include "daemon/queues/queues.h"

#define LEDGER_READ_HANDLES (SLICE_ITEMS / 4)

/* With counts that are within their arrays. All zero if there is no ledger. */
void ledger_read_header(struct core *core, const struct end *end, struct ledger_header *out);

/* Reads up to LEDGER_READ_HANDLES of the `count` entries of an array, from `first` on. Returns how
 * many. Entries that are not live messages come out as 0. */
uint32_t ledger_read_messages(struct core *core, const struct end *end, uint64_t array_offset,
                              uint32_t first, uint32_t count, uint64_t *out);

void ledger_watch(struct core *core, struct end *end);

/* Has every ledger of the arena's queues reviewed now, if `*ticket` is 0. True once they have been.
 */
bool ledgers_gather(struct core *core, struct arena *arena, uint64_t *ticket);

uint64_t ledgers_due_ns(const struct core *core);
void ledgers_step(struct core *core);
