/* Events about watches and foreign objects.
 *
 * The daemon writes a byte to a pipe, the doorbell, when it has events. It forgets a client's
 * watches and closes that pipe when the socket ends. So at the pipe's end we resync: we send all
 * watches again, and ask what we have missed. */
#pragma once

#include "client/lib/link/link.h"
#include "shm/support/map.h"

/* Whoever is in the gate may read all of this. To change it, and so that fork() finds it whole,
 * they also take the client's lock. */
struct events {
    struct gate gate;
    int poll_fd;                 /* the user's: an epoll set of the next three */
    struct own_fd doorbell;      /* the daemon's pipe */
    struct own_fd wakeup;        /* our own pipe, readable while there is more to do */
    int timer;                   /* for another try while the daemon is away */
    struct own_fd wakeup_writer; /* the other end of that pipe */
    bool is_awake, must_resync;

    struct map watches; /* by id */
    struct map cookies; /* by serial number */
    uint64_t last_watch, last_serial;
    VECTOR(struct queued_event) queue;
    size_t next;
};

struct queued_event {
    uint32_t kind;
    uint64_t id, handle;
};

static inline struct events *events_of(const hd_client *client)
{
    return STATE_IN(struct events, client->events);
}

void events_init(struct events *events);
void events_forget(struct events *events);

/* Enters the gate, and opens the doorbell and the other descriptors if need be. */
int events_enter(hd_client *client, struct gate_pass *pass);

/* The rest need the gate. */

int events_push(hd_client *client, struct queued_event event);

/* Sends all watches to a daemon that may have lost them. */
int watches_resend(hd_client *client);

/* With the lock too. False if the watch has ended, or the event is no news. */
bool watch_describe(struct events *events, struct queued_event event, struct hd_event *out);

/* Asks which foreign objects were released while no event could reach us. */
int foreign_recheck(hd_client *client);

/* With the lock too. False if the release has been reported already. */
bool foreign_describe(struct events *events, struct queued_event event, struct hd_event *out);
