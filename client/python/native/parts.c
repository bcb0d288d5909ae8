/* Writing a list of buffers one after another, so that each is copied only once on its way into
 * shared memory. A buffer may have any strides; it is written in C order. */
#include "native.h"

bool parts_open(struct parts *parts, PyObject *list)
{
    size_t count = (size_t)PyList_GET_SIZE(list);

    parts->count = parts->size = 0;
    parts->buffers = count <= FEW_PARTS ? parts->few : PyMem_Calloc(count, sizeof(Py_buffer));
    if (!parts->buffers) {
        PyErr_NoMemory();
        return false;
    }
    for (; parts->count < count; parts->count++) {
        PyObject *item = PyList_GetItem(list, (Py_ssize_t)parts->count);
        Py_buffer *buffer = &parts->buffers[parts->count];
        if (!item || PyObject_GetBuffer(item, buffer, PyBUF_STRIDES) < 0) {
            parts_close(parts);
            return false;
        }

        /* Broadcast arrays can claim any size. One that is too large is refused when allocating. */
        if (__builtin_add_overflow(parts->size, (size_t)buffer->len, &parts->size))
            parts->size = SIZE_MAX;
    }
    return true;
}

void parts_close(struct parts *parts)
{
    while (parts->count > 0)
        PyBuffer_Release(&parts->buffers[--parts->count]);
    if (parts->buffers != parts->few)
        PyMem_Free(parts->buffers);
}

static inline char *write_runs(char *to, const char *from, Py_ssize_t count, Py_ssize_t stride,
                               size_t run_bytes)
{
    for (Py_ssize_t i = 0; i < count; i++)
        to = mempcpy(to, from + i * stride, run_bytes);
    return to;
}

/* A constant size turns each copy into one move. */
static char *write_row(char *to, const char *from, Py_ssize_t count, Py_ssize_t stride,
                       size_t run_bytes)
{
    switch (run_bytes) {
    case 1:
        return write_runs(to, from, count, stride, 1);
    case 2:
        return write_runs(to, from, count, stride, 2);
    case 4:
        return write_runs(to, from, count, stride, 4);
    case 8:
        return write_runs(to, from, count, stride, 8);
    default:
        return write_runs(to, from, count, stride, run_bytes);
    }
}

/* The axes after `last` are contiguous, and make one run. `index` counts through those before. */
static char *write_strided(char *to, const Py_buffer *buffer, int last, size_t run_bytes)
{
    Py_ssize_t index[PyBUF_MAX_NDIM] = {0};
    const char *row = buffer->buf;

    for (;;) {
        to = write_row(to, row, buffer->shape[last], buffer->strides[last], run_bytes);

        int axis = last - 1;
        for (; axis >= 0 && ++index[axis] == buffer->shape[axis]; axis--) {
            row -= (buffer->shape[axis] - 1) * buffer->strides[axis];
            index[axis] = 0;
        }
        if (axis < 0)
            return to;
        row += buffer->strides[axis];
    }
}

static char *write_part(char *to, const Py_buffer *buffer)
{
    Py_ssize_t run_bytes = buffer->itemsize;
    int last = buffer->strides ? buffer->ndim - 1 : -1;

    if (buffer->len == 0)
        return to;
    while (last >= 0 && (buffer->strides[last] == run_bytes || buffer->shape[last] == 1))
        run_bytes *= buffer->shape[last--];
    return last < 0 ? mempcpy(to, buffer->buf, (size_t)buffer->len)
                    : write_strided(to, buffer, last, (size_t)run_bytes);
}

void parts_write(const struct parts *parts, void *destination)
{
    for (size_t i = 0; i < parts->count; i++)
        destination = write_part(destination, &parts->buffers[i]);
}

static int store(hd_client *client, hd_arena arena, const struct hd_alloc_options *options,
                 const struct parts *parts, hd_handle *out)
{
    int r = hd_alloc_with(client, arena, parts->size, 1, options, out);
    if (r < 0)
        return r;

    HD_SCOPE(scope, client);
    void *bytes = hd_pin(&scope, *out);
    if (!bytes) {
        r = hd_last_code();
        hd_free_later(client, *out);
        return r;
    }
    parts_write(parts, bytes);
    return 0;
}

/* A new object that holds the parts. The caller has seen to it that they are storable. */
WAITING_FUNCTION(store, REPEATABLE)
{
    struct connection *connection;
    OWNED type = NULL;
    PyObject *list;
    hd_arena arena;
    hd_handle handle = HD_NULL;
    struct parts parts;
    int owned;

    if (!PyArg_ParseTuple(arguments, "O&O&O!O&p", CONNECTION(&connection), to_handle, &arena.raw,
                          &PyList_Type, &list, to_optional_name, &type, &owned) ||
        !parts_open(&parts, list))
        return NULL;
    struct hd_alloc_options options = {.type = text_or_null(type),
                                       .alignment = PART_ALIGNMENT_BYTES,
                                       .flags = HD_ALLOC_UNZEROED | (owned ? HD_ALLOC_OWNED : 0)};
    bool is_done = CALL(connection, store(connection->client, arena, &options, &parts, &handle));
    parts_close(&parts);
    return number_if(is_done, &handle);
}

PyMethodDef part_functions[] = {{ENTRY(store)}, {0}};
