/* --private-for: a daemon in the background that serves one process, its starter, and ends with it.
 */
#pragma once

#include "daemon/server/server.h"

/* Leaves the caller's session and descriptors behind, and returns in a child; the caller's own
 * child exits. Until starter_report(), the log goes to standard output. -1 after logging. */
int starter_detach(pid_t starter);

/* The server is open. Has it stop when the starter ends, and tells the starter where to connect. */
int starter_report(struct server *server, const char *socket_path);

/* After the server has run. Makes every handle stale, which also ends every wait on a queue: the
 * starter's children would otherwise wait for ever, as they do for a daemon that will be back. */
void starter_end_arenas(struct core *core);
