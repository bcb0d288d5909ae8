/* Lets connections in, or tells them why not. */
#pragma once

#include "daemon/server/server.h"

int acceptor_open(struct server *server, int listener_fd);

/* Goes over to another listener. The old one is closed once its queue of clients has been let in.
 */
void acceptor_replace(struct server *server, int listener_fd);

/* Accepts again, after a pause for want of descriptors. */
void acceptor_resume(struct server *server);

/* A socket of this user has been closed. */
void acceptor_forget(struct server *server, uint32_t uid);
