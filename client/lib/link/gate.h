/* A gate is a lock that may be held across a request, which the client's lock may not. Threads get
 * it in the order in which they came, waiting for it can time out, and fork() does not wait for it.
 */
#pragma once

#include "client/lib/base/client.h"

/* All zero is open. */
struct gate {
    struct gate_pass *line; /* the first in line has the gate */
};

/* One thread's place in a gate's line. */
struct gate_pass {
    hd_client *client; /* NULL: in no line */
    struct gate *gate;
    struct gate_pass *next;
};

/* These two take the client's lock themselves. A GATE_PASS leaves at the end of its block. */
int gate_enter(hd_client *client, struct gate *gate, struct gate_pass *pass);
void gate_leave(struct gate_pass *pass);
#define GATE_PASS(name) CLEANUP(gate_leave) struct gate_pass name = {0}

struct deadline;

/* With the client's lock: waits for this thread's turn to send an at-most-once request. */
int gate_wait_for_once(hd_client *client, struct deadline deadline);
