#include "client/lib/link/handshake.h"

#include "client/lib/link/call.h"

#include <sys/mman.h>

static void note_connect_failure(struct link *link, int error)
{
    const char *reason = strerrordesc_np(error);
    bool is_absent = error == ENOENT || error == ECONNREFUSED;

    /* With EAGAIN the daemon is there, and its backlog is full. */
    if (!link->is_first_connect || error == EAGAIN) {
        link_note_failure(link, 0, "cannot connect (%s); is it running?", reason);
    } else if (error == EMFILE || error == ENFILE) {
        link_note_failure(link, fail_system(error, "make a socket"), "%s", hd_last_error());
    } else {
        link_note_failure(link, -error, "cannot connect to the daemon on %s: %s%s",
                          QUOTED(text_of(link->address.sun_path)), reason,
                          is_absent ? ". Start one with `systemctl start handled.socket`, or run "
                                      "this program under `handled --run`; $HANDLED_SOCKET names "
                                      "another socket"
                                    : "");
    }
}

static bool queue_hello(hd_client *client)
{
    struct link *link = link_of(client);
    const struct session *session = session_of(client);
    bool resumes = session->id != 0;
    Wire__Request request = REQUEST(
        HELLO, hello,
        MESSAGE(Hello, hello, .protocol = PROTOCOL_VERSION, .has_read_only = client->read_only,
                .read_only = true, .has_instance_id = resumes, .instance_id = session->instance_id,
                .has_client = resumes, .client = session->id, .has_secret = resumes,
                .secret = session->secret, .has_extended_holds = true, .extended_holds = true,
                .has_shares_ends = true, .shares_ends = !client->maps_whole));

    struct call *call = call_new(client, &request);
    if (call && link->unsent.next != &call->link)
        list_append(link->unsent.next, &call->link); /* this inserts it at the front */
    return call != NULL;
}

void handshake_connect(hd_client *client)
{
    struct link *link = link_of(client);

    session_of(client)->identity = identity_now();
    if (!own_fd_take(&link->socket,
                     socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0)) ||
        connect(link->socket.fd, (const struct sockaddr *)&link->address, sizeof(link->address)) <
            0 ||
        !queue_hello(client)) {
        note_connect_failure(link, errno);
        own_fd_close(&link->socket);
    }
}

static int map_directory(hd_client *client, const Wire__Welcome *welcome, int fd)
{
    if (directory_of(client))
        return 0;
    void *base = mmap(NULL, sizeof(struct directory), PROT_READ, MAP_SHARED, fd, 0);
    if (base == MAP_FAILED)
        return fail_system(errno, "map the daemon's directory");
    session_of(client)->directory = base;
    session_of(client)->instance_id = welcome->instance_id;
    return 0;
}

static int begin_session(hd_client *client, struct call *hello)
{
    const Wire__Welcome *welcome = hello->reply->welcome;
    struct descriptors *descriptors = &hello->descriptors;

    /* A relay that was written for the first release passes on only two. */
    bool has_lock_fd = descriptors->count == 3;
    if (descriptors->count < 2)
        return fail_system(EMFILE, "receive the daemon's descriptors");
    int r = map_directory(client, welcome, descriptors->fds[0]);
    if (r == 0)
        r = session_of(client)->hooks->open_holds(client, welcome, descriptors->fds[1]);
    if (r == 0)
        r = life_begin(&session_of(client)->life, descriptors->fds[--descriptors->count],
                       has_lock_fd, client->inherits_retains);
    if (r < 0)
        session_of(client)->hooks->close_holds(client);
    if (r == 0) {
        session_of(client)->id = welcome->client;
        session_of(client)->secret = welcome->secret;
    }
    return r;
}

static int check_welcome(const hd_client *client, const Wire__Welcome *welcome)
{
    if (!welcome)
        return FAIL(EPROTO, "the daemon's first reply is not a Welcome");
    if (welcome->protocol != PROTOCOL_VERSION || welcome->layout != LAYOUT_VERSION)
        return FAIL(EPROTONOSUPPORT,
                    "the daemon has protocol %u and layout %u, but this library has %u and %u; "
                    "upgrade libhandled",
                    welcome->protocol, welcome->layout, PROTOCOL_VERSION, LAYOUT_VERSION);
    if (directory_of(client) && welcome->instance_id != session_of(client)->instance_id)
        return FAIL(EIDRM, "the instance was purged: all its handles are void; connect anew");
    return 0;
}

bool handshake_take(hd_client *client, struct call *hello)
{
    struct link *link = link_of(client);

    int r = check_welcome(client, hello->reply->welcome);
    bool is_final = r < 0 || link->is_first_connect;
    if (r == 0 && session_of(client)->id == 0)
        r = begin_session(client, hello);
    if (r < 0) {
        link_note_failure(link, is_final ? r : 0, "%s", hd_last_error());
        return false;
    }
    link->retry_delay_ns = 0;
    link->failure[0] = 0;
    return true;
}

bool handshake_refused(hd_client *client, const Wire__Reply *reply)
{
    struct link *link = link_of(client);
    struct text message = text_from_wire(reply->message);
    int error = reply->error - 1 < 4095 ? (int)reply->error : EPROTO;

    /* If the daemon restarted after its Welcome but before we had set our sign of life, it took us
     * for dead. The session was never used, so we simply begin another. */
    if (error == ECONNRESET && !link->was_answered &&
        !session_of(client)->hooks->has_pins(client)) {
        life_end(&session_of(client)->life);
        session_of(client)->hooks->close_holds(client);
        session_of(client)->id = 0;
        return false;
    }
    bool may_pass = error == EMFILE || error == ENFILE || error == EDQUOT || error == ENOSPC;
    link_note_failure(link, may_pass && !link->is_first_connect ? 0 : -error, "%.*s",
                      (int)message.length, message.bytes);
    return false;
}
