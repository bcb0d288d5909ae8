/* A walk over one arena's objects: their sizes, their owners, and the largest of them. */
#pragma once

#include "client/handlectl/describe.h"

#define SIZE_BUCKETS 40U

struct amount {
    uint64_t objects, bytes;
};

struct contents {
    struct amount sizes[SIZE_BUCKETS]; /* of live objects, by size_bucket_limit() */
    struct amount pinned;              /* or retained; live or freed */
    struct amount unclaimed;           /* live, with no owner and no name */
    struct amount *owned;              /* for each of the snapshot's clients */
    VECTOR(struct object) listed;      /* freed ones that pins hold, then the largest */
    uint64_t omitted;
};

/* The largest size in the bucket. */
static inline uint64_t size_bucket_limit(size_t bucket)
{
    return (uint64_t)16 << bucket;
}

/* The snapshot has that one arena, its clients and the names. At most `limit` objects are listed.
 */
void contents_gather(struct contents *contents, const struct snapshot *snapshot, uint64_t limit);
void contents_free(struct contents *contents);
