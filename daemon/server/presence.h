/* Whether a session's process is still there. The proof is its lock on the holds file, which a stop
 * keeps, and death or exec drops. Three things prompt a look at it: the end of the socket, a pidfd
 * (a child may keep the socket open), and for a client with no socket, the closing of the holds
 * file. The kernel gives each of these signs a moment before it drops the lock, so a look that
 * finds the lock is repeated a few times. */
#pragma once

#include "daemon/server/server.h"

struct presence {
    struct session *session;
    struct connection *connection; /* NULL: it has not come back since a restart */
    struct source process;
    int watch;            /* inotify's, or -1 */
    uint64_t prompted_ns; /* when the last sign came */
};

static inline struct presence *presence_of(const struct session *session)
{
    return session->server_data;
}

/* The host's is_connected(). */
bool presence_is_connected(const struct session *session);

void presence_connect(struct server *server, struct session *session,
                      struct connection *connection);

/* The socket has ended. The session goes too if the client is dead, or `ends_session`. */
void presence_disconnect(struct server *server, struct session *session, bool ends_session);

/* Of the sessions without a socket, ends those whose process is dead, and watches the others. Call
 * it after a restart, and when `presence_due_ns` has come. */
void presence_check_all(struct server *server);

void presence_on_close(struct server *server, int watch);

/* Leaves the sessions as they are. */
void presence_close(struct server *server);
