/* Arenas, and allocating in them. Python holds an arena as its raw reference. */
#include "native.h"

WAITING_FUNCTION(arena_create, ONCE)
{
    struct hd_arena_options options = {0};
    struct connection *connection;
    OWNED name = NULL;
    PyObject *group;
    int persistent, values;
    hd_arena arena = {0};

    if (!PyArg_ParseTuple(arguments, "O&O&O&O&O&Opp", CONNECTION(&connection), to_optional_name,
                          &name, to_size, &options.max_bytes, to_size, &options.max_objects, to_u32,
                          &options.mode, &group, &persistent, &values) ||
        (group != Py_None && !to_u32(group, &options.group)))
        return NULL;
    options.name = text_or_null(name);
    options.flags = (persistent ? HD_ARENA_PERSISTENT : 0) | (values ? HD_ARENA_VALUES : 0) |
                    (group != Py_None ? HD_ARENA_SET_GROUP : 0);
    return number_if(CALL(connection, hd_arena_create(connection->client, &options, &arena)),
                     &arena.raw);
}

static int destroy(hd_client *client, uint64_t arena)
{
    return hd_arena_destroy(client, (hd_arena){arena});
}

WAITING_FUNCTION(arena_destroy, REPEATABLE)
{
    return call_on_handle(arguments, destroy);
}

static int trim(hd_client *client, uint64_t arena)
{
    return hd_arena_trim(client, (hd_arena){arena});
}

WAITING_FUNCTION(arena_trim, ONCE)
{
    return call_on_handle(arguments, trim);
}

static int find_arena(hd_client *client, hd_handle handle, uint64_t *out)
{
    hd_arena arena = {0};
    int r = hd_arena_of(client, handle, &arena);

    *out = arena.raw;
    return r;
}

WAITING_FUNCTION(arena_of, REPEATABLE)
{
    return call_for_number(arguments, find_arena);
}

static int step(hd_client *client, hd_arena arena, hd_handle *handle)
{
    int r = hd_arena_next(client, arena, handle);

    if (r != -ENOENT)
        return r;
    *handle = HD_NULL;
    return 0;
}

WAITING_FUNCTION(arena_next, REPEATABLE)
{
    struct connection *connection;
    hd_arena arena;
    hd_handle handle;

    return number_if(PyArg_ParseTuple(arguments, "O&O&O&", CONNECTION(&connection), to_handle,
                                      &arena.raw, to_handle, &handle) &&
                         CALL(connection, step(connection->client, arena, &handle)),
                     &handle);
}

static int copy_info(void *copy, const struct hd_arena_info *info)
{
    *(struct hd_arena_info *)copy = *info;
    return 0;
}

#define COUNT(field) #field, (unsigned long long)info.field

WAITING_FUNCTION(arena_usage, REPEATABLE)
{
    struct connection *connection;
    struct hd_arena_info info = {0};
    hd_arena arena;

    if (!PyArg_ParseTuple(arguments, "O&O&", CONNECTION(&connection), to_handle, &arena.raw) ||
        !CALL(connection, hd_arena_inspect(connection->client, arena, copy_info, &info)))
        return NULL;
    return Py_BuildValue("{sKsKsKsKsKsK}", COUNT(objects), COUNT(bytes), COUNT(held_objects),
                         COUNT(held_bytes), COUNT(max_objects), COUNT(max_bytes));
}

static PyObject *list_of(const hd_handle *handles, size_t count)
{
    OWNED list = PyList_New((Py_ssize_t)count);

    for (size_t i = 0; list && i < count; i++) {
        PyObject *number = PyLong_FromUnsignedLongLong(handles[i]);
        if (!number)
            return NULL;
        PyList_SET_ITEM(list, (Py_ssize_t)i, number);
    }
    return Py_XNewRef(list);
}

WAITING_FUNCTION(alloc, REPEATABLE)
{
    struct hd_alloc_options options = {0};
    struct connection *connection;
    OWNED type = NULL;
    hd_arena arena;
    size_t size, count;
    int owned;

    if (!PyArg_ParseTuple(arguments, "O&O&O&O&O&O&p", CONNECTION(&connection), to_handle,
                          &arena.raw, to_size, &size, to_size, &count, to_optional_name, &type,
                          to_u32, &options.alignment, &owned))
        return NULL;
    options.type = text_or_null(type);
    options.flags = owned ? HD_ALLOC_OWNED : 0;
    hd_handle *handles = PyMem_Calloc(count, sizeof(*handles));
    if (!handles)
        return PyErr_NoMemory();
    bool is_done =
        CALL(connection, hd_alloc_with(connection->client, arena, size, count, &options, handles));
    PyObject *list = is_done ? list_of(handles, count) : NULL;
    PyMem_Free(handles);
    return list;
}

PyMethodDef arena_functions[] = {
    {ENTRY(arena_create)}, {ENTRY(arena_destroy)}, {ENTRY(arena_trim)}, {ENTRY(arena_of)},
    {ENTRY(arena_next)},   {ENTRY(arena_usage)},   {ENTRY(alloc)},      {0},
};
