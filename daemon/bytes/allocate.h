/* Making objects in byte arenas: take blocks, back them with memory, then publish their slots. */
#pragma once

#include "daemon/bytes/bytes.h"

struct object_spec {
    uint64_t size;
    uint32_t count;
    uint32_t alignment; /* 0: the default */
    struct text type;   /* empty: none */
    bool owned;
};

/* The handles become the request's results. May return CORE_AGAIN. */
int objects_allocate(struct core *core, struct session *session, struct arena *arena,
                     const struct object_spec *spec);

/* The steps of that, which stock shares. */

struct object_shape {
    uint64_t block_bytes;
    uint32_t alignment;
    uint32_t type;
};

int object_shape_of(struct core *core, struct arena *arena, const struct object_spec *spec,
                    struct object_shape *out);

/* On success the request's reservation has `count` blocks, and there is room for as many slots and
 * results. A reservation that is under way keeps its count. May return CORE_AGAIN. */
int reservation_make(struct core *core, struct session *session, struct arena *arena,
                     uint64_t block_bytes, uint32_t count);

/* Call once its blocks are published. */
void reservation_complete(struct reservation *reservation);
void reservation_cancel(struct core *core, struct reservation *reservation);

int arena_check_holds_bytes(struct core *core, const struct arena *arena);
