#include "client/lib/link/message.h"

#include "client/lib/base/error.h"

int name_to_wire(const char *name, ProtobufCBinaryData *out)
{
    if (!name)
        return FAIL(EINVAL, "the name is NULL");
    *out = string_to_wire(name);
    if (out->len > NAME_MAX_BYTES)
        return FAIL(EINVAL, "the name is too long: it has %zu bytes, and the limit is %u", out->len,
                    NAME_MAX_BYTES);
    return 0;
}

int reply_result(const Wire__Reply *reply)
{
    struct text message = text_from_wire(reply->message);

    if (!reply->has_error)
        return 0;
    return hd_fail(reply->error - 1 < 4095 ? -(int)reply->error : -EPROTO, "%.*s",
                   (int)message.length, message.bytes);
}
