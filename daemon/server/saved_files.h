/* The command line's part in saving: --restore, --preload and --save. The caller has the instance's
 * lock. Those that return an int give 0, or -1 after logging. */
#pragma once

#include "daemon/server/server.h"

/* Whether shared memory has the instance, sound or not. The remains of a killed restore do not
 * count; instance_remove_unfinished() removes them. */
bool instance_exists(struct server *server);
void instance_remove_unfinished(struct server *server);

/* Opens the core from the file, or from standard input for "-". A failure leaves no file behind. */
int instance_restore(struct server *server, const struct core_config *config, const char *path);

/* The core is open, and serves nobody. */
int instance_save(struct server *server, const char *path);
