/* JSON Patch and Merge Patch, worked out in drafts. Both may return CORE_AGAIN. */
#pragma once

#include "daemon/values/pairs.h"

struct patch {
    struct drafts drafts;
    struct pairs pairs;
    struct new_cell *pending;
    uint32_t root;    /* of the document, as the patch has it so far */
    uint32_t done;    /* operations */
    uint32_t carried; /* the value that a move or copy has taken up, or NO_TOKEN */
};

/* RFC 6902. A refusal names the operation. */
int patch_apply(struct patch *patch, uint32_t operations);

/* RFC 7396. */
int patch_merge(struct patch *patch, uint32_t value);
