/* Closing ends, and putting right whatever they left: all the ends of a client that has died, or
 * one that its client has closed. tests/model/queue.pml checks the steps.
 *
 * Only the end itself could have changed the places that it holds, so the daemon can take them over
 * without a lock. Other ends still change the rest of each state word, so the daemon writes only
 * the byte that has the kind. Every step can be done again by the next daemon. */
#pragma once

#include "daemon/queues/queues.h"

/* These start the work, which goes on in the background. The ends are freed when it is done. */
void rescue_end(struct core *core, struct end *end);
void rescue_session(struct core *core, struct session *session);

void rescues_step(struct core *core);

/* Drops the work, when the daemon is closing. */
void rescues_forget(struct core *core);

/* Has the queue's senders always ring for the ends that cannot arm its bell, and for no others. */
bool queue_arm_for_readers(struct core *core, const struct queue *queue);
