/* The memory behind the state file's arrays and receipts. They do not start on the boundaries of
 * large system pages, so neighbours can share one. A page is charged once, and stays for as long as
 * any of them uses it. */
#pragma once

#include "daemon/arenas/arenas.h"

/* Reserves and charges for an array at `offset` that grows from `old_bytes` to `new_bytes`. */
int state_pages_extend(struct core *core, uint64_t offset, uint64_t old_bytes, uint64_t new_bytes);

/* Charges for an array that an earlier daemon has reserved. */
void state_pages_adopt(struct core *core, uint64_t offset, uint64_t bytes);

/* Refunds an array. Its memory stays until state_pages_trim(). */
void state_pages_release(struct core *core, uint64_t offset, uint64_t bytes);

/* Gives back the pages that touch the range, and that no array uses. */
void state_pages_trim(struct core *core, uint64_t offset, uint64_t bytes);
