/* Signals, read from a descriptor. They stop the daemon, or under --run go on to the command. */
#pragma once

#include "daemon/server/server.h"

/* Call first: a signal that comes during recovery then waits for the loop. */
void signals_block(void);

/* In the child of --run. */
void signals_restore(void);

/* For long work before the loop: a descriptor that is readable once the daemon should stop. */
int signals_watch_for_stop(void);

bool signals_open(struct server *server);
