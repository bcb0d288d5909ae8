/* Changing documents in place. A tree comes as what record() returned. */
#include "native.h"

WAITING_FUNCTION(document_set, ONCE)
{
    struct connection *connection;
    OWNED name = NULL;
    const char *pointer;
    hd_builder *value;

    return none_if(
        PyArg_ParseTuple(arguments, "O&O&sO&", CONNECTION(&connection), NAME(&name), &pointer,
                         to_builder, &value) &&
        CALL(connection, hd_document_set(connection->client, text_or_null(name), pointer, value)));
}

WAITING_FUNCTION(document_delete, ONCE)
{
    struct connection *connection;
    OWNED name = NULL;
    const char *pointer;

    return none_if(
        PyArg_ParseTuple(arguments, "O&O&s", CONNECTION(&connection), NAME(&name), &pointer) &&
        CALL(connection, hd_document_delete(connection->client, text_or_null(name), pointer)));
}

WAITING_FUNCTION(document_increment, ONCE)
{
    struct connection *connection;
    OWNED name = NULL;
    const char *pointer;
    long long by;
    int64_t sum = 0;

    if (!PyArg_ParseTuple(arguments, "O&O&sL", CONNECTION(&connection), NAME(&name), &pointer,
                          &by) ||
        !CALL(connection,
              hd_document_increment(connection->client, text_or_null(name), pointer, by, &sum)))
        return NULL;
    return PyLong_FromLongLong(sum);
}

static PyObject *apply(PyObject *arguments,
                       int (*function)(hd_client *, const char *, const hd_builder *))
{
    struct connection *connection;
    OWNED name = NULL;
    hd_builder *patch;

    return none_if(PyArg_ParseTuple(arguments, "O&O&O&", CONNECTION(&connection), NAME(&name),
                                    to_builder, &patch) &&
                   CALL(connection, function(connection->client, text_or_null(name), patch)));
}

WAITING_FUNCTION(document_patch, ONCE)
{
    return apply(arguments, hd_document_patch);
}

WAITING_FUNCTION(document_merge, ONCE)
{
    return apply(arguments, hd_document_merge);
}

PyMethodDef edit_functions[] = {
    {ENTRY(document_set)},   {ENTRY(document_delete)}, {ENTRY(document_increment)},
    {ENTRY(document_patch)}, {ENTRY(document_merge)},  {0},
};
