/* Byte arenas, whose objects clients write and free: this layer's state and its tables. */
#pragma once

#include "daemon/lifetimes/session.h"

/* Blocks that a request has taken and is still backing with memory. */
struct reservation {
    struct arena *arena; /* NULL: none */
    uint64_t block_bytes;
    u32_vector locations;
    size_t backed;
    uint64_t zeroed_bytes; /* of a block that the daemon itself fills, such as a queue */
};

struct arena_bytes {
    uint32_t announced_pages; /* the `top_pages` that this daemon has made clients see */
    VECTOR(struct lane *) lanes;
    uint64_t stock_objects, stock_bytes; /* in all lanes, with what is issued but not settled */
    uint32_t lowest_free_lane;
};

struct session_bytes {
    struct reservation reservation;
    struct map lanes; /* by the client's key */
    uint64_t stock_objects;
    uint64_t small_stock_bytes, large_stock_bytes; /* each has a limit of its own */
    struct map
        foreign; /* by serial number + 1: how many handles are left of each that it has made */
};

extern const struct arena_kind bytes_kind;
extern const struct layer bytes_layer;

static inline bool arena_holds_bytes(const struct arena *arena)
{
    return arena->kind == &bytes_kind;
}

static inline struct arena_bytes *bytes_of(const struct arena *arena)
{
    return arena->kind_state;
}
