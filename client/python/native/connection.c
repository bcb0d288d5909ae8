/* A connection, which any thread may close while others use it: the last one out disconnects. */
#include "native.h"

static void disconnect(struct connection *connection)
{
    hd_client *client = connection->client;
    struct wait wait;

    if (!client)
        return;
    ended_unwatch(connection);
    connection->client = NULL;

    /* Client.close() has flushed, in a way that Ctrl-C can end, so this need not wait again. A
     * connection for pins has nothing to flush, and a daemon that has ended will never answer. */
    if (connection->is_closed || (connection->options.flags & HD_CONNECT_INHERIT_RETAINS) ||
        has_daemon_ended(connection))
        hd_set_timeout(client, 1);
    if (!is_the_parents(connection)) {
        wait_begin(&wait, NULL);
        hd_disconnect(client);
        wait_end(&wait);
    }
    pins_close(connection);
}

static void raise_closed(const struct connection *connection)
{
    PyErr_SetString(connection->state->closed_error, "the client is closed");
}

bool connection_enter(struct connection *connection)
{
    pid_t process = this_process();

    if (connection->is_closed) {
        raise_closed(connection);
        return false;
    }

    /* In a forked child, the calls of the parent's other threads will never end. */
    if (connection->caller != process) {
        connection->caller = process;
        connection->calls = 0;
    }
    connection->calls++;
    return true;
}

int check_same_instance(const hd_client *first, const hd_client *later)
{
    if (hd_instance_id(first) == hd_instance_id(later))
        return 0;
    return hd_fail(-EIDRM, "the socket leads to another instance now: connect anew");
}

/* The parent's client is left as it is. This keeps the GIL, so that only one thread does it. */
static int connect_anew(struct connection *connection)
{
    hd_client *client;

    int r = hd_connect_with(&connection->options, &client);
    if (r == 0 && (r = check_same_instance(connection->client, client)) < 0)
        hd_disconnect(client);
    if (r == 0) {
        connection->client = client;
        connection->opener = this_process();
    }
    return r;
}

bool connection_enter_as_caller(struct connection *connection)
{
    if (!connection_enter(connection))
        return false;
    int r = is_the_parents(connection) ? connect_anew(connection) : 0;
    if (r < 0)
        return connection_leave(connection, r);
    if (connection->client && hd_refresh_identity(connection->client) > 0)
        Py_CLEAR(connection->pins);
    return true;
}

bool connection_leave(struct connection *connection, int result)
{
    if (result < 0 && !PyErr_Occurred()) {
        if (result == -EINTR && connection->is_closed)
            raise_closed(connection);
        else
            raise_last_error(connection->state, connection);
    }
    if (connection->calls > 0 && --connection->calls == 0 && connection->is_closed)
        disconnect(connection);
    return !PyErr_Occurred();
}

struct connection *connection_new(struct module_state *state, PyObject *path, uint32_t timeout_ms,
                                  uint32_t flags)
{
    struct connection *connection =
        (struct connection *)PyType_GenericAlloc(state->connection_type, 0);

    if (!connection)
        return NULL;
    connection->state = state;
    connection->opener = this_process();
    connection->path = Py_XNewRef(path);
    connection->options = (struct hd_connect_options){.struct_size = sizeof(connection->options),
                                                      .socket_path = text_or_null(path),
                                                      .timeout_ms = timeout_ms,
                                                      .flags = flags,
                                                      .interrupt_check = should_stop_waiting};
    return connection;
}

static void connection_dealloc(PyObject *self)
{
    struct connection *connection = (struct connection *)self;

    disconnect(connection);
    Py_XDECREF(connection->path);
    free_instance(self);
}

int to_connection(PyObject *object, void *connection)
{
    /* Each interpreter has a type of its own, but all of them have this destructor. */
    if (Py_TYPE(object)->tp_dealloc != connection_dealloc) {
        PyErr_Format(PyExc_TypeError, "expected a connection, not %s", Py_TYPE(object)->tp_name);
        return false;
    }
    *(PyObject **)connection = object;
    return true;
}

WAITING_FUNCTION(connect, REPEATABLE)
{
    OWNED path = NULL;
    uint32_t timeout_ms;
    int read_only;

    if (!PyArg_ParseTuple(arguments, "O&O&p", to_optional_name, &path, to_u32, &timeout_ms,
                          &read_only))
        return NULL;
    OWNED result = (PyObject *)connection_new(PyModule_GetState(module), path, timeout_ms,
                                              read_only ? HD_CONNECT_READ_ONLY : 0);
    struct connection *connection = (struct connection *)result;
    if (!result || !CALL(connection, hd_connect_with(&connection->options, &connection->client)))
        return NULL;

    /* A process that gives up its privileges keeps those of its connections. Opened later, the
     * connection for pins would be refused what this one may read. */
    if (!can_change_identity())
        return Py_NewRef(result);
    OWNED pins = (PyObject *)pins_open(connection);
    return pins ? Py_NewRef(result) : NULL;
}

FUNCTION(close)
{
    struct connection *connection;

    if (!PyArg_ParseTuple(arguments, "O&", CONNECTION(&connection)))
        return NULL;
    if (connection->is_closed)
        Py_RETURN_NONE;
    connection_enter(connection);
    connection->is_closed = true;
    return none_if(connection_leave(connection, 0));
}

FUNCTION(instance_id)
{
    struct connection *connection;

    if (!PyArg_ParseTuple(arguments, "O&", CONNECTION(&connection)) ||
        !connection_enter(connection))
        return NULL;
    uint64_t id = hd_instance_id(connection->client);
    return number_if(connection_leave(connection, 0), &id);
}

PyObject *call_on_handle(PyObject *arguments, int (*function)(hd_client *, uint64_t))
{
    struct connection *connection;
    hd_handle handle;

    return none_if(
        PyArg_ParseTuple(arguments, "O&O&", CONNECTION(&connection), to_handle, &handle) &&
        CALL(connection, function(connection->client, handle)));
}

PyObject *call_for_number(PyObject *arguments, int (*function)(hd_client *, uint64_t, uint64_t *))
{
    struct connection *connection;
    hd_handle handle;
    uint64_t number = 0;

    return number_if(
        PyArg_ParseTuple(arguments, "O&O&", CONNECTION(&connection), to_handle, &handle) &&
            CALL(connection, function(connection->client, handle, &number)),
        &number);
}

static PyObject *get_is_closed(PyObject *self, void *Py_UNUSED(context))
{
    return PyBool_FromLong(((struct connection *)self)->is_closed);
}

PyType_Spec connection_spec = {
    TYPE("Connection", struct connection, 0),
    SLOTS({Py_tp_dealloc, connection_dealloc},
          {Py_tp_getset, (PyGetSetDef[]){{.name = "is_closed", .get = get_is_closed}, {0}}}),
};

PyMethodDef connection_functions[] = {{ENTRY(connect)}, {ENTRY(close)}, {ENTRY(instance_id)}, {0}};
