/* A client's beginning and end. */
#include "client/lib/base/options.h"
#include "client/lib/base/registry.h"
#include "client/lib/fork.h"
#include "client/lib/layers.h"
#include "client/lib/link/session.h"
#include "client/lib/queues/end.h"

#include <handled/admin.h>
#include <limits.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/socket.h>

#define CONNECT_OPTIONS_FIRST_SIZE 40U
#define CONNECT_FLAGS (HD_CONNECT_READ_ONLY | HD_CONNECT_INHERIT_RETAINS | HD_CONNECT_MAP_WHOLE)
#define FIRST_RELEASE 100U

const char *hd_version(void)
{
    return HD_VERSION;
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
    layers_init(client, address);
    client->maps_whole = options->flags & HD_CONNECT_MAP_WHOLE;
    client->inherits_retains = options->flags & HD_CONNECT_INHERIT_RETAINS;
    client->read_only = options->flags & HD_CONNECT_READ_ONLY;
    client->interrupt_check = options->interrupt_check;
    client->interrupt_context = options->interrupt_context;
    hd_set_timeout(client, options->timeout_ms);
    return client;
}

static void client_free(hd_client *client)
{
    DEFER_CANCELLATION;

    registry_lock();
    client_lock(client);
    list_remove(&client->registry_link);
    layers_free(client);
    client_unlock(client);
    registry_unlock();
    pthread_mutex_destroy(&client->lock);
    munmap(client, sizeof(*client));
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
    client->hears_edits = release != FIRST_RELEASE;
    r = fork_register(client);
    if (r == 0)
        r = session_open_first(client);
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

void hd_disconnect(hd_client *client)
{
    struct saved_error error;

    if (!client)
        return;
    error_save(&error);
    queues_close_all(client);
    hd_flush(client);
    session_close(client);
    client_free(client);
    error_restore(&error);
}
