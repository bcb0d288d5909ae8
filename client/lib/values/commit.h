/* Making values: sending a builder's tree, and retaining its root. */
#pragma once

#include "client/lib/base/client.h"

/* With the client's lock, when the session is over. */
void commits_forget(hd_client *client);
