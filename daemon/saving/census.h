/* Finds out what clients have done without the daemon: which stock they have issued, and where each
 * message of a queue is.
 *
 * They go on meanwhile, and the daemon cannot stop them. So it reads everything in passes, until
 * two in a row are the same; that is the state of one moment. It serves no request meanwhile, so
 * senders soon run out of stock. If the queues still do not come to rest, each message counts as
 * being where it was last seen, and a last look at the places alone follows the last look at what
 * is done. Then a message may be saved that was finished during the passes, but its answer is never
 * missing. */
#pragma once

#include "daemon/saving/moment.h"

/* On the daemon's thread, once the arenas are listed. Returns 0, -ENOMEM or -EMFILE. */
int census_take(struct moment *moment);

/* On the writer's. Marks what a byte arena leaves out, and puts each queue's messages in order. */
void census_finish(struct arena_copy *copy);
