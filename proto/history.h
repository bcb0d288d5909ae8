/* An arena's history: what each change has overwritten, oldest first. The daemon keeps it while
 * some client is reading a snapshot. That client undoes the changes in private copies of the
 * containers, and so sees the moment at which it began to ask. Its guard keeps the old values
 * readable. */
#pragma once

#include <stdint.h>

struct history_entry {
    uint32_t index; /* of the container's slot */
    uint32_t place; /* a token's position in the container's data, or one of those below */
    uint32_t old;
};

#define HISTORY_LENGTH \
    (UINT32_MAX - 1)            /* entries were added in place; `old` is the length before */
#define HISTORY_CELL UINT32_MAX /* it has a new cell; `old` locates the one before */

/* On the wire, an entry is its three numbers. */
#define HISTORY_ENTRY_NUMBERS 3U
#define HISTORY_ENTRIES_PER_REPLY 4096U
