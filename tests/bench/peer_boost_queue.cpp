/* Boost.Interprocess's message_queue, as a transport. */
#include "tests/bench/transport.h"

#include <boost/interprocess/ipc/message_queue.hpp>
#include <string>

namespace ipc = boost::interprocess;

namespace {

struct port {
    ipc::message_queue *queue;
    uint64_t buffer[SMALL_MESSAGE_BYTES / sizeof(uint64_t)];
};

void *create_queue()
{
    std::string name = "handled-bench-queue-" + std::to_string(getpid());
    auto *queue = new ipc::message_queue(ipc::create_only, name.c_str(), CHANNEL_CAPACITY,
                                         SMALL_MESSAGE_BYTES);

    ipc::message_queue::remove(name.c_str());
    return queue;
}

void *open_port(void *channel, bool /* sends */)
{
    return new port{static_cast<ipc::message_queue *>(channel), {}};
}

void *loan_buffer(void *context, size_t /* size */)
{
    return static_cast<port *>(context)->buffer;
}

void send_copy(void *context, void *bytes)
{
    static_cast<port *>(context)->queue->send(bytes, SMALL_MESSAGE_BYTES, 0);
}

const void *receive_copy(void *context, bool /* polls */)
{
    auto *self = static_cast<port *>(context);
    size_t size = 0;
    unsigned priority = 0;

    self->queue->receive(self->buffer, sizeof(self->buffer), size, priority);
    return self->buffer;
}

void do_nothing(void * /* context */, const void * /* bytes */)
{
}

} // namespace

const transport boost_transport = {
    "Boost's message_queue",
    create_queue,
    open_port,
    loan_buffer,
    send_copy,
    receive_copy,
    do_nothing,
    false,
};
