#include "daemon/server/greeting.h"

#include "daemon/requests/handlers.h"
#include "daemon/server/files.h"
#include "daemon/server/presence.h"
#include "daemon/store/persist.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>

static void read_groups(int socket, u32_vector *groups)
{
    socklen_t bytes = 0;

    getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, NULL, &bytes);
    must(VECTOR_RESERVE(groups, bytes / sizeof(gid_t)));
    if (bytes > 0 && getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, groups->items, &bytes) == 0)
        groups->count = bytes / sizeof(gid_t);
}

/* Only for people to read: a process chooses its own name. */
static void read_command(struct credentials *credentials)
{
    char path[32];

    snprintf(path, sizeof(path), "/proc/%u/comm", credentials->pid);
    CLEANUP(close_fd) int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = fd < 0 ? 0 : read(fd, credentials->command, sizeof(credentials->command));
    if (length > 0)
        credentials->command[length - 1] = 0;
}

static int resume(struct call *call, const struct credentials *credentials)
{
    const Wire__Hello *hello = call->request->hello;
    struct core *core = call->core;

    if (hello->instance_id != core->state->instance_id)
        return REFUSE(core, EIDRM,
                      "the instance was purged, or the socket is now another instance's: all its "
                      "handles are void; connect anew");

    /* The client has given up its old socket, even if the end of that has not reached us yet. */
    struct session *old = hello->client < SESSION_IDS ? session_at(core, hello->client) : NULL;
    if (old && old->record->secret == hello->secret && presence_is_connected(old))
        connection_close(presence_of(old)->connection, false);
    return session_resume(core, credentials, hello->read_only, hello->client, hello->secret,
                          &call->session);
}

static int begin(struct call *call, const struct credentials *credentials)
{
    struct core *core = call->core;

    int r = session_open(core, credentials, call->request->hello->read_only, &call->session);
    if (r < 0)
        return r;
    r = call_enclose(call, files_share(call->host, NULL, &core->directory_file, false));
    if (r == 0)
        r = call_enclose(call, files_share(call->host, NULL, &call->session->holds_file, true));
    if (r == 0 && call->request->hello->extended_holds) {
        r = call_enclose(call, files_share(call->host, NULL, &call->session->holds_file, true));
        persist_u32(&call->session->record->features,
                    FEATURE_EXTENDED_HOLDS |
                        (call->request->hello->shares_ends ? FEATURE_SHARES_ENDS : 0));
    }
    if (r < 0) {
        descriptors_close(&call->descriptors);
        session_end(core, call->session);
    }
    return r;
}

static void welcome(struct call *call)
{
    const struct state *state = call->core->state;

    call->scratch->used = 0;
    Wire__Welcome *message = call_message(call, &wire__welcome__descriptor);
    message->protocol = PROTOCOL_VERSION;
    message->layout = LAYOUT_VERSION;
    message->instance_id = state->instance_id;
    message->client = call->session->id;
    message->secret = call->session->record->secret;
    message->membarrier =
        state->membarrier &&
        CONTAINER_OF(call->host, struct server, host)->options->fence == FENCE_DAEMON;
    message->has_extended_holds = message->extended_holds =
        (call->session->record->features & FEATURE_EXTENDED_HOLDS) != 0;

    call->reply = (Wire__Reply)WIRE__REPLY__INIT;
    call->reply.id = call->request->id;
    call->reply.welcome = message;
    call->reply.descriptors = call->descriptors.count;
    call->reply.has_descriptors = true;
}

int greeting_answer(struct connection *connection, struct call *call)
{
    const struct ucred *peer = &connection->peer;
    struct credentials credentials = {peer->uid, peer->gid, (uint32_t)peer->pid, {0}, ""};

    if (call->request->body_case != WIRE__REQUEST__BODY_HELLO)
        return REFUSE(call->core, EPROTO, "the first request must be a Hello");
    if (call->request->hello->protocol < PROTOCOL_VERSION)
        return REFUSE(call->core, EPROTONOSUPPORT,
                      "protocol version %u is not supported; this daemon speaks version %u",
                      call->request->hello->protocol, PROTOCOL_VERSION);

    read_groups(connection->socket.fd, &credentials.groups);
    read_command(&credentials);
    int r =
        call->request->hello->has_client ? resume(call, &credentials) : begin(call, &credentials);
    VECTOR_FREE(&credentials.groups);
    if (r < 0)
        return r;
    connection->session = call->session;
    presence_connect(connection->server, call->session, connection);
    welcome(call);
    return 0;
}
