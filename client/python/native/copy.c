/* A full copy of a value as dicts and lists: without recursion, and keeping sharing and cycles.
 * Each container is made empty when it is first met, and filled later. */
#include "native.h"

#define FIRST_CAPACITY 64U

struct unfilled {
    hd_view view;
    PyObject *copy; /* borrowed from `made` */
};

struct copier {
    const struct look *look;
    PyObject *made; /* by handle: containers, and strings, which documents repeat a lot */
    struct unfilled *unfilled;
    size_t count, capacity;
};

static bool fill_later(struct copier *copier, hd_view view, PyObject *copy)
{
    if (copier->count == copier->capacity) {
        size_t capacity = copier->capacity * 2 + FIRST_CAPACITY;
        struct unfilled *grown = PyMem_Realloc(copier->unfilled, capacity * sizeof(*grown));
        if (!grown) {
            PyErr_NoMemory();
            return false;
        }
        copier->unfilled = grown;
        copier->capacity = capacity;
    }
    copier->unfilled[copier->count++] = (struct unfilled){view, copy};
    return true;
}

static PyObject *copy_of(struct copier *copier, hd_view view)
{
    enum hd_type type = hd_view_type(view);
    bool is_container = type == HD_TYPE_ARRAY || type == HD_TYPE_OBJECT;

    if (!is_container && type != HD_TYPE_STRING)
        return leaf_to_python(copier->look, view);
    OWNED handle = PyLong_FromUnsignedLongLong(hd_view_to_handle(&copier->look->guard, view));
    PyObject *known = handle ? PyDict_GetItemWithError(copier->made, handle) : NULL;
    if (known || PyErr_Occurred())
        return Py_XNewRef(known);

    OWNED copy = type == HD_TYPE_ARRAY    ? PyList_New(0)
                 : type == HD_TYPE_OBJECT ? PyDict_New()
                                          : leaf_to_python(copier->look, view);
    if (!copy || PyDict_SetItem(copier->made, handle, copy) < 0 ||
        (is_container && !fill_later(copier, view, copy)))
        return NULL;
    return Py_NewRef(copy);
}

static bool copy_entry(struct copier *copier, struct unfilled parent, size_t index)
{
    OWNED child = copy_of(copier, hd_view_at(&copier->look->guard, parent.view, index));

    if (!child)
        return false;
    if (hd_view_type(parent.view) == HD_TYPE_ARRAY)
        return PyList_Append(parent.copy, child) == 0;
    OWNED key = copy_of(copier, hd_view_key(&copier->look->guard, parent.view, index));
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

PyObject *container_to_python(PyObject *self, PyObject *Py_UNUSED(unused))
{
    const struct container *container = (struct container *)self;
    OWNED made = PyDict_New();
    struct look look;

    if (!made || !look_begin(&look, container->root, container->handle))
        return NULL;
    struct copier copier = {.look = &look, .made = made};
    PyObject *copy = copy_of(&copier, look.view);
    if (copy && !fill_all(&copier))
        Py_CLEAR(copy);
    PyMem_Free(copier.unfilled);
    return look_end(&look, copy);
}
