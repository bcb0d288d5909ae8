/* Loans: new messages, from the thread's stock. */
#pragma once

#include "client/lib/queues/end.h"

/* One try, on an end that has been checked. -EAGAIN: the arena has no room now, and
 * hd_last_error() says why. */
int loan_try(hd_queue *queue, size_t size, struct hd_message *out);
