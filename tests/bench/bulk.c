#include "tests/bench/bulk.h"

#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>

#define REQUESTS_IN_FLIGHT 512U

struct bulk bulk_open(const struct daemon *daemon)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    struct bulk bulk = {.fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)};
    Wire__Hello hello = WIRE__HELLO__INIT;

    memcpy(address.sun_path, daemon->socket, sizeof(daemon->socket));
    INSIST(connect(bulk.fd, (struct sockaddr *)&address, sizeof(address)) == 0);
    hello.protocol = PROTOCOL_VERSION;
    bulk_add(&bulk, WIRE__REQUEST__BODY_HELLO, 0, &hello);
    bulk_flush(&bulk);
    return bulk;
}

void bulk_add(struct bulk *bulk, Wire__Request__BodyCase kind, uint64_t target, void *body)
{
    Wire__Request request = WIRE__REQUEST__INIT;

    request.id = ++bulk->sent;
    request.has_target = target != 0;
    request.target = target;
    request.body_case = kind;
    request.hello = body; /* all bodies are in one union */
    INSIST(frame_append(&bulk->requests, &request.base));
    if (bulk->sent - bulk->answered == REQUESTS_IN_FLIGHT)
        bulk_flush(bulk);
}

static void take_reply(struct bulk *bulk)
{
    static uint8_t bytes[4 * KIB];
    ProtobufCBinaryData data;

    while (frame_peek(&bulk->replies, &data) != FRAME_READY) {
        INSIST(frame_make_room(&bulk->replies, &data));
        ssize_t count = read(bulk->fd, data.data, data.len);
        INSIST(count > 0);
        bulk->replies.buffer.count += (size_t)count;
    }
    const Wire__Reply *reply =
        frame_unpack(&wire__reply__descriptor, data, &(struct scratch){bytes, sizeof(bytes), 0});
    INSIST(reply && !reply->has_error);
    frame_consume(&bulk->replies, &data);
}

void bulk_flush(struct bulk *bulk)
{
    put_bytes(bulk->fd, bulk->requests.items, bulk->requests.count);
    bulk->requests.count = 0;
    for (; bulk->answered < bulk->sent; bulk->answered++)
        take_reply(bulk);
}
