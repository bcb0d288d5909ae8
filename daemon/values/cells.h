/* Space for cells. Small ones are packed into chunks, whose space is never reused: a chunk is
 * retired whole, when its last cell has died or moved. A large cell has pages of its own and stays.
 * Released pages are discarded at once, so all free space is zero; only spare runs are not. */
#pragma once

#include "daemon/values/values.h"

/* Space for a cell that no word points to yet. It is zero. */
struct new_cell {
    uint32_t start;
    uint32_t units; /* 0: none */
};

static inline uint32_t *cell_of(const struct arena *arena, uint32_t index)
{
    return values_of(arena)->cells + word_location(arena->words[index]);
}

static inline uint32_t *token_cell(const struct arena *arena, uint32_t token)
{
    return cell_of(arena, token_index(token));
}

static inline struct new_cell cell_extent(const uint32_t *cells, uint32_t location)
{
    uint32_t head = cells[location];
    return (struct new_cell){location - ((head & CELL_HAS_CAPACITY) != 0),
                             (uint32_t)cell_units(head, cell_capacity(cells + location, head))};
}

static inline struct text cell_text(const uint32_t *cell)
{
    return (struct text){(const char *)(cell + 1), head_length(*cell)};
}

/* Takes the space if `cell` has none yet, and backs it. Only a large cell gets CORE_AGAIN. */
int cell_take(struct core *core, struct arena *arena, uint64_t units, struct new_cell *cell);

/* The same for the copy that a removal makes, which may overdraw a full arena. With `may_be_dirty`
 * the space need not be zero. */
int cell_take_for_removal(struct core *core, struct arena *arena, uint32_t units, bool may_be_dirty,
                          struct new_cell *cell);

/* Writes the head, and before it the capacity if the head has that flag. Returns the head's
 * location. */
uint32_t cell_begin(struct values *values, struct new_cell cell, uint32_t head, uint32_t capacity);
void cell_drop(struct arena *arena, struct new_cell cell);
void cell_drop_after_removal(struct core *core, struct arena *arena, struct new_cell cell);
void retire_slot(struct arena *arena, uint32_t index);
void retire_pages(struct arena *arena, uint32_t first, uint32_t pages, enum retired_kind kind);

/* Retires the spare runs that have gone unused, or all in a full collection. */
void spares_expire(struct core *core, struct arena *arena);
bool spares_exist(const struct values *values);

/* Both return true when they are done. */
bool release_slice(struct core *core, struct arena *arena);
bool compact_slice(struct core *core, struct arena *arena);
bool compaction_begin(const struct core *core, struct arena *arena);
