/* Copying, freeing and owning objects, foreign ones included. */
#include "native.h"

WAITING_FUNCTION(size, REPEATABLE)
{
    return call_for_number(arguments, hd_size);
}

static int check_span(hd_client *client, hd_handle handle, size_t offset, size_t length)
{
    size_t size = 0;

    int r = hd_size(client, handle, &size);
    if (r < 0 || (offset <= size && length <= size - offset))
        return r;
    return hd_fail(-ERANGE, "%zu bytes at offset %zu do not fit: the object has %zu", length,
                   offset, size);
}

WAITING_FUNCTION(read, REPEATABLE)
{
    struct connection *connection;
    hd_handle handle;
    size_t offset, length;

    /* The span is checked first, so that a wild length allocates nothing. */
    if (!PyArg_ParseTuple(arguments, "O&O&O&O&", CONNECTION(&connection), to_handle, &handle,
                          to_size, &offset, to_size, &length) ||
        !CALL(connection, check_span(connection->client, handle, offset, length)))
        return NULL;
    OWNED copy = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)length);
    if (!copy || !CALL(connection, hd_read(connection->client, handle, offset,
                                           PyBytes_AS_STRING(copy), length)))
        return NULL;
    return Py_NewRef(copy);
}

bool check_storable(const struct module_state *state, PyObject *buffer)
{
    /* A memoryview can be cast to bytes, so it is what the view is of that counts. The buffer of
     * one that is released must not be looked at, and asking for its exporter raises. */
    OWNED exporter =
        PyMemoryView_Check(buffer) ? PyObject_GetAttrString(buffer, "obj") : Py_NewRef(buffer);

    if (!exporter)
        return false;
    if (exporter == Py_None || PyBytes_Check(exporter) || PyByteArray_Check(exporter) ||
        Py_IS_TYPE(exporter, state->pin_type))
        return true;
    OWNED holds_objects = PyObject_CallOneArg(state->holds_objects, exporter);
    if (holds_objects == Py_True)
        PyErr_Format(PyExc_TypeError,
                     "cannot store this %s: it holds pointers to Python objects, which mean "
                     "nothing to another process",
                     Py_TYPE(exporter)->tp_name);
    return holds_objects == Py_False;
}

FUNCTION(check_storable)
{
    PyObject *buffer;

    return none_if(PyArg_ParseTuple(arguments, "O", &buffer) &&
                   check_storable(PyModule_GetState(module), buffer));
}

static int write_pinned(hd_client *client, hd_handle handle, size_t offset, const Py_buffer *data)
{
    int r = check_span(client, handle, offset, (size_t)data->len);
    if (r < 0 || (r = hd_writable(client, handle)) < 0)
        return r;

    HD_SCOPE(scope, client);
    char *bytes = hd_pin(&scope, handle);
    if (!bytes)
        return hd_last_code();
    memmove(bytes + offset, data->buf, (size_t)data->len);
    return 0;
}

WAITING_FUNCTION(write, REPEATABLE)
{
    struct connection *connection;
    hd_handle handle;
    size_t offset;
    PyObject *source;
    Py_buffer data;

    if (!PyArg_ParseTuple(arguments, "O&O&O&O", CONNECTION(&connection), to_handle, &handle,
                          to_size, &offset, &source) ||
        !check_storable(connection->state, source) || !PyArg_Parse(source, "y*", &data))
        return NULL;
    bool is_done = CALL(connection, write_pinned(connection->client, handle, offset, &data));
    PyBuffer_Release(&data);
    return none_if(is_done);
}

WAITING_FUNCTION(explain, REPEATABLE)
{
    struct connection *connection;
    hd_handle handle;
    enum hd_state state = HD_STATE_NULL;

    if (!PyArg_ParseTuple(arguments, "O&O&", CONNECTION(&connection), to_handle, &handle) ||
        !CALL(connection, hd_explain(connection->client, handle, &state)))
        return NULL;
    return PyUnicode_FromString(hd_state_name(state));
}

WAITING_FUNCTION(free_many, REPEATABLE)
{
    struct connection *connection;
    PyObject *tuple;

    if (!PyArg_ParseTuple(arguments, "O&O!", CONNECTION(&connection), &PyTuple_Type, &tuple))
        return NULL;
    size_t count = (size_t)PyTuple_GET_SIZE(tuple);
    size_t converted = 0;
    hd_handle *handles = PyMem_Calloc(count, sizeof(*handles));
    if (!handles)
        return PyErr_NoMemory();
    while (converted < count && to_handle(PyTuple_GET_ITEM(tuple, converted), &handles[converted]))
        converted++;
    bool is_done =
        converted == count && CALL(connection, hd_free_many(connection->client, handles, count));
    PyMem_Free(handles);
    return none_if(is_done);
}

WAITING_FUNCTION(free_later, REPEATABLE)
{
    return call_on_handle(arguments, hd_free_later);
}

WAITING_FUNCTION(flush, REPEATABLE)
{
    struct connection *connection;

    return none_if(PyArg_ParseTuple(arguments, "O&", CONNECTION(&connection)) &&
                   CALL(connection, hd_flush(connection->client)));
}

WAITING_FUNCTION(clone, ONCE)
{
    return call_for_number(arguments, hd_clone);
}

WAITING_FUNCTION(adopt, ONCE)
{
    return call_on_handle(arguments, hd_adopt);
}

WAITING_FUNCTION(disown, ONCE)
{
    return call_on_handle(arguments, hd_disown);
}

WAITING_FUNCTION(foreign_create, ONCE)
{
    struct connection *connection;
    hd_arena arena;
    uint64_t cookie;
    hd_handle handle = HD_NULL;

    return number_if(
        PyArg_ParseTuple(arguments, "O&O&O&", CONNECTION(&connection), to_handle, &arena.raw,
                         to_handle, &cookie) &&
            CALL(connection, hd_foreign_create(connection->client, arena, cookie, &handle)),
        &handle);
}

WAITING_FUNCTION(foreign_resolve, REPEATABLE)
{
    return call_for_number(arguments, hd_foreign_resolve);
}

PyMethodDef object_functions[] = {
    {ENTRY(size)},
    {ENTRY(read)},
    {ENTRY(check_storable)},
    {ENTRY(write)},
    {ENTRY(explain)},
    {ENTRY(free_many)},
    {ENTRY(free_later)},
    {ENTRY(flush)},
    {ENTRY(clone)},
    {ENTRY(adopt)},
    {ENTRY(disown)},
    {ENTRY(foreign_create)},
    {ENTRY(foreign_resolve)},
    {0},
};
