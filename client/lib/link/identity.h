/* Who the daemon takes this process for. It learns that from the socket, when that connects. */
#pragma once

#include <handled/base.h>
#include <sys/types.h>

struct identity {
    uid_t user;
    gid_t group;
    uint64_t groups_hash;
};

struct identity identity_now(void);

/* With the client's lock. If the client follows changes of identity and there has been one, hangs
 * up so that the next socket has the new identity, and returns true. */
bool identity_follow(hd_client *client);
