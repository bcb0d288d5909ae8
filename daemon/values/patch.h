/* JSON Patch and Merge Patch, worked out in drafts, and the pointers that they follow. */
#pragma once

#include "daemon/values/pairs.h"
#include "shm/support/pointer.h"

struct patch {
    struct drafts drafts;
    struct pairs pairs;
    uint32_t root;    /* of the document, as the patch has it so far */
    uint32_t done;    /* operations */
    uint32_t carried; /* the value that a move or copy has taken up, or NO_TOKEN */
};

/* Where a JSON pointer leads in the document, as the patch has it so far. */
struct spot {
    uint32_t parent;   /* NO_TOKEN: the spot is the root */
    uint32_t position; /* in the parent, if there is a value */
    uint32_t value;    /* NO_TOKEN: the last step leads nowhere yet */
};

/* Follows the walk's pointer, whose last step stays in the walk. The parent is a container. */
int spot_find(struct patch *patch, struct walk *walk, struct spot *out);

/* The same, but there must be a value. */
int spot_find_value(struct patch *patch, struct walk *walk, struct spot *out);

/* Refuses, since the walk's present step leads nowhere from this value. */
int refuse_nowhere(const struct drafts *drafts, const struct walk *walk, uint32_t parent);

/* RFC 6902. A refusal names the operation. This and the next may return CORE_AGAIN. */
int patch_apply(struct patch *patch, uint32_t operations);

/* RFC 7396. */
int patch_merge(struct patch *patch, uint32_t value);
