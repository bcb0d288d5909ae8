/* All clients of this process. */
#pragma once

#include "client/lib/base/client.h"

/* Of hd_client, by `registry_link`. */
extern struct list registry;

/* While this lock is held no client is added or freed, and no thread's state either. It comes
 * before any client's lock. */
void registry_lock(void);
void registry_unlock(void);
