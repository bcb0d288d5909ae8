/* A client's beginning and end. */
#include "client/lib/base/client.h"
#include "client/lib/holding/retain.h"
#include "client/lib/mapped/retire.h"
#include "client/lib/threads/thread.h"

#include <handled/admin.h>
#include <limits.h>
#include <stdio.h>
#include <sys/mman.h>

#define CONNECT_OPTIONS_FIRST_SIZE 40U
#define CONNECT_FLAGS (HD_CONNECT_READ_ONLY | HD_CONNECT_INHERIT_RETAINS | HD_CONNECT_MAP_WHOLE)
#define FIRST_RELEASE 100U
#define FAREWELL_MAX_NS (1 * NS_PER_SECOND)

const char *hd_version(void)
{
    return HD_VERSION;
}

uint64_t hd_instance_id(const hd_client *client)
{
    return client->instance_id;
}

void hd_set_timeout(hd_client *client, uint32_t timeout_ms)
{
    const char *setting = secure_getenv("HANDLED_TIMEOUT_MS");

    if (timeout_ms == 0 && setting)
        timeout_ms = (uint32_t)min_u64(strtoull(setting, NULL, 10), UINT32_MAX);
    STORE_RELAXED(client->timeout_ms, timeout_ms ? timeout_ms : TIMEOUT_DEFAULT_MS);
}

static const char *default_path(char *buffer, size_t size)
{
    const char *variable = secure_getenv("HANDLED_SOCKET");
    const char *runtime = secure_getenv("XDG_RUNTIME_DIR");

    if (variable && *variable)
        return variable;
    if (runtime && *runtime && snprintf(buffer, size, "%s" USER_SOCKET_SUFFIX, runtime) > 0 &&
        access(buffer, F_OK) == 0)
        return buffer;
    return SYSTEM_SOCKET_PATH;
}

static int choose_address(const char *path, struct sockaddr_un *address)
{
    size_t room = sizeof(address->sun_path);
    char buffer[PATH_MAX];

    if (!path)
        path = default_path(buffer, sizeof(buffer));
    size_t length = strlen(path);
    if (length == 0)
        return FAIL(EINVAL, "the socket path is empty");
    if (length >= room)
        return FAIL(ENAMETOOLONG,
                    "the socket path %s is too long: it has %zu bytes, and the limit is %zu",
                    QUOTED(text_of(path)), length, room - 1);

    /* Absolute where that fits, so that reconnecting survives a chdir(). */
    char *end = address->sun_path;
    if (path[0] != '/' && length + 2 < room && getcwd(end, room - length - 1))
        end = stpcpy(end + strlen(end), "/");
    memcpy(end, path, length + 1);
    address->sun_family = AF_UNIX;
    return 0;
}

