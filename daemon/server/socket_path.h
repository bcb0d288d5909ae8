/* Keeps the daemon reachable. A socket that is removed, moved or replaced is logged, and if the
 * daemon had made it, made anew with its lock file and its folders. */
#pragma once

#include "daemon/server/server.h"

/* The listener must outlast the server's run. */
void socket_path_watch(struct server *server, struct listener *listener);

/* Call it when `socket_path_due_ns` has come. */
void socket_path_check(struct server *server);

void socket_path_close(struct server *server);
