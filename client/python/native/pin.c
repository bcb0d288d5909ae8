/* Pins: what memoryviews and documents hold on to.
 *
 * Views outlive their client, but what the client owns must not. So pins are retains on a second
 * connection, which owns nothing and ends with the last reference to it. The library carries that
 * connection's retains into forked children.
 *
 * A pin ends with its Python object, not with the release of a buffer, because some consumers
 * (numpy.ndarray, for one) release the buffer and keep only its exporter. */
#include "native.h"

#include <structmember.h>

static int ignore_name(void *Py_UNUSED(context), const char *Py_UNUSED(name),
                       hd_handle Py_UNUSED(handle))
{
    return 0;
}

static int connect_beside(hd_client *owner, struct connection *pins)
{
    int r = hd_connect_with(&pins->options, &pins->client);

    /* Connecting does not wait for a daemon that is restarting, but a request does. */
    bool is_away = r == -ENOENT || r == -ECONNREFUSED || r == -ECONNRESET || r == -EPIPE;
    if (is_away && (r = hd_name_list(owner, ignore_name, NULL)) == 0)
        r = hd_connect_with(&pins->options, &pins->client);
    return r < 0 ? r : check_same_instance(owner, pins->client);
}

struct connection *pins_open(struct connection *owner)
{
    OWNED pins = (PyObject *)connection_new(owner->state, owner->path, owner->options.timeout_ms,
                                            owner->options.flags | HD_CONNECT_INHERIT_RETAINS);

    if (!pins || !CALL(owner, connect_beside(owner->client, (struct connection *)pins)))
        return NULL;
    ended_watch((struct connection *)pins);
    if (!owner->is_closed)
        Py_XSETREF(owner->pins, (struct connection *)Py_NewRef(pins));
    return (struct connection *)Py_NewRef(pins);
}

/* An inherited connection has the identity that the parent had, so it gets no new pins. */
static struct connection *connection_for_pins(struct connection *owner)
{
    if (!connection_enter_as_caller(owner) || !connection_leave(owner, 0))
        return NULL;
    if (owner->pins && owner->pins->opener == this_process())
        return (struct connection *)Py_NewRef(owner->pins);
    return pins_open(owner);
}

struct pin *pin_new(struct connection *owner)
{
    OWNED pin = PyType_GenericAlloc(owner->state->pin_type, 0);

    if (!pin || !(((struct pin *)pin)->pins = connection_for_pins(owner)))
        return NULL;
    return (struct pin *)Py_NewRef(pin);
}

void pin_tie(struct pin *pin, struct connection *owner)
{
    pin->owner = (struct connection *)Py_NewRef(owner);
    pin->next = owner->documents;
    pin->link = &owner->documents;
    if (pin->next)
        pin->next->link = &pin->next;
    owner->documents = pin;
}

static void release(struct pin *pin)
{
    if (pin->link) {
        *pin->link = pin->next;
        if (pin->next)
            pin->next->link = pin->link;
        pin->link = NULL;
    }
    if (pin->pins && pin->handle != HD_NULL && !is_the_parents(pin->pins))
        hd_release(pin->pins->client, pin->handle);
    Py_CLEAR(pin->pins);
}

void pins_close(struct connection *owner)
{
    while (owner->documents)
        release(owner->documents);
    Py_CLEAR(owner->pins);
}

static void pin_dealloc(PyObject *self)
{
    struct pin *pin = (struct pin *)self;

    release(pin);
    Py_XDECREF(pin->owner);
    Py_XDECREF(pin->companion);
    free_instance(self);
}

static int pin_get_buffer(PyObject *self, Py_buffer *buffer, int flags)
{
    const struct pin *pin = (struct pin *)self;
    return PyBuffer_FillInfo(buffer, self, pin->bytes, (Py_ssize_t)pin->size, !pin->is_writable,
                             flags);
}

static PyMemberDef members[] = {
    {"companion", T_OBJECT, offsetof(struct pin, companion), 0, NULL},
    {0},
};

PyType_Spec pin_spec = {
    TYPE("Pin", struct pin, 0),
    SLOTS({Py_tp_dealloc, pin_dealloc}, {Py_bf_getbuffer, pin_get_buffer},
          {Py_tp_members, members}),
};

static int retain_bytes(struct pin *pin, hd_handle handle, const char *type)
{
    hd_client *client = pin->pins->client;

    int r = hd_size(client, handle, &pin->size);
    if (r < 0)
        return r;
    if (type && !hd_deref_as(client, handle, type, 0))
        return hd_last_code();
    if (pin->is_writable && (r = hd_writable(client, handle)) < 0) {
        if (r != -EACCES)
            return r;
        pin->is_writable = false;
    }
    if ((r = hd_retain(client, handle, &pin->bytes)) == 0)
        pin->handle = handle;
    return r;
}

WAITING_FUNCTION(view, REPEATABLE)
{
    struct connection *connection;
    OWNED type = NULL;
    hd_handle handle;
    int read_only;

    if (!PyArg_ParseTuple(arguments, "O&O&O&p", CONNECTION(&connection), to_handle, &handle,
                          to_optional_name, &type, &read_only))
        return NULL;
    OWNED exporter = (PyObject *)pin_new(connection);
    struct pin *pin = (struct pin *)exporter;
    if (!pin)
        return NULL;
    pin->is_writable = !read_only;
    if (!CALL(connection, retain_bytes(pin, handle, text_or_null(type))))
        return NULL;
    return PyMemoryView_FromObject(exporter);
}

static int retain_unless_stale(struct pin *pin, hd_handle handle)
{
    int r = retain_bytes(pin, handle, NULL);
    return r == -ESTALE ? 0 : r;
}

PyObject *view_unless_stale(struct connection *owner, hd_handle handle, size_t size,
                            bool is_writable, bool *is_stale)
{
    OWNED exporter = (PyObject *)pin_new(owner);
    struct pin *pin = (struct pin *)exporter;

    if (!pin)
        return NULL;
    pin->is_writable = is_writable;
    if (!CALL(owner, retain_unless_stale(pin, handle)))
        return NULL;
    *is_stale = pin->handle == HD_NULL;
    if (size < pin->size)
        pin->size = size;
    return *is_stale ? NULL : PyMemoryView_FromObject(exporter);
}

PyMethodDef pin_functions[] = {{ENTRY(view)}, {0}};
