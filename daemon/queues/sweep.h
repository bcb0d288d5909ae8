/* What follows the free of a queue. A first sweep wakes its ends and frees the messages that wait.
 * A last one, when no end is open, frees all that is left and lets the queue's own block go. */
#pragma once

#include "daemon/queues/queues.h"

/* Call when the queue is freed, and again when its last end has closed. */
void sweep_begin(struct core *core, struct queue *queue);

void sweeps_step(struct core *core);
