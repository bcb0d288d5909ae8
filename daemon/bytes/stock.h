/* The daemon's half of stock; shm/stock.h has the protocol. To settle an object is to note that it
 * was issued, after which it is like any other. */
#pragma once

#include "daemon/bytes/allocate.h"

struct lane {
    struct session *session;
    struct arena *arena;
    uint32_t number;
    uint64_t block_bytes;
    uint32_t end_position; /* of the last batch; 0 after a restart */
    u64_vector handles;    /* not settled when we last looked; some may have been freed since */
};

struct refill_spec {
    uint64_t key;
    uint32_t cursor, first;
    bool trailer;
    bool is_needed; /* at least one object, or an error; otherwise there may be none */
    struct object_spec objects;
};

/* The new handles become the request's results. Resending it does no harm, since it first takes
 * back what an earlier try made. May return CORE_AGAIN. */
int stock_refill(struct core *core, struct session *session, struct arena *arena,
                 const struct refill_spec *spec, uint32_t *lane_number);

void stock_settle_object(struct arena *arena, uint32_t index);

/* Settles what the cursors say is issued, and adds up the rest. */
struct stock_count {
    uint64_t objects, bytes;
};
struct stock_count stock_count_arena(struct core *core, struct arena *arena);
struct stock_count stock_count_session(struct core *core, struct session *session);

/* Closes one lane of a dead client. Returns the cost, in the units of SLICE_ITEMS, or 0 if it has
 * none. */
uint32_t stock_close_one(struct core *core, struct session *session);

/* These leave the objects as they are. */
void stock_forget_arena(struct arena *arena);
void stock_forget_session(struct session *session);

void stock_recover_lanes(struct core *core, struct arena *arena);
void stock_recover_object(struct arena *arena, uint32_t index);
