/* The saves that clients have asked for. Each has a thread, which writes the file into a socket
 * whose other end the client has. So the daemon never opens a path for a client, and neither a slow
 * disk nor a stopped client keeps anybody else waiting. */
#pragma once

#include "daemon/server/server.h"

/* The host's begin_save() and end_save(). */
int saves_begin(struct host *host, struct session *session, Wire__Save *out);
int saves_end(struct host *host, struct session *session, uint64_t id, uint64_t *written_bytes);

/* The session's socket has closed. */
void saves_cancel(struct server *server, const struct session *session);
