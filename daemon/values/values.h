/* Value arenas, whose immutable cells the daemon builds and collects: this layer's state.
 *
 * A value's count is of the containers and anchors that refer to it; clients' pins and retains are
 * found by a scan instead. The arena is collected in rounds, each in slices:
 *
 *   scan      read the clients' holds, with `collecting` set so that later pins are reported
 *   release   reuse the slots and pages that were retired before the oldest guard
 *   mark      only when cycles may have piled up; every new link shades its child
 *   sweep     free what is unmarked. That is stored first, so that recovery can finish this
 *   free      free what has count 0 and no pin, and then its children
 *   compact   move the cells out of chunks that are mostly waste
 *
 * Allocation sets the pace: see pace.c.
 *
 * Nothing that a reader might still see is overwritten: it is retired, with the present epoch. */
#pragma once

#include "daemon/arenas/slots.h"
#include "daemon/lifetimes/session.h"
#include "daemon/values/intern.h"
#include "shm/cell.h"

#define PAGE_CELL_UNITS (PAGE_BYTES / CELL_UNIT_BYTES)
#define CHUNK_CELL_UNITS (CHUNK_BYTES / CELL_UNIT_BYTES)
#define SMALL_CELL_MAX_UNITS (SMALL_MAX_BYTES / CELL_UNIT_BYTES)

#define COUNT_LISTED 0x80000000U /* among the candidates or survivors */
#define COUNT_OPEN 0x40000000U   /* a container that a build is still filling */
#define COUNT_MASK 0x3fffffffU   /* a count that gets here stays, until a sweep */

enum round_phase {
    ROUND_IDLE,
    ROUND_SCANNING,
    ROUND_RELEASING,
    ROUND_MARKING,
    ROUND_SWEEPING,
    ROUND_FREEING,
    ROUND_COMPACTING,
};

struct retired {
    uint32_t epoch;
    uint32_t first;      /* a page, or a slot */
    uint32_t pages : 30; /* 0: a slot */
    uint32_t counted : 1;
    uint32_t reusable : 1; /* it may become a spare run */
};
#define RETIRED_PAGES_MASK 0x3fffffffU

/* The pages that a removal left behind, once no reader can see them. The next removal from that
 * container needs just as many, and fresh pages cost several times as much as the copy itself. */
struct spare_run {
    uint32_t first;
    uint32_t pages; /* 0: none */
    uint64_t expiry_ns;
};
#define SPARE_RUNS 4U

/* A container whose tokens are being visited, over several slices if need be. */
struct visit {
    uint32_t index; /* 0: none */
    uint32_t position;
};

struct values {
    struct arena *arena;
    uint32_t *cells;
    uint32_t *counts;
    uint64_t *marks;
    uint32_t doomed_reserved; /* how many slots the bitmaps of doomed.c are backed for */
    struct map anchors;       /* by index + 1 */
    struct intern intern;
    struct session *changer; /* it is in the middle of a change, and others must wait */

    uint32_t bump, bump_end; /* the rest of the chunk that small cells come from */
    uint32_t chunk_count;
    uint64_t small_bytes;
    VECTOR(struct retired) retired;
    size_t released;
    struct spare_run spares[SPARE_RUNS];

    enum round_phase phase;
    struct list collecting_link;
    bool dirty, must_poll, marking, forced, may_have_cycles;
    struct sparse_set roots;
    uint32_t oldest_guard;
    u32_vector candidates, survivors, gray;
    struct visit visit;
    uint32_t cursor;
    uint64_t bytes_since_mark, bytes_at_mark;
    uint64_t rounds_begun, rounds_finished, full_round, last_wanted_round;
};

struct core_values {
    struct list collecting_arenas;
    uint64_t allocation_cost, collector_debt; /* see pace.c */
};

extern const struct arena_kind values_kind;
extern const struct layer values_layer;

static inline bool arena_holds_values(const struct arena *arena)
{
    return arena->kind == &values_kind;
}

static inline struct values *values_of(const struct arena *arena)
{
    return arena->kind_state;
}
