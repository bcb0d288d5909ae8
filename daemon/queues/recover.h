#pragma once

#include "daemon/queues/queues.h"

/* Finds the queues of all arenas, their ends and their set-aside messages. */
int queues_recover(struct core *core);
