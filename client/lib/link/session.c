#include "client/lib/link/session.h"

#include "client/lib/link/call.h"

#include <handled/admin.h>
#include <sys/mman.h>

#define CLOSE_MAX_NS (1 * NS_PER_SECOND)
#define GROUPS_HASHED_MAX 256

void session_init(hd_client *client, const struct session_hooks *hooks)
{
    *session_of(client) = (struct session){.hooks = hooks, .life = LIFE_NONE};
}

static bool has_session(const hd_client *client, const void *context)
{
    (void)context;
    return session_of(client)->id != 0;
}

int session_open_first(hd_client *client)
{
    HOLD_LOCK(client);
    link_of(client)->is_first_connect = true;
    int r = link_wait(client, has_session, NULL, link_deadline(client));
    link_of(client)->is_first_connect = false;
    return r;
}

int session_ensure(hd_client *client)
{
    HOLD_LOCK(client);
    return link_wait(client, has_session, NULL, link_deadline(client));
}

static bool has_nothing_to_undo(const hd_client *client, const void *context)
{
    (void)context;
    return !link_of(client)->once_call || !link_of(client)->once_call->late ||
           link_of(client)->socket.fd < 0;
}

/* A request that timed out may still create something. Only its reply tells us what to undo, so
 * wait for that. */
static void undo_late_reply(hd_client *client)
{
    HOLD_LOCK(client);
    if (link_of(client)->once_call && link_poll(client))
        link_wait(client, has_nothing_to_undo, NULL, link_deadline(client));
}

static bool has_no_socket(const hd_client *client, const void *context)
{
    (void)context;
    return link_of(client)->socket.fd < 0;
}

/* The daemon closes its end of the socket once it has freed what the session owned. */
void session_close(hd_client *client)
{
    undo_late_reply(client);

    DEFER_CANCELLATION;
    HOLD_LOCK(client);
    if (session_of(client)->id == 0 || !own_fd_is_ours(&link_of(client)->socket))
        return;
    life_end(&session_of(client)->life);
    shutdown(link_of(client)->socket.fd, SHUT_WR);

    uint64_t until = min_u64(link_deadline(client).ns, monotonic_ns() + CLOSE_MAX_NS);
    link_wait(client, has_no_socket, NULL, (struct deadline){until, true});
}

void session_forget(hd_client *client)
{
    link_reset(client);
    session_of(client)->id = 0;
}

void session_free(hd_client *client)
{
    if (directory_of(client))
        munmap((void *)directory_of(client), sizeof(struct directory));
}

uint32_t hd_client_id(hd_client *client)
{
    HOLD_LOCK(client);
    return link_wait(client, has_session, NULL, link_deadline(client)) == 0 ? session_of(client)->id
                                                                            : 0;
}

uint64_t hd_instance_id(const hd_client *client)
{
    return session_of(client)->instance_id;
}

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
