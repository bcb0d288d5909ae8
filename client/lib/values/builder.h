/* A tree as the ops of proto/build.h, in private memory. All zero is empty. */
#pragma once

#include "client/lib/base/error.h"
#include "proto/build.h"
#include "shm/support/vector.h"

#include <handled/value.h>

struct open_container {
    uint32_t op; /* its position among the ops */
    uint32_t children;
    uint32_t aside; /* how many of its first children a drain has sent */
    bool is_object;
};

struct hd_builder {
    u32_vector ops;
    u64_vector numbers;
    byte_vector text;
    VECTOR(struct open_container) open;
    size_t quick_ops; /* below this many ops there is room for one more, and no drain is due */

    /* If it is set, this is called between two values once there are `drain_at` ops. It may take
     * out what is finished, and must set `drain_at` anew. */
    void (*drain)(hd_builder *builder);
    size_t drain_at;

    struct saved_error error; /* the first */
};

void builder_clear(hd_builder *builder);
int builder_check_complete(const hd_builder *builder);
int builder_placeholder(hd_builder *builder);

#define BUILDER(name) CLEANUP(builder_clear) hd_builder name = {0}
