/* The listening socket: systemd's, or one of our own. */
#pragma once

#include "daemon/server/system/lock.h"

#include <sys/stat.h>
#include <sys/un.h>

struct listener {
    int fd;
    struct sockaddr_un address;
    struct lock lock; /* not held for systemd's */
    bool is_ours;     /* we made the socket; systemd did not */
    struct stat file; /* the socket's file, as last seen at its path */
};

#define LISTENER_NONE ((struct listener){.fd = -1, .lock.fd = -1})

/* With a NULL path, systemd's socket or the default. -1 after logging. Close it in any case. */
int listener_open(struct listener *listener, const char *path);

/* Whether the path still leads to this socket. */
bool listener_is_reachable(struct listener *listener);

/* Takes the lock again if it was lost, and listens on a new socket if the path no longer leads to
 * the old one, whose descriptor is then the caller's to close. Returns NULL, or what is in the way.
 */
const char *listener_renew(struct listener *listener);

/* Leaves alone whatever else has come to be at the path. */
void listener_close(struct listener *listener);
