/* A session is the daemon's record of a client. It outlasts sockets and restarts of the daemon, and
 * ends when the client disconnects or its process dies. A forked child gets one of its own. */
#pragma once

#include "client/lib/base/client.h"
#include "client/lib/link/life.h"
#include "proto/frame.h"
#include "shm/directory.h"

/* What the layers above do for the link. All are called with the client's lock. */
struct session_hooks {
    /* Maps the holds file of a new session, and unmaps it if the session comes to nothing. */
    int (*open_holds)(hd_client *client, const Wire__Welcome *welcome, int fd);
    void (*close_holds)(hd_client *client);
    bool (*has_pins)(const hd_client *client);

    void (*identity_changed)(hd_client *client); /* rights that were granted no longer count */
    void (*after_call)(hd_client *client);       /* a chance to tidy up */
};

/* Who the daemon takes this process for. It learns that from the socket, when that connects. */
struct identity {
    uid_t user;
    gid_t group;
    uint64_t groups_hash;
};

struct session {
    const struct directory *directory;
    const struct session_hooks *hooks;
    uint64_t instance_id;
    uint32_t id;     /* 0: there is no session yet, as in a forked child */
    uint64_t secret; /* proves to a restarted daemon that the session is ours */
    struct life life;
    struct life parent_life;  /* only while a forked child takes over its parent's retains */
    struct identity identity; /* as the daemon knows it */
    bool follows_identity;    /* a change of user or groups makes it connect anew */
};

static inline struct session *session_of(const hd_client *client)
{
    return STATE_IN(struct session, client->session);
}

static inline const struct directory *directory_of(const hd_client *client)
{
    return session_of(client)->directory;
}

void session_init(hd_client *client, const struct session_hooks *hooks);

/* Begins a session, unless there is one. With the first, a daemon that is not there is an error. */
int session_open_first(hd_client *client);
int session_ensure(hd_client *client);

/* Ends the session, and waits briefly until the daemon has freed what ends with it. */
void session_close(hd_client *client);

/* These need the client's lock. The first drops the session without telling the daemon. */
void session_forget(hd_client *client);
void session_free(hd_client *client);

struct identity identity_now(void);

/* With the client's lock. If the client follows changes of identity and there has been one, hangs
 * up so that the next socket has the new identity, and returns true. */
bool identity_follow(hd_client *client);
