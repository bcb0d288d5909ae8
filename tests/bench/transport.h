/* The ways to pass messages between processes, behind one interface so that all do the same work.
 */
#pragma once

#include <handled/handled.h>

HD_BEGIN_DECLS

/* What every transport can carry, and how many such messages it has room for. */
#define SMALL_MESSAGE_BYTES 64U
#define CHANNEL_CAPACITY 1024U

/* A channel goes one way, and is made before the processes fork. A port is one process's end. */
struct transport {
    const char *name;
    void *(*create)(void);
    void *(*open)(void *channel, bool sends);

    void *(*loan)(void *port, size_t size);
    void (*send)(void *port, void *bytes); /* waits while the channel is full */
    const void *(*receive)(void *port, bool polls);
    void (*done)(void *port, const void *bytes); /* or gives up a loan */

    bool streams_faster_polling;
};

extern const struct transport queue_transport, ring_transport, socket_transport;
extern const struct transport iceoryx_transport, boost_transport, zeromq_transport;

/* Call before any of queue_transport's functions. */
void queue_transport_use(hd_client *connection, hd_arena home);

HD_END_DECLS
