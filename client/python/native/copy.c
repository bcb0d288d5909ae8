/* A full copy of a value, as JSON text or as dicts and lists. The latter is made without recursion,
 * and keeps sharing and cycles: each container is made empty when it is first met, and filled
 * later. */
#include "native.h"

#include <handled/json.h>

struct unfilled {
    hd_view view;
    PyObject *copy; /* borrowed from `made` */
};

struct copier {
    const struct module_state *state;
    struct wait wait; /* the thread has the GIL only during a pass */

    /* Of the latest pass. Beside a writer, the library asks for several. */
    const hd_guard *guard;
    PyObject *result; /* NULL with no exception: the pass has met an unfilled placeholder */
    PyObject *made;   /* by handle: containers, and strings, which documents repeat a lot */
    struct unfilled *unfilled;
    size_t count, capacity;
};

static bool fill_later(struct copier *copier, hd_view view, PyObject *copy)
{
    if (!make_room(&copier->unfilled, copier->count, &copier->capacity, sizeof(struct unfilled)))
        return false;
    copier->unfilled[copier->count++] = (struct unfilled){view, copy};
    return true;
}

static PyObject *copy_of(struct copier *copier, hd_view view)
{
    enum hd_type type = hd_view_type(view);
    bool is_container = type == HD_TYPE_ARRAY || type == HD_TYPE_OBJECT;

    if (type == HD_TYPE_INVALID) /* not an error yet: this pass may have seen a mix of states */
        return NULL;
    if (!is_container && type != HD_TYPE_STRING)
        return leaf_to_python(copier->state, view);
    OWNED handle = PyLong_FromUnsignedLongLong(hd_view_to_handle(copier->guard, view));
    PyObject *known = handle ? PyDict_GetItemWithError(copier->made, handle) : NULL;
    if (known || PyErr_Occurred())
        return Py_XNewRef(known);

    OWNED copy = type == HD_TYPE_ARRAY    ? PyList_New(0)
                 : type == HD_TYPE_OBJECT ? PyDict_New()
                                          : leaf_to_python(copier->state, view);
    if (!copy || PyDict_SetItem(copier->made, handle, copy) < 0 ||
        (is_container && !fill_later(copier, view, copy)))
        return NULL;
    return Py_NewRef(copy);
}

static bool copy_entry(struct copier *copier, struct unfilled parent, size_t index)
{
    OWNED child = copy_of(copier, hd_view_at(copier->guard, parent.view, index));

    if (!child)
        return false;
    if (hd_view_type(parent.view) == HD_TYPE_ARRAY)
        return PyList_Append(parent.copy, child) == 0;
    OWNED key = copy_of(copier, hd_view_key(copier->guard, parent.view, index));
    return key && PyDict_SetItem(parent.copy, key, child) == 0;
}

static bool fill_all(struct copier *copier)
{
    while (copier->count > 0) {
        struct unfilled parent = copier->unfilled[--copier->count];
        for (size_t i = 0; i < hd_view_length(parent.view); i++)
            if (!copy_entry(copier, parent, i))
                return false;
        if (PyErr_CheckSignals() < 0)
            return false;
    }
    return true;
}

static void copy_all(struct copier *copier, hd_view root)
{
    OWNED made = PyDict_New();

    Py_CLEAR(copier->result);
    copier->made = made;
    copier->count = 0;
    copier->result = made ? copy_of(copier, root) : NULL;
    if (copier->result && !fill_all(copier))
        Py_CLEAR(copier->result);
    copier->made = NULL;
}

/* An exception, such as that of Ctrl-C, stays set, and leaves later passes nothing to do. */
static int run_pass(void *context, const hd_guard *guard, hd_view root)
{
    struct copier *copier = context;

    wait_end(&copier->wait);
    copier->guard = guard;
    if (!PyErr_Occurred())
        copy_all(copier, root);
    wait_begin(&copier->wait, copier->wait.connection);
    return 0;
}

/* For a read of one moment's state, which may send requests. It enters the root's owner, which the
 * caller must leave. NULL: an exception is set, and there is nothing to leave. */
static hd_client *enter_for_snapshot(struct pin *root)
{
    if (!connection_enter(root->owner))
        return NULL;
    if (!is_the_parents(root->pins))
        return root->pins->client;

    /* A request on the parent's connection would take the parent's replies. */
    connection_leave(root->owner, 0);
    return connection_enter_as_caller(root->owner) ? root->owner->client : NULL;
}

PyObject *container_to_python(const struct container *container)
{
    struct connection *owner = container->root->owner;
    struct copier copier = {.state = owner->state};
    hd_client *client = enter_for_snapshot(container->root);

    if (!client)
        return NULL;
    wait_begin(&copier.wait, owner);
    int r = hd_value_snapshot(client, container->handle, run_pass, &copier);
    wait_end(&copier.wait);
    PyMem_Free(copier.unfilled);

    OWNED copy = copier.result;
    if (!connection_leave(owner, r))
        return NULL;
    return copy ? Py_NewRef(copy) : raise_unfilled();
}

WAITING_FUNCTION(to_python, REPEATABLE)
{
    const struct module_state *state = PyModule_GetState(module);
    struct container *container;

    if (!PyArg_ParseTuple(arguments, "O!", state->container_type, &container))
        return NULL;
    return container_to_python(container);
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

PyMethodDef copy_functions[] = {{ENTRY(to_python)}, {ENTRY(to_json)}, {0}};
