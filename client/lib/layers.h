/* A client's state as a whole: setting up each layer's part, and taking them down in order. A layer
 * that has state of its own is added here. */
#pragma once

#include "client/lib/base/client.h"

#include <sys/un.h>

void layers_init(hd_client *client, const struct sockaddr_un *address);

/* These need the registry's lock and the client's. */

/* Drops all that belongs to the session, except its sign of life, without telling the daemon. The
 * client can then begin another session, as it does in a forked child. */
void layers_forget_session(hd_client *client);
void layers_free(hd_client *client);
