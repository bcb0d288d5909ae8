/* From a decoded request to its reply. It knows no socket, so a fuzzer can drive it. */
#pragma once

#include "daemon/instance/cleanup.h"
#include "daemon/lifetimes/session.h"
#include "proto/descriptors.h"
#include "proto/frame.h"
#include "proto/rules.h"

/* Enough to unpack any honest request, and to build any reply. */
#define DISPATCH_SCRATCH_BYTES (512 * KIB)

#define LATENCY_BUCKETS 9U

extern const uint64_t latency_limits_ns[LATENCY_BUCKETS];

struct request_metrics {
    uint64_t count, errors, total_ns;
    uint64_t buckets[LATENCY_BUCKETS];
};

/* What handlers need from the server. Descriptors are the caller's; a failure is worded as the
 * core's are. */
struct host {
    int (*share_file)(struct host *self, struct session *session, struct file *file, bool writable);
    int (*open_doorbell)(struct host *self, struct session *session);
    bool (*is_connected)(const struct session *session);
    void (*describe)(struct host *self, Wire__Status *status);

    struct request_metrics metrics[REQUEST_KINDS]; /* by Request's field number; 0 is "unknown" */

    /* NULL in a host that cannot save. The first returns the descriptor that the file comes from.
     */
    int (*begin_save)(struct host *self, struct session *session, Wire__Save *out);
    int (*end_save)(struct host *self, struct session *session, uint64_t id, uint64_t *file_bytes);
};

/* What lasts while a request takes several calls of dispatch(). All zero between requests. */
struct attempt {
    bool begun, is_making_room;
    struct cleanup cleanup; /* of a trim, or of any other request that is short of room */
    uint64_t subject; /* in whose arena room is made: the target, unless a handler knows better */
    uint64_t spent_ns;
};

/* One request and its reply, as a handler sees them. */
struct exchange {
    struct core *core;
    struct host *host;
    struct session *session;
    const Wire__Request *request;
    struct scratch *scratch; /* for the parts of the reply; not the one that holds the request */
    struct attempt *attempt;
    struct arena *arena; /* the target's, if the request's rule names a right */

    Wire__Reply reply; /* valid until the next call into the core */
    struct descriptors descriptors;
};

/* NULL if the request can be dispatched, else its fault, which ends the connection. */
const char *request_fault(const Wire__Request *request);

/* True when the reply is ready. Otherwise call core_step(), then this again with the same request.
 */
bool dispatch(struct exchange *exchange, struct attempt *attempt);

/* Fills in a reply's error from `core->error`. */
void reply_refuse(Wire__Reply *reply, const struct core *core, int error);

void metrics_record(struct host *host, const Wire__Request *request, bool failed,
                    uint64_t spent_ns);
