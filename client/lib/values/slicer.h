/* Sends a tree as Build requests. Each slice is cut while the daemon builds the one before. */
#pragma once

#include "client/lib/link/call.h"
#include "client/lib/values/builder.h"

/* A tree up to this size is one slice, has no text in pieces, and leaves room for a pointer. */
#define SMALL_TREE_MAX_BYTES TEXT_PIECE_BYTES

static inline bool tree_is_small(const hd_builder *tree)
{
    return tree->ops.count * 4 + tree->numbers.count * 8 + tree->text.count <= SMALL_TREE_MAX_BYTES;
}

/* A small tree's only slice, which refers to the builder's memory. */
Wire__Build slice_of_small_tree(const hd_builder *tree);

/* The first failure sticks: what is added after it is dropped, and slicer_finish() reports it. */
struct slicer {
    hd_client *client;
    uint64_t arena;
    struct slicer_room *room;
    Wire__Build slice;  /* the one being filled */
    struct call *call;  /* NULL, or the slice before it */
    bool has_shortcuts; /* the daemon knows BUILD_REMEMBER and the codes after it */
    struct saved_error error;
};

#define SLICER(name) CLEANUP(slicer_close) struct slicer name = {0}

void slicer_open(struct slicer *slicer, hd_client *client, hd_arena arena);
void slicer_close(struct slicer *slicer);

/* Sets `has_shortcuts` now, at the price of a round trip. Else it is set after the first slice. */
void slicer_ask_for_shortcuts(struct slicer *slicer);

/* A position in each of a builder's vectors. */
struct tree_cursor {
    size_t op, number, text;
};

/* Adds the value at the cursor, with all that is inside it, and moves the cursor past it. */
void slicer_add_value(struct slicer *slicer, const hd_builder *tree, struct tree_cursor *at);

/* Adds an op that takes no number or text. */
void slicer_add_op(struct slicer *slicer, uint32_t op);

int slicer_finish(struct slicer *slicer, hd_handle *root);
