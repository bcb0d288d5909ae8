/* A session's work on values, and the Build request, which makes a tree in slices. */
#pragma once

#include "daemon/values/tree.h"

/* A session's unfinished work. Its arena may go meanwhile, so it is known by reference. */
struct build {
    struct tree tree;
    uint32_t next_sequence;
    bool in_slice;

    struct edit *edit; /* NULL: the request at hand is not an edit */

    uint64_t cell_arena; /* 0: the request at hand has no cell or lock */
    struct new_cell cell;
    uint32_t copied;
    uint64_t collection_ticket; /* see values_collect_first(); 0: none was asked for */
};

/* After the last slice, the root becomes the request's result. May return CORE_AGAIN. */
int values_build(struct core *core, struct session *session, struct arena *arena,
                 const struct build_slice *slice);

/* Drops the unfinished tree, or the finished one whose root the client never got. */
void values_cancel_build(struct core *core, struct session *session);

/* Lets go of the value that the session made last. */
void values_drop_fresh(struct core *core, struct session *session);
void values_finish_request(struct core *core, struct session *session);
void values_abandon_build(struct core *core, struct session *session);

struct build *build_of(struct session *session);
struct arena *working_arena(const struct core *core, uint64_t reference);
int arena_check_holds_values(struct core *core, const struct arena *arena);
void build_drop_cell(struct core *core, struct session *session);
