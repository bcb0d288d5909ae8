/* Async scopes: pins that any thread may add to, and that end in any order. */
#pragma once

#include "client/lib/base/client.h"

/* With the client's lock, when the session is over. */
void async_forget(hd_client *client);
