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
 * Allocation sets the pace: see collect.h.
 *
 * Nothing that a reader might still see is overwritten: it is retired, with the present epoch. */
#pragma once

#include "daemon/arenas/slots.h"
#include "daemon/lifetimes/session.h"
#include "daemon/values/history.h"
#include "daemon/values/intern.h"
#include "shm/cell.h"

#define PAGE_CELL_UNITS (PAGE_BYTES / CELL_UNIT_BYTES)
#define CHUNK_CELL_UNITS (CHUNK_BYTES / CELL_UNIT_BYTES)
#define SMALL_CELL_MAX_UNITS (SMALL_MAX_BYTES / CELL_UNIT_BYTES)

#define COUNT_LISTED 0x80000000U /* among the candidates or survivors */
#define COUNT_OPEN 0x40000000U   /* a container that a build is still filling */
#define COUNT_MASK 0x3fffffffU   /* a count that gets here stays, until a sweep */

/* A round goes down this list and back to IDLE. It skips MARKING and SWEEPING unless it looks for
 * cycles, FREEING if no value may have died, and COMPACTING if there is little waste. A failure to
 * store the marks skips SWEEPING, and a destroy goes straight to IDLE. */
enum round_phase {
    ROUND_IDLE,
    ROUND_SCANNING,
    ROUND_RELEASING,
    ROUND_MARKING,
    ROUND_SWEEPING,
    ROUND_FREEING,
    ROUND_COMPACTING,
};

/* When the round after this one is wanted. The start of a round sets NONE; then it only rises. */
enum next_round {
    NEXT_ROUND_NONE,
    NEXT_ROUND_POLL, /* a pin kept a value alive, and nobody will tell us when it goes */
    NEXT_ROUND_SOON, /* a reference or a retain has gone */
};

/* Counts cannot free a cycle; only marking can.
 *
 *   IMPOSSIBLE -> POSSIBLE   a change links one container into another, or the daemon restarts
 *   POSSIBLE -> MARKING      a round begins that is full, or follows enough allocation
 *   MARKING -> POSSIBLE      its sweep ends, or is given up */
enum cycles {
    CYCLES_IMPOSSIBLE,
    CYCLES_POSSIBLE,
    CYCLES_MARKING,
};

enum retired_kind {
    RETIRED_SLOT,
    RETIRED_HELD_PAGES,     /* they count among the arena's held bytes */
    RETIRED_REUSABLE_PAGES, /* the same, and they may become a spare run */
    RETIRED_IDLE_PAGES,     /* they do not count: an old spare run, or a gap found at recovery */
};

/* Something that is out of use, but that a guard of this epoch or an older one may still read. */
struct retired {
    enum retired_kind kind;
    uint32_t epoch;
    uint32_t first; /* a page, or the slot */
    uint32_t pages; /* that are still to be released */
};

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
    uint32_t *counts; /* by slot: its references, and the COUNT_ flags */
    uint64_t *marks;
    uint32_t doomed_reserved; /* how many slots the bitmaps of doomed.c are backed for */
    struct map anchors;       /* by index + 1 */
    struct intern intern;
    struct session *changer; /* it is in the middle of a change, and others must wait */
    struct history history;

    uint32_t bump, bump_end; /* the rest of the chunk that small cells come from */
    uint32_t chunk_count;
    uint64_t small_bytes;
    VECTOR(struct retired) retired;
    size_t released;
    struct spare_run spares[SPARE_RUNS];

    enum round_phase phase;
    struct list collecting_link;
    enum next_round next_round;
    enum cycles cycles;
    bool is_full_round;      /* it was asked for, and marks and compacts even for little gain */
    bool is_still_held;      /* of a destroyed arena: this scan has found a hold in it */
    struct sparse_set roots; /* what clients pin or retain; see root_key() */
    uint32_t oldest_guard;   /* an epoch */
    u32_vector candidates;   /* their count has been 0, so they die unless they are roots */
    u32_vector survivors;    /* candidates that were roots, for the next round to look at again */
    u32_vector gray;         /* marked containers whose children are still to be marked */
    struct visit visit;
    uint32_t cursor; /* the slot that the phase has got to */
    uint64_t bytes_since_mark, bytes_at_mark;
    uint64_t rounds_begun, rounds_finished;
    uint64_t full_round, last_wanted_round; /* numbers of rounds; see values_collect() */
};

struct core_values {
    struct list collecting_arenas;
    struct list history_readers;
    uint64_t allocation_cost, collector_debt; /* see collect.h */
};

/* The cells that every value arena starts with. */
#define IMMORTAL_UNITS 10U
extern const uint32_t immortal_locations[IMMORTALS];
extern const uint32_t immortal_cells[IMMORTAL_UNITS];

extern const struct arena_kind values_kind;
extern const struct layer values_layer;
extern const struct surveyor values_surveyor;

static inline bool arena_holds_values(const struct arena *arena)
{
    return arena->kind == &values_kind;
}

/* Then no value may be made, changed or collected there; see verify.c. */
static inline bool arena_is_being_audited(const struct arena *arena)
{
    return arena->audits > 0;
}

static inline struct values *values_of(const struct arena *arena)
{
    return arena->kind_state;
}
