/* One socket: frames in, replies out. A client that does not read its replies is not served, and
 * one that sends much gets a turn at a time, so neither costs the others anything. */
#pragma once

#include "daemon/server/server.h"

struct output {
    byte_vector bytes;
    struct descriptors descriptors; /* of at most one reply */
};

struct connection {
    struct server *server;
    struct io_socket socket;
    struct ucred peer;
    struct session *session; /* NULL before the Hello, and once it is closing */
    struct list link, ready_link;

    struct frame_reader reader;
    struct attempt attempt;

    struct output gathering, sending;
    size_t sent;
    struct control_buffer control;
    uint32_t unread_descriptors; /* sent since the socket was last seen empty */

    uint32_t ending_session; /* not 0: the socket stays open until this one's handles are stale */
    uint64_t ending_number;

    int doorbell; /* the writing end of the events pipe, or -1 */
    bool input_ended, output_failed, closing;
};

/* On failure the descriptor is still the caller's. */
int connection_open(struct server *server, int fd, const struct ucred *peer);

/* Logs `core.error`, and sends it as a last frame if the socket has room. */
void connection_send_refusal(struct server *server, int fd, const struct ucred *peer, int error);

/* Its process is gone. What it has sent is still served. */
void connection_hang_up(struct connection *connection);

/* Separates the connection from its session at once. Its memory is freed later, when no I/O is
 * pending on it. */
void connection_close(struct connection *connection, bool ends_session);

/* -EBUSY if we have sent the client many descriptors that it may not have received. Until it does,
 * they count against the daemon's limit. */
int connection_check_unread(struct connection *connection);

/* The host's open_doorbell(). */
int connection_open_doorbell(struct host *host, struct session *session);

/* Gives each ready connection a turn. True if a request was answered. */
bool connections_serve(struct server *server);
void connections_ring_doorbells(struct server *server);
void connections_close(struct server *server);