/* Mapped, so that only the pages of its tables that are in use cost anything. */
static hd_client *client_new(const struct hd_connect_options *options,
                             const struct sockaddr_un *address)
{
    hd_client *client =
        mmap(NULL, sizeof(*client), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (client == MAP_FAILED)
        return NULL;

    madvise(client, sizeof(*client), MADV_NOHUGEPAGE);
    pthread_mutex_init(&client->lock, NULL);
    list_init(&client->registry_link);
    list_init(&client->threads);
    list_init(&client->live_views);
    list_init(&client->retired_views);
    list_init(&client->parked_views);
    client->link.address = *address;
    link_init(&client->link);
    events_init(&client->events);
    holds_init(&client->holds);
    client->maps_whole = options->flags & HD_CONNECT_MAP_WHOLE;
    client->inherits_retains = options->flags & HD_CONNECT_INHERIT_RETAINS;
    client->read_only = options->flags & HD_CONNECT_READ_ONLY;
    client->interrupt_check = options->interrupt_check;
    client->interrupt_context = options->interrupt_context;
    hd_set_timeout(client, options->timeout_ms);
    return client;
}

void client_forget_session(hd_client *client)
{
    threads_forget(client);
    async_forget(client);
    retains_forget(client);
    events_forget(&client->events);

    holds_close(&client->holds, &client->lookup);
    link_reset(client);
    views_detach(client);
    client->session = client->frees_pending = 0;
    client->last_free_id = 0;
    client->free_error.code = 0;
    client->attach_gate = client->build_gate = (struct gate){0};
}

static void client_free(hd_client *client)
{
    DEFER_CANCELLATION;

    registry_lock();
    client_lock(client);
    list_remove(&client->registry_link);

    /* The sign of life goes before the socket, whose end makes the daemon look for it. Closing is
     * not enough if a child that skipped the fork handlers has the socket too. */
    life_end(&client->holds.life);
    link_hang_up(&client->link);
    client_forget_session(client);
    views_free(client);
    client_unlock(client);
    registry_unlock();
    if (client->directory)
        munmap((void *)client->directory, sizeof(struct directory));
    pthread_mutex_destroy(&client->lock);
    munmap(client, sizeof(*client));
}

static bool has_session(const hd_client *client, const void *context)
{
    (void)context;
    return client->session != 0;
}

static int open_session(hd_client *client)
{
    HOLD_LOCK(client);
    client->link.is_impatient = true;
    int r = link_wait(client, has_session, NULL, link_deadline(client));
    client->link.is_impatient = false;
    return r;
}

int hd_connect_for_release(uint32_t release, const struct hd_connect_options *given,
                           hd_client **out)
{
    struct hd_connect_options options = {0};
    struct sockaddr_un address = {0};

    *out = NULL;
    error_reserve_text();
    int r = options_copy(&options, sizeof(options), CONNECT_OPTIONS_FIRST_SIZE, given);
    if (r == 0 && (options.flags & ~CONNECT_FLAGS))
        r = FAIL(EINVAL, "unknown connection flags 0x%x", options.flags);
    if (r == 0)
        r = choose_address(options.socket_path, &address);
    if (r < 0)
        return r;

    if (release == FIRST_RELEASE)
        options.flags |= HD_CONNECT_MAP_WHOLE;

    hd_client *client = client_new(&options, &address);
    if (!client)
        return fail_system(ENOMEM, "make a client");
    r = registry_add(client);
    if (r == 0)
        r = open_session(client);
    if (r == 0)
        *out = client;
    else
        client_free(client);
    return r;
}

int hd_connect_with(const struct hd_connect_options *options, hd_client **out)
{
    return hd_connect_for_release(FIRST_RELEASE, options, out);
}

int hd_connect(const char *socket_path, hd_client **out)
{
    return hd_connect_for_release(FIRST_RELEASE,
                                  &(struct hd_connect_options){.socket_path = socket_path}, out);
}

static bool has_nothing_to_undo(const hd_client *client, const void *context)
{
    (void)context;
    return !client->link.once || !client->link.once->late || client->link.socket.fd < 0;
}

/* What a call that timed out has made would stay for ever, unless its reply is read. */
static void undo_late_reply(hd_client *client)
{
    HOLD_LOCK(client);
    if (client->link.once && link_poll(client))
        link_wait(client, has_nothing_to_undo, NULL, link_deadline(client));
}

static bool has_no_socket(const hd_client *client, const void *context)
{
    (void)context;
    return client->link.socket.fd < 0;
}

/* The daemon closes its end once all that ends with the session is stale. */
static void end_session(hd_client *client)
{
    DEFER_CANCELLATION;
    HOLD_LOCK(client);

    if (client->session == 0 || !own_fd_is_ours(&client->link.socket))
        return;
    life_end(&client->holds.life);
    shutdown(client->link.socket.fd, SHUT_WR);

    uint64_t until = min_u64(link_deadline(client).ns, monotonic_ns() + FAREWELL_MAX_NS);
    link_wait(client, has_no_socket, NULL, (struct deadline){until, true});
}

void hd_disconnect(hd_client *client)
{
    struct saved_error error;

    if (!client)
        return;
    error_save(&error);
    hd_flush(client);
    undo_late_reply(client);
    end_session(client);
    client_free(client);
    error_restore(&error);
}

uint32_t hd_client_id(hd_client *client)
{
    HOLD_LOCK(client);
    return link_wait(client, has_session, NULL, link_deadline(client)) == 0 ? client->session : 0;
}
