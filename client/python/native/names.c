/* Everything that goes by name. */
#include "native.h"

/* A signal ends a wait at once. This bounds the wait for one that came just before, or close(). */
#define WAIT_SLICE_MS 250

static PyObject *call_on_name(PyObject *arguments,
                              int (*function)(hd_client *, const char *, uint64_t *))
{
    struct connection *connection;
    OWNED name = NULL;
    uint64_t number = 0;

    return number_if(
        PyArg_ParseTuple(arguments, "O&O&", CONNECTION(&connection), NAME(&name)) &&
            CALL(connection, function(connection->client, text_or_null(name), &number)),
        &number);
}

WAITING_FUNCTION(name_lookup, REPEATABLE)
{
    return call_on_name(arguments, hd_name_lookup);
}

WAITING_FUNCTION(name_unbind, ONCE)
{
    return call_on_name(arguments, hd_name_unbind);
}

WAITING_FUNCTION(watch_name, ONCE)
{
    return call_on_name(arguments, hd_watch_name);
}

static int open_arena(hd_client *client, const char *name, uint64_t *out)
{
    hd_arena arena = {0};
    int r = hd_arena_open(client, name, &arena);

    *out = arena.raw;
    return r;
}

WAITING_FUNCTION(arena_open, REPEATABLE)
{
    return call_on_name(arguments, open_arena);
}

WAITING_FUNCTION(name_bind, ONCE)
{
    struct connection *connection;
    OWNED name = NULL;
    hd_handle handle;
    hd_handle previous = HD_NULL;
    int replace;

    if (!PyArg_ParseTuple(arguments, "O&O&O&p", CONNECTION(&connection), NAME(&name), to_handle,
                          &handle, &replace))
        return NULL;
    const char *text = text_or_null(name);
    return number_if(CALL(connection, replace
                                          ? hd_name_set(connection->client, text, handle, &previous)
                                          : hd_name_bind(connection->client, text, handle)),
                     &previous);
}

static int swap(hd_client *client, const char *name, hd_handle expected, hd_handle handle,
                bool *has_swapped)
{
    int r = hd_name_replace(client, name, expected, handle, NULL);

    *has_swapped = r == 0;
    return r == -EAGAIN ? 0 : r;
}

WAITING_FUNCTION(name_swap, ONCE)
{
    struct connection *connection;
    OWNED name = NULL;
    hd_handle expected, handle;
    bool has_swapped = false;

    if (!PyArg_ParseTuple(arguments, "O&O&O&O&", CONNECTION(&connection), NAME(&name), to_handle,
                          &expected, to_handle, &handle) ||
        !CALL(connection,
              swap(connection->client, text_or_null(name), expected, handle, &has_swapped)))
        return NULL;
    return PyBool_FromLong(has_swapped);
}

/* Leaves the handle null if the wait is to go on. */
static int wait_once(hd_client *client, const char *name, double deadline, hd_handle *out)
{
    double left_ms = (deadline - now_seconds()) * 1e3;
    int slice_ms = left_ms >= WAIT_SLICE_MS ? WAIT_SLICE_MS : left_ms > 0 ? (int)left_ms + 1 : 0;

    int r = hd_name_wait(client, name, slice_ms, out);
    if (r != -EINTR && r != -ETIMEDOUT)
        return r;
    *out = HD_NULL;
    return 0;
}

WAITING_FUNCTION(name_wait, LASTING)
{
    struct connection *connection;
    OWNED name = NULL;
    double timeout;
    hd_handle handle = HD_NULL;

    if (!PyArg_ParseTuple(arguments, "O&O&d", CONNECTION(&connection), NAME(&name), &timeout))
        return NULL;
    double deadline = now_seconds() + timeout;
    do {
        if (!CALL(connection,
                  wait_once(connection->client, text_or_null(name), deadline, &handle)) ||
            PyErr_CheckSignals() < 0)
            return NULL;
    } while (handle == HD_NULL && now_seconds() < deadline && !is_told_to_stop());
    return PyLong_FromUnsignedLongLong(handle);
}

/* The library lists names while this thread has no GIL, so they are collected first: each as its
 * handle, its text and a zero byte. */
struct listing {
    char *bytes;
    size_t size;
};

static int add_name(void *stream, const char *name, hd_handle handle)
{
    bool is_written = fwrite(&handle, sizeof(handle), 1, stream) == 1 &&
                      fwrite(name, strlen(name) + 1, 1, stream) == 1;
    return is_written ? 0 : hd_fail(-ENOMEM, "out of memory for the list of names");
}

static int list_names(hd_client *client, struct listing *out)
{
    FILE *stream = open_memstream(&out->bytes, &out->size);
    int r = stream ? hd_name_list(client, add_name, stream) : 0;

    if (!stream || fclose(stream) != 0)
        return hd_fail(-ENOMEM, "out of memory for the list of names");
    return r;
}

static PyObject *dict_of(const struct listing *listing)
{
    OWNED names = PyDict_New();

    for (size_t offset = 0; names && offset < listing->size;) {
        hd_handle handle;
        const char *name = listing->bytes + offset + sizeof(handle);
        memcpy(&handle, listing->bytes + offset, sizeof(handle));
        offset += sizeof(handle) + strlen(name) + 1;

        OWNED key = PyUnicode_DecodeFSDefault(name);
        OWNED value = key ? PyLong_FromUnsignedLongLong(handle) : NULL;
        if (!value || PyDict_SetItem(names, key, value) < 0)
            return NULL;
    }
    return Py_XNewRef(names);
}

WAITING_FUNCTION(name_list, REPEATABLE)
{
    struct connection *connection;
    struct listing listing = {0};

    bool is_listed = PyArg_ParseTuple(arguments, "O&", CONNECTION(&connection)) &&
                     CALL(connection, list_names(connection->client, &listing));
    PyObject *names = is_listed ? dict_of(&listing) : NULL;
    free(listing.bytes);
    return names;
}

PyMethodDef name_functions[] = {
    {ENTRY(name_lookup)}, {ENTRY(name_unbind)}, {ENTRY(watch_name)},
    {ENTRY(arena_open)},  {ENTRY(name_bind)},   {ENTRY(name_swap)},
    {ENTRY(name_wait)},   {ENTRY(name_list)},   {0},
};
