/* JSON text into and out of documents. The library does both, without the GIL. */
#include "native.h"

#include <handled/json.h>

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

WAITING_FUNCTION(to_json, REPEATABLE)
{
    const struct module_state *state = PyModule_GetState(module);
    struct container *container;
    uint32_t flags;
    char *text = NULL;
    size_t length = 0;

    if (!PyArg_ParseTuple(arguments, "O!O&", state->container_type, &container, to_u32, &flags))
        return NULL;
    struct connection *owner = container->root->owner;
    hd_client *client = enter_for_snapshot(container->root);
    bool is_done = client && CALL_AND_LEAVE(owner, hd_json_format(client, container->handle, flags,
                                                                  &text, &length));
    PyObject *string = is_done ? PyUnicode_DecodeUTF8(text, (Py_ssize_t)length, NULL) : NULL;
    free(text);
    return string;
}

PyMethodDef json_functions[] = {
    {ENTRY(json_flags_for_path)}, {ENTRY(json_load)}, {ENTRY(to_json)}, {0}};
