/* Walks over two trees side by side, as the drafts have them: copying, comparing and merging. None
 * recurses, and each may return CORE_AGAIN; call it again with the same arguments. */
#pragma once

#include "daemon/values/drafts.h"

/* A container whose entries are being visited, and its counterpart. */
struct pair {
    uint32_t source, target;
    uint32_t position; /* the source's next */
};

/* One walk. All zero: it has not begun, or it is over. */
struct pairs {
    VECTOR(struct pair) stack;
    uint64_t visited; /* containers */
    uint32_t copy;    /* the root of the copy that is being made */
};

/* A copy that shares no container with the original, and lives until the drafts end. */
int pairs_copy(struct drafts *drafts, struct pairs *pairs, uint32_t original, uint32_t *out);

/* Equality as RFC 6902 has it: numbers count by their value, and members in any order. */
int pairs_compare(struct drafts *drafts, struct pairs *pairs, uint32_t expected, uint32_t actual,
                  bool *is_equal);

/* RFC 7396, for two objects. They may be the same, which drops the members that are null. */
int pairs_merge(struct drafts *drafts, struct pairs *pairs, uint32_t patch, uint32_t target);
