#include "daemon/server/greeting.h"

#include "daemon/requests/handlers.h"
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

static int resume(struct exchange *exchange, const struct credentials *credentials)
{
    const Wire__Hello *hello = exchange->request->hello;
    struct core *core = exchange->core;

    if (hello->instance_id != core->state->instance_id)
        return REFUSE(core, EIDRM,
                      "the instance was purged, or the socket is now another instance's: all its "
                      "handles are void; connect anew");

    /* The client has given up its old socket, even if the end of that has not reached us yet. */
    struct session *old = hello->client < SESSION_IDS ? session_at(core, hello->client) : NULL;
    if (old && old->record->secret == hello->secret && presence_is_connected(old))
        connection_close(presence_of(old)->connection, false);
    return session_resume(core, credentials, hello->read_only, hello->client, hello->secret,
                          &exchange->session);
}

static int begin(struct exchange *exchange, const struct credentials *credentials)
{
    const Wire__Hello *hello = exchange->request->hello;
    struct core *core = exchange->core;

    int r = session_open(core, credentials, hello->read_only, &exchange->session);
    if (r < 0)
        return r;
    r = exchange_enclose_file(exchange, &core->directory_file, false);
    if (r == 0)
        r = exchange_enclose_file(exchange, &exchange->session->holds_file, true);
    if (r == 0 && hello->extended_holds) {
        r = exchange_enclose_file(exchange, &exchange->session->holds_file, true);
        persist_u32(&exchange->session->record->features,
                    FEATURE_EXTENDED_HOLDS | (hello->shares_ends ? FEATURE_SHARES_ENDS : 0));
    }
    if (r < 0) {
        descriptors_close(&exchange->descriptors);
        session_end(core, exchange->session);
    }
    return r;
}

static void welcome(struct exchange *exchange)
{
    const struct state *state = exchange->core->state;

    exchange->scratch->used = 0;
    Wire__Welcome *message = exchange_message(exchange, &wire__welcome__descriptor);
    message->protocol = PROTOCOL_VERSION;
    message->layout = LAYOUT_VERSION;
    message->instance_id = state->instance_id;
    message->client = exchange->session->id;
    message->secret = exchange->session->record->secret;
    message->membarrier =
        state->membarrier &&
        CONTAINER_OF(exchange->host, struct server, host)->options->fence == FENCE_DAEMON;
    message->has_extended_holds = message->extended_holds =
        (exchange->session->record->features & FEATURE_EXTENDED_HOLDS) != 0;

    exchange->reply = (Wire__Reply)WIRE__REPLY__INIT;
    exchange->reply.id = exchange->request->id;
    exchange->reply.welcome = message;
    exchange->reply.descriptors = exchange->descriptors.count;
    exchange->reply.has_descriptors = true;
}

int greeting_answer(struct connection *connection, struct exchange *exchange)
{
    const struct ucred *peer = &connection->peer;
    struct credentials credentials = {peer->uid, peer->gid, (uint32_t)peer->pid, {0}, ""};

    if (exchange->request->body_case != WIRE__REQUEST__BODY_HELLO)
        return REFUSE(exchange->core, EPROTO, "the first request must be a Hello");
    if (exchange->request->hello->protocol < PROTOCOL_VERSION)
        return REFUSE(exchange->core, EPROTONOSUPPORT,
                      "protocol version %u is not supported; this daemon speaks version %u",
                      exchange->request->hello->protocol, PROTOCOL_VERSION);

    read_groups(connection->socket.fd, &credentials.groups);
    read_command(&credentials);
    int r = exchange->request->hello->has_client ? resume(exchange, &credentials)
                                                 : begin(exchange, &credentials);
    VECTOR_FREE(&credentials.groups);
    if (r < 0)
        return r;
    connection->session = exchange->session;
    presence_connect(connection->server, exchange->session, connection);
    welcome(exchange);
    return 0;
}
