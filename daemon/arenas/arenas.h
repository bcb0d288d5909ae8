/* This layer's part of the core: all arenas, their ids, and who is charged for them. */
#pragma once

#include "daemon/store/layer.h"
#include "daemon/store/text_index.h"
#include "shm/support/list.h"
#include "shm/support/vector.h"

struct segment {
    struct arena *arena;
    uint32_t first_index;    /* of its slots, among the arena's */
    uint32_t top_generation; /* above every handle that was freed: the id's next floor */
};

struct core_arenas {
    struct list all;
    uint32_t count, damaged_count;
    struct text_index by_name;
    struct segment segments[SEGMENT_IDS];
    uint16_t idle_ids[SEGMENT_IDS]; /* a queue, longest idle first */
    uint32_t idle_first, idle_count;

    /* budget.h and state_pages.h */
    struct map users;
    uint64_t reserved_bytes, overdrawn_bytes;
    uint64_t overdraft_bytes;    /* how far the reservation at hand may overdraw; mostly 0 */
    uint64_t spare_charges;      /* the bytes and ids that users pay for spares, not for arenas */
    struct map state_page_users; /* by system page + 1 */

    /* trim.h */
    struct list dirty, trimming;
    uint64_t trim_due_ns;
    uint64_t trim_passes; /* how often no arena was left to trim */
};

extern const struct layer arenas_layer;
