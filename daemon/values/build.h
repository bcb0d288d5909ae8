/* Builds a tree from ops in prefix order. Each value is linked as soon as it is made, and the root
 * is anchored, so the tree is safe from the collector and is plain garbage if the build stops. */
#pragma once

#include "daemon/values/cells.h"

struct build_slice {
    uint32_t sequence;
    bool last;
    const uint32_t *ops;
    size_t op_count;
    const uint64_t *numbers;
    size_t number_count;
    struct text text;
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
    uint64_t collection_ticket; /* see values_collect_first(); 0: none was asked for */
};

struct build_frame {
    uint32_t index;
    uint32_t remaining; /* keys and values, or elements */
    uint32_t filled;
    uint32_t position; /* of the member whose key came last */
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
