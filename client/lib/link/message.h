/* Writing requests. */
#pragma once

#include "client/lib/base/error.h"
#include "proto/frame.h"

/* A Request with one body: REQUEST(FREE, free, &handles). */
#define REQUEST(KIND, field, body)                                                \
    ((Wire__Request){.base = PROTOBUF_C_MESSAGE_INIT(&wire__request__descriptor), \
                     .body_case = WIRE__REQUEST__BODY_##KIND,                     \
                     .field = (body)})

/* A message with some fields set: MESSAGE(Number, number, .value = 1). */
#define MESSAGE(Type, type, ...) \
    (&(Wire__##Type){.base = PROTOBUF_C_MESSAGE_INIT(&wire__##type##__descriptor), __VA_ARGS__})
#define EMPTY (&(Wire__Empty)WIRE__EMPTY__INIT)
#define NUMBER(number_) MESSAGE(Number, number, .value = (number_))
#define HANDLES(items, count) \
    MESSAGE(Handles, handles, .n_handles = (count), .handles = (uint64_t *)(items))

static inline Wire__Request request_on(uint64_t target, Wire__Request request)
{
    request.has_target = true;
    request.target = target;
    return request;
}

/* Checks only the name's length, to keep the frame within its limit. The daemon checks the rest. */
static inline int name_to_wire(const char *name, ProtobufCBinaryData *out)
{
    if (!name)
        return FAIL(EINVAL, "the name is NULL");
    *out = string_to_wire(name);
    if (out->len > NAME_MAX_BYTES)
        return FAIL(EINVAL, "the name is too long: it has %zu bytes, and the limit is %u", out->len,
                    NAME_MAX_BYTES);
    return 0;
}
