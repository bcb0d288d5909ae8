/* The stores that change a container. They are journaled, so they take effect with the request's
 * commit, and nothing may fail after the first. A commit makes at most one store to each place, so
 * that recovery can repeat it unseen.
 *
 * Readers of a snapshot learn of every change here: the table's `changes` is odd from the first
 * store to the last, and the history gets what is overwritten. */
#pragma once

#include "daemon/values/cells.h"

/* Call this before the first store, and commit_end() after the last. */
void commit_begin(struct core *core, struct arena *arena);
void commit_end(struct core *core, struct arena *arena);

/* Replaces the token at a position in the container's data, and counts the references. */
void commit_token(struct core *core, struct arena *arena, uint32_t index, uint32_t position,
                  uint32_t token);

/* Adds whole entries, for which the container has room. Keys are new to it. */
void commit_entries(struct core *core, struct arena *arena, uint32_t index, const uint32_t *tokens,
                    uint32_t count);

/* Gives the value the cell at this location. The references and the old cell are the caller's. */
void commit_cell(struct core *core, struct arena *arena, uint32_t index, uint32_t location);

/* Counts a reference that a change has made. Unlike one of a new tree, it may close a cycle. */
void link_by_change(struct values *values, uint32_t token);
