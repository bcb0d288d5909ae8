/* A tree as the ops of proto/build.h, in private memory. All zero is empty. */
#pragma once

#include "client/lib/base/error.h"
#include "proto/build.h"
#include "shm/support/vector.h"

#include <handled/value.h>

struct open_container {
    uint32_t op; /* its position among the ops */
    uint32_t children;
    bool is_object;
};

struct hd_builder {
    u32_vector ops;
    u64_vector numbers;
    byte_vector text;
    VECTOR(struct open_container) open;
    struct saved_error error; /* the first */
};

void builder_clear(hd_builder *builder);
int builder_check_complete(const hd_builder *builder);
int builder_placeholder(hd_builder *builder);

#define BUILDER(name) CLEANUP(builder_clear) hd_builder name = {0}
