/* What the handlers share. There is one for each request. They follow the conventions of core.h;
 * `request.results` become the reply's handles. */
#pragma once

#include "daemon/requests/dispatch.h"

#include <string.h>

typedef int handler(struct call *call);

static inline void *call_take(struct call *call, size_t bytes)
{
    void *memory = scratch_take(call->scratch, bytes);
    must(memory != NULL);
    return memory;
}

/* A message for the reply, and room for a repeated field's pointers. */
static inline void *call_message(struct call *call, const ProtobufCMessageDescriptor *descriptor)
{
    void *message = call_take(call, descriptor->sizeof_message);
    protobuf_c_message_init(descriptor, message);
    return message;
}

static inline void *call_list(struct call *call, size_t count)
{
    return call_take(call, count * sizeof(void *));
}

static inline int call_give(struct call *call, uint64_t result)
{
    must(VECTOR_PUSH(&call->session->request.results, result));
    return 0;
}

static inline void call_continue_at(struct call *call, uint64_t cursor)
{
    call->reply.has_cursor = true;
    call->reply.cursor = cursor;
}

/* Takes a descriptor or an error, as the host gives them. */
static inline int call_enclose(struct call *call, int fd)
{
    if (fd >= 0)
        call->descriptors.fds[call->descriptors.count++] = fd;
    return fd < 0 ? fd : 0;
}
