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

/* With the client's lock: hd_refresh_identity(). */
bool identity_follow(hd_client *client);
