/* Where a JSON pointer leads in a document, as the drafts have it. */
#pragma once

#include "daemon/values/drafts.h"
#include "shm/support/pointer.h"

struct spot {
    uint32_t parent;   /* NO_TOKEN: the spot is the root */
    uint32_t position; /* in the parent, if there is a value */
    uint32_t value;    /* NO_TOKEN: the last step leads nowhere yet */
};

/* Follows the walk's pointer, whose last step stays in the walk. The parent is a container. */
int spot_find(struct drafts *drafts, uint32_t root, struct walk *walk, struct spot *out);

/* The same, but there must be a value. */
int spot_find_value(struct drafts *drafts, uint32_t root, struct walk *walk, struct spot *out);

/* Refuses, since the walk's present step leads nowhere from this value. */
int refuse_nowhere(const struct drafts *drafts, const struct walk *walk, uint32_t parent);
