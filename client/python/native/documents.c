/* Making documents, and changing them in place. A tree comes as JSON text, or as what record()
 * returned. */
#include "native.h"

#include <handled/json.h>

/* Of a bytes object, or NULL for None. */
static int to_text(PyObject *object, void *text)
{
    return object == Py_None || PyBytes_AsStringAndSize(object, text, NULL) == 0;
}

/* For "O&": a struct hd_publish_options from a tuple (arena, mode, group), which must outlive it.
 */
static int to_publish_options(PyObject *tuple, void *options)
{
    struct hd_publish_options *out = options;
    PyObject *group;
    uint32_t id = 0;

    *out = (struct hd_publish_options){.struct_size = sizeof(*out)};
    if (!PyArg_ParseTuple(tuple, "O&O&O", to_text, &out->arena, to_u32, &out->mode, &group) ||
        (group != Py_None && !to_u32(group, &id)))
        return false;
    out->has_group = group != Py_None;
    out->group = id;
    return true;
}

WAITING_FUNCTION(publish, ONCE)
{
    struct connection *connection;
    OWNED name = NULL;
    hd_builder *builder;
    struct hd_publish_options options;

    return none_if(PyArg_ParseTuple(arguments, "O&O&O&O&", CONNECTION(&connection), NAME(&name),
                                    to_builder, &builder, to_publish_options, &options) &&
                   CALL(connection, hd_builder_publish_with(builder, connection->client,
                                                            text_or_null(name), &options)));
}

FUNCTION(json_flags_for_path)
{
    OWNED path = NULL;

    if (!PyArg_ParseTuple(arguments, "O&", NAME(&path)))
        return NULL;
    return PyLong_FromUnsignedLong(hd_json_flags_for_path(text_or_null(path)));
}

WAITING_FUNCTION(json_load, ONCE)
{
    struct connection *connection;
    OWNED name = NULL;
    const char *text;
    Py_ssize_t length;
    uint32_t flags;
    struct hd_publish_options options;

    return none_if(PyArg_ParseTuple(arguments, "O&O&s#O&O&", CONNECTION(&connection), NAME(&name),
                                    &text, &length, to_u32, &flags, to_publish_options, &options) &&
                   CALL(connection, hd_json_load_with(connection->client, text_or_null(name), text,
                                                      (size_t)length, flags, &options)));
}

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

PyMethodDef document_functions[] = {
    {ENTRY(publish)},        {ENTRY(json_flags_for_path)}, {ENTRY(json_load)},
    {ENTRY(document_set)},   {ENTRY(document_delete)},     {ENTRY(document_increment)},
    {ENTRY(document_patch)}, {ENTRY(document_merge)},      {0},
};
