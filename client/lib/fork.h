/* The fork handlers, with which a child parts from its parent's sessions. */
#pragma once

#include "client/lib/base/client.h"

/* Adds the client to the registry, and makes sure that the handlers are installed. */
int fork_register(hd_client *client);
