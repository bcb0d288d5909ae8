#pragma once

#include "daemon/queues/queues.h"

/* 0 stands for the default. */
struct queue_spec {
    uint32_t capacity, flags, max_deliveries;
};

/* The queue's handle becomes the request's result. May return CORE_AGAIN. */
int queue_create(struct core *core, struct session *session, struct arena *arena,
                 const struct queue_spec *spec);
