/* What the daemon can tell about itself and about a connection. */
#include "native.h"

#include <dlfcn.h>
#include <sys/un.h>

struct status {
    char socket_path[sizeof((struct sockaddr_un){0}.sun_path)];
    unsigned long long max_bytes;
};

static int copy_status(void *context, const struct hd_status_info *info)
{
    struct status *status = context;

    snprintf(status->socket_path, sizeof(status->socket_path), "%s", info->socket_path);
    status->max_bytes = info->max_bytes;
    return 0;
}

/* The socket's path, and how much shared memory the daemon may use. */
WAITING_FUNCTION(status, REPEATABLE)
{
    struct connection *connection;
    struct status status = {0};

    if (!PyArg_ParseTuple(arguments, "O&", CONNECTION(&connection)) ||
        !CALL(connection, hd_status(connection->client, copy_status, &status)))
        return NULL;
    return Py_BuildValue("yK", status.socket_path, status.max_bytes);
}

static int copy_if_own(void *context, const struct hd_client_info *info)
{
    struct hd_client_info *own = context;

    if (info->id != own->id)
        return 0;
    *own = *info;
    return 1;
}

static int describe_self(hd_client *client, struct hd_client_info *own)
{
    own->id = hd_client_id(client);
    return hd_client_list(client, copy_if_own, own);
}

/* How many arenas and objects end with the connection. */
WAITING_FUNCTION(count_owned, REPEATABLE)
{
    struct connection *connection;
    struct hd_client_info own = {0};

    if (!PyArg_ParseTuple(arguments, "O&", CONNECTION(&connection)) ||
        !CALL(connection, describe_self(connection->client, &own)))
        return NULL;
    return Py_BuildValue("KK", (unsigned long long)own.arenas,
                         (unsigned long long)own.owned_objects);
}

static int is_hold_of(void *handle, const struct hd_hold_info *info)
{
    return info->handle == *(hd_handle *)handle;
}

static int find_hold(hd_client *client, hd_handle handle, uint64_t *is_found)
{
    hd_arena arena = {0};

    int r = hd_arena_of(client, handle, &arena);
    if (r == 0)
        r = hd_hold_list(client, arena, is_hold_of, &handle);
    *is_found = r > 0;
    return r;
}

/* Whether any process pins or retains the object. */
WAITING_FUNCTION(is_held, REPEATABLE)
{
    return call_for_number(arguments, find_hold);
}

/* The file that libhandled was loaded from: this extension itself, if it is linked in. */
FUNCTION(library_path)
{
    Dl_info found = {0};

    if (!PyArg_ParseTuple(arguments, ""))
        return NULL;
    dladdr(hd_version(), &found);
    return PyUnicode_DecodeFSDefault(found.dli_fname ? found.dli_fname : "");
}

PyMethodDef instance_functions[] = {
    {ENTRY(status)}, {ENTRY(count_owned)}, {ENTRY(is_held)}, {ENTRY(library_path)}, {0},
};
