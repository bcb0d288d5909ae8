#include "client/lib/link/identity.h"

#include "client/lib/link/link.h"

#define GROUPS_HASHED_MAX 256

/* Of a longer list of groups, only its length counts. */
struct identity identity_now(void)
{
    gid_t groups[GROUPS_HASHED_MAX];
    int count = getgroups(GROUPS_HASHED_MAX, groups);
    struct identity identity = {geteuid(), getegid(), count < 0 ? (uint64_t)getgroups(0, NULL) : 0};

    for (int i = 0; i < count; i++)
        identity.groups_hash = (identity.groups_hash + groups[i] + 1) * 0x9e3779b97f4a7c15U;
    return identity;
}

bool identity_follow(hd_client *client)
{
    if (LIKELY(!session_of(client)->follows_identity))
        return false;

    struct identity now = identity_now();
    struct identity *known = &session_of(client)->identity;
    if (now.user == known->user && now.group == known->group &&
        now.groups_hash == known->groups_hash)
        return false;
    *known = now;
    link_hang_up(link_of(client));
    session_of(client)->hooks->identity_changed(client);
    return true;
}

int hd_refresh_identity(hd_client *client)
{
    if (!session_of(client)->follows_identity)
        return 0;
    HOLD_LOCK(client);
    return identity_follow(client);
}
