/* What the files of this folder share.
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

#include "daemon/core/slots.h"
#include "daemon/values/intern.h"
#include "daemon/values/values.h"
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
    struct map anchors; /* by index + 1 */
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

/* Space for a cell that no word points to yet. It is zero. */
struct new_cell {
    uint32_t start;
    uint32_t units; /* 0: none */
};

/* A session's unfinished work. Its arena may go meanwhile, so it is known by reference. */
struct build {
    uint64_t tree_arena; /* 0: no tree is under way */
    uint32_t next_sequence;
    uint64_t root;
    VECTOR(struct build_frame) frames;
    size_t op, number, text; /* how much of the slice is done */
    bool in_slice;

    struct new_cell long_text;
    uint32_t long_head, long_received;
    uint64_t long_hash;

    uint64_t cell_arena; /* 0: the request at hand has no cell or lock */
    struct new_cell cell;
    uint32_t copied;
};

struct build_frame {
    uint32_t index;
    uint32_t remaining; /* keys and values, or elements */
    uint32_t filled;
    uint32_t position; /* of the member whose key came last */
};

static inline uint32_t *cell_of(const struct arena *arena, uint32_t index)
{
    return arena->values->cells + word_location(arena->words[index]);
}

static inline struct new_cell cell_extent(const uint32_t *cells, uint32_t location)
{
    uint32_t head = cells[location];
    return (struct new_cell){location - ((head & CELL_ROOMY) != 0),
                             (uint32_t)cell_units(head, cell_capacity(cells + location, head))};
}

static inline struct text cell_text(const uint32_t *cell)
{
    return (struct text){(const char *)(cell + 1), head_length(*cell)};
}

/* ---- cells.c ---- */

/* Takes the space if `cell` has none yet, and backs it. Only a large cell gets CORE_AGAIN. */
int cell_take(struct core *core, struct arena *arena, uint64_t units, struct new_cell *cell);

/* The same for the copy that a removal makes, which may overdraw a full arena. With `may_be_dirty`
 * the space need not be zero. */
int cell_take_for_removal(struct core *core, struct arena *arena, uint32_t units, bool may_be_dirty,
                          struct new_cell *cell);

/* Writes the head, and the capacity if it is roomy. Returns the head's location. */
uint32_t cell_begin(struct values *values, struct new_cell cell, uint32_t head, uint32_t capacity);
void cell_drop(struct arena *arena, struct new_cell cell);
void cell_drop_after_removal(struct core *core, struct arena *arena, struct new_cell cell);
void cells_close_chunk(struct arena *arena);
void retire_slot(struct arena *arena, uint32_t index);
void retire_pages(struct arena *arena, uint32_t first, uint32_t pages, bool counted);

/* Retires the spare runs that have gone unused, or all in a full collection. */
void spares_expire(struct core *core, struct arena *arena);
bool spares_exist(const struct values *values);

/* Both return true when they are done. */
bool release_slice(struct core *core, struct arena *arena);
bool compact_slice(struct core *core, struct arena *arena);
bool compaction_begin(const struct core *core, struct arena *arena);

/* ---- copy.c ---- */

/* Both copy the container at `index` into `build->cell`, and give the location of the copy's head.
 * They may return CORE_AGAIN; the container must not change until they are done. */
int container_copy_larger(struct core *core, struct arena *arena, struct build *build,
                          uint32_t index, uint32_t *location);
int container_copy_without(struct core *core, struct arena *arena, struct build *build,
                           uint32_t index, uint32_t position, uint32_t *location);

/* ---- doomed.c ---- */

/* Stores which of the slots from `first` on, to the end of its segment, are unmarked. */
bool doomed_store_segment(struct core *core, struct arena *arena, uint32_t first);

/* The bitmap of the sweep under way, for the caller to free. NULL if it is missing. */
uint64_t *doomed_load(const struct core *core, const struct arena *arena);

/* For a slot whose cell is known to be sound. `doomed` may be NULL. */
bool is_doomed(const struct arena *arena, const uint64_t *doomed, uint32_t index);

/* After a restart. The arena is charged for them whether or not this succeeds. */
void doomed_reserve_all(struct core *core, struct arena *arena);

/* ---- migrate.c ---- */

/* The mark bits of an arena that is still as state version 1 had it, or NULL. */
const uint64_t *version_1_marks(const struct arena *arena);

/* Call when no sweep needs those marks any more. */
void values_migrate(struct core *core, struct arena *arena);

/* ---- pace.c ---- */

/* Notes what it will cost to collect something just made, in the units of SLICE_ITEMS. */
static inline void pace_charge(struct core *core, uint32_t cost)
{
    core->allocation_cost += cost;
}

/* Makes the collector answer for what has been charged. Call at the end of a request's slice. */
void pace_settle(struct core *core);

/* ---- graph.c ---- */

int value_prepare(struct core *core, struct arena *arena);

/* Gives a written cell a slot. It must be linked or anchored before the call returns. */
uint32_t value_publish(struct core *core, struct arena *arena, uint32_t location);

/* Finds or makes a number or a text of up to TEXT_PIECE_BYTES; link it likewise. */
int value_intern(struct core *core, struct arena *arena, enum cell_type type, struct text content,
                 struct new_cell *pending, uint32_t *token);
int value_token(struct core *core, struct arena *arena, uint64_t handle, uint32_t *token);
int value_check_text(struct core *core, struct text text, const char *what);

void value_shade(struct values *values, uint32_t token);
void value_link(struct values *values, uint32_t token);
void value_unlink(struct core *core, struct arena *arena, uint32_t token);
void value_nominate(struct values *values, uint32_t index);

struct member_place {
    uint32_t position; /* MEMBER_ABSENT, or where the key is */
    uint32_t *entry;   /* its index entry, or where that goes; NULL without an index */
    uint64_t hash;
};
uint64_t member_hash(const struct arena *arena, uint32_t key_token);
struct member_place member_locate(const struct arena *arena, uint32_t *object, uint32_t length,
                                  uint32_t key_token);

/* ---- collect.c, build.c, change.c ---- */

void values_want_round(struct core *core, struct arena *arena);

/* One slice of the arena's round. */
void round_step(struct core *core, struct arena *arena);
bool sweep_slice(struct core *core, struct arena *arena);

/* In an arena that collects always, CORE_AGAIN until a full collection has run. */
int values_collect_first(struct core *core, struct session *session, struct arena *arena);

struct build *build_of(struct session *session);
struct arena *working_arena(const struct core *core, uint64_t reference);
int arena_check_holds_values(struct core *core, const struct arena *arena);
void build_drop_cell(struct core *core, struct session *session);

/* ---- lifecycle.c ---- */

#define IMMORTAL_UNITS 10U
extern const uint32_t immortal_locations[IMMORTALS];
extern const uint32_t immortal_cells[IMMORTAL_UNITS];
