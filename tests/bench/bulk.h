/* A connection that sends many requests before it reads their replies. The library waits for each
 * reply, and would take half a minute to fill a table with a million entries. */
#pragma once

#include "proto/frame.h"
#include "tests/bench/processes.h"

struct bulk {
    int fd;
    uint64_t sent, answered;
    byte_vector requests;
    struct frame_reader replies;
};

/* It stays open until the process ends. */
struct bulk bulk_open(const struct daemon *daemon);

/* `body` is the message of that kind. Every request must succeed. A target of 0 is none. */
void bulk_add(struct bulk *bulk, Wire__Request__BodyCase kind, uint64_t target, void *body);
void bulk_flush(struct bulk *bulk);
