/* Retains, as the beginning and end of a session need them. */
#pragma once

#include "client/lib/base/client.h"

void retains_forget(hd_client *client);

/* In a forked child, while the parent still holds them all: takes its retains again. `inherited` is
 * what the client's `retains` were at the fork. */
void retains_inherit(hd_client *client, const struct map *inherited);
