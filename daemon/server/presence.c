#include "daemon/server/presence.h"

#include "daemon/server/connection.h"
#include "daemon/server/saves.h"

#include <errno.h>
#include <sys/inotify.h>
#include <sys/pidfd.h>

#define POLL_INTERVAL_NS (1 * NS_PER_SECOND)
#define RECHECK_FIRST_NS (1 * NS_PER_MS)
#define RECHECK_FOR_NS (2 * NS_PER_SECOND)

bool presence_is_connected(const struct session *session)
{
    return presence_of(session) && presence_of(session)->connection;
}

static void stop_watching(struct server *server, struct presence *presence)
{
    if (presence->watch >= 0) {
        inotify_rm_watch(server->inotify.fd, presence->watch);
        map_remove(&server->presence_by_watch, (uint64_t)presence->watch);
    }
    presence->watch = -1;
    source_close(server, &presence->process);
}

static void presence_free(struct server *server, struct presence *presence)
{
    stop_watching(server, presence);
    presence->session->server_data = NULL;
    free(presence);
}

static void end_session(struct server *server, struct presence *presence)
{
    session_end(&server->core, presence->session);
    presence_free(server, presence);
}

/* Asks to be told when the process exits. False: it is gone already. If the pid has been reused, we
 * watch a stranger, which is harmless: an exit only makes us check the client's lock. */
static bool watch_process(struct server *server, struct presence *presence, pid_t pid)
{
    if (pid <= 0 || presence->process.fd >= 0)
        return true;
    presence->process.fd = pidfd_open(pid, 0);
    bool is_gone = presence->process.fd < 0 && errno == ESRCH;
    source_add(server, &presence->process);
    return !is_gone;
}

static void poll_after(struct server *server, uint64_t delay_ns)
{
    server->presence_due_ns = min_u64(server->presence_due_ns, server->core.now_ns + delay_ns);
}

static void watch_holds_file(struct server *server, struct presence *presence)
{
    struct file_name path = shm_open_path(&server->shm, &presence->session->holds_file);

    presence->watch = inotify_add_watch(server->inotify.fd, path.text, IN_CLOSE_WRITE);
    if (presence->watch >= 0)
        must_put(&server->presence_by_watch, (uint64_t)presence->watch)->pointer = presence;
    else
        poll_after(server, POLL_INTERVAL_NS);
}

/* Ends a session that has no socket if its process is dead, and otherwise watches the process. The
 * lock is checked again after that, in case the process died just before the watch began. */
static void check(struct server *server, struct presence *presence)
{
    const struct file *holds = &presence->session->holds_file;
    pid_t holder = shm_lock_holder(holds);

    if (holder >= 0 && presence->watch < 0) {
        watch_holds_file(server, presence);
        watch_process(server, presence,
                      holder > 0 ? holder : (pid_t)presence->session->record->pid);
        holder = shm_lock_holder(holds);
    }

    uint64_t since_prompt_ns = server->core.now_ns - presence->prompted_ns;
    if (holder < 0)
        end_session(server, presence);
    else if (since_prompt_ns < RECHECK_FOR_NS)
        poll_after(server, RECHECK_FIRST_NS + since_prompt_ns);
}

static void prompt(struct server *server, struct presence *presence)
{
    presence->prompted_ns = server->core.now_ns;
    check(server, presence);
}

static void on_process_exit(struct server *server, struct source *source)
{
    struct presence *presence = CONTAINER_OF(source, struct presence, process);

    source_close(server, source);
    if (presence->connection)
        connection_hang_up(presence->connection);
    else
        prompt(server, presence);
}

static struct presence *presence_get(struct session *session)
{
    if (!session->server_data) {
        struct presence *presence = session->server_data = must_calloc(sizeof(*presence));
        *presence = (struct presence){session, NULL, {-1, on_process_exit}, -1, 0};
    }
    return session->server_data;
}

void presence_connect(struct server *server, struct session *session, struct connection *connection)
{
    struct presence *presence = presence_get(session);

    stop_watching(server, presence);
    presence->connection = connection;
    if (!watch_process(server, presence, (pid_t)session->record->pid))
        connection_hang_up(connection);
}

void presence_disconnect(struct server *server, struct session *session, bool ends_session)
{
    struct presence *presence = presence_of(session);

    presence->connection = NULL;
    saves_cancel(server, session);
    session_detach(&server->core, session);
    if (ends_session)
        end_session(server, presence);
    else if (!server->stopping)
        prompt(server, presence);
}

void presence_check_all(struct server *server)
{
    server->presence_due_ns = NEVER;
    for (uint32_t id = 1; id < server->core.state->session_count; id++) {
        struct session *session = session_at(&server->core, id);
        if (session && !session->ending && !presence_is_connected(session))
            check(server, presence_get(session));
    }
}

void presence_on_close(struct server *server, int watch)
{
    struct presence *presence = map_get(&server->presence_by_watch, (uint64_t)watch);
    if (presence)
        prompt(server, presence);
}

void presence_close(struct server *server)
{
    for (uint32_t id = 1; id < SESSION_IDS; id++)
        if (session_at(&server->core, id) && presence_of(session_at(&server->core, id)))
            presence_free(server, presence_of(session_at(&server->core, id)));
    map_free(&server->presence_by_watch);
}
