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

struct build_frame {
    uint32_t index;
    uint32_t remaining; /* keys and values, or elements */
    uint32_t filled;
    uint32_t position; /* of the member whose key came last */
    bool is_object;
};

/* A tree under way. Its arena may go meanwhile, so that is known by reference. */
struct tree {
    uint64_t arena; /* 0: there is no tree */
    uint64_t root;
    VECTOR(struct build_frame) frames;
    size_t op, number, text; /* how much of the slice is done */

    uint32_t *remembered; /* NULL, or the tokens of the strings that ops may repeat */
    u64_vector displaced; /* values that an equal key has replaced, anchored */
    u32_vector aside;     /* by place: 0, or the token of a value that is set aside, anchored */

    struct new_cell long_text;
    uint32_t long_head, long_length, long_received;
    uint64_t long_hash;
};

/* Runs the rest of the slice's ops. May return CORE_AGAIN. */
int tree_grow(struct core *core, struct session *session, struct arena *arena, struct tree *tree,
              const struct build_slice *slice);
int tree_check_whole(struct core *core, const struct tree *tree);

/* Lets go of the tree, and of its root's anchor if `root` is still set. */
void tree_drop(struct core *core, struct tree *tree);
