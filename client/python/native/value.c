/* Lazy views of values. Each look-up is one look under a guard, with the GIL and no request. */
#include "native.h"

/* One look at a value, under a guard. */
struct look {
    struct pin *root;
    hd_guard guard;
    hd_view view;
};

/* False: an exception is set, and there is nothing to end. */
static bool look_begin(struct look *look, struct pin *root, hd_handle value)
{
    if (!connection_enter(root->owner))
        return false;
    look->root = root;
    int r = hd_guard_open(root->pins->client, root->arena, &look->guard);
    if (r == 0) {
        look->view = hd_view_of(&look->guard, value);
        if (hd_view_type(look->view) != HD_TYPE_INVALID ||
            hd_view_to_handle(&look->guard, look->view) != HD_NULL)
            return true;
        r = hd_last_code();
        hd_guard_close(&look->guard);
    }
    connection_leave(root->owner, r);
    return false;
}

/* Passes `result` on, or drops it and returns NULL if an exception is set. */
static PyObject *look_end(struct look *look, PyObject *result)
{
    hd_guard_close(&look->guard);
    if (!connection_leave(look->root->owner, 0))
        Py_CLEAR(result);
    return result;
}

static bool look_at(struct look *look, PyObject *self)
{
    const struct container *container = (struct container *)self;
    return look_begin(look, container->root, container->handle);
}

PyObject *raise_unfilled(void)
{
    return PyErr_Format(PyExc_ValueError, "the value is a placeholder that is not filled yet");
}

/* An integer beyond 64 bits has the type of a double, and its digits besides. */
static PyObject *double_to_python(const struct module_state *state, hd_view view)
{
    size_t length;
    const char *digits = hd_view_digits(view, &length);

    return digits ? PyObject_CallFunction(state->from_digits, "s#", digits, (Py_ssize_t)length)
                  : PyFloat_FromDouble(hd_view_double(view));
}

PyObject *leaf_to_python(const struct module_state *state, hd_view view)
{
    Py_ssize_t length = (Py_ssize_t)hd_view_length(view);

    switch (hd_view_type(view)) {
    case HD_TYPE_NULL:
        Py_RETURN_NONE;
    case HD_TYPE_BOOL:
        return PyBool_FromLong(hd_view_bool(view));
    case HD_TYPE_INT:
        return PyLong_FromLongLong(hd_view_int(view));
    case HD_TYPE_DOUBLE:
        return double_to_python(state, view);
    case HD_TYPE_HANDLE:
        return PyObject_CallFunction((PyObject *)state->handle, "K",
                                     (unsigned long long)hd_view_handle(view));
    case HD_TYPE_STRING:
        return PyUnicode_DecodeUTF8(hd_view_text(view), length, NULL);
    case HD_TYPE_BYTES:
        return PyBytes_FromStringAndSize(hd_view_text(view), length);
    default:
        return raise_unfilled();
    }
}

static PyObject *wrap(const struct look *look, hd_view view)
{
    const struct module_state *state = look->root->owner->state;
    enum hd_type kind = hd_view_type(view);

    if (kind != HD_TYPE_ARRAY && kind != HD_TYPE_OBJECT)
        return leaf_to_python(state, view);
    PyTypeObject *type = kind == HD_TYPE_ARRAY ? state->array_view : state->object_view;
    struct container *container = (struct container *)type->tp_alloc(type, 0);
    if (container) {
        container->root = (struct pin *)Py_NewRef(look->root);
        container->handle = hd_view_to_handle(&look->guard, view);
    }
    return (PyObject *)container;
}

/* ---- Arrays and objects alike ---- */

static void container_dealloc(PyObject *self)
{
    Py_DECREF(((struct container *)self)->root);
    free_instance(self);
}

static Py_ssize_t container_length(PyObject *self)
{
    struct look look;

    if (!look_at(&look, self))
        return -1;
    size_t length = hd_view_length(look.view);
    look_end(&look, NULL);
    return (Py_ssize_t)length;
}

static PyObject *get_handle(PyObject *self, void *Py_UNUSED(context))
{
    return PyLong_FromUnsignedLongLong(((struct container *)self)->handle);
}

static PyObject *get_connection(PyObject *self, void *Py_UNUSED(context))
{
    return Py_NewRef(((struct container *)self)->root->owner);
}

PyType_Spec container_spec = {
    TYPE("Container", struct container, Py_TPFLAGS_BASETYPE),
    SLOTS({Py_tp_dealloc, container_dealloc}, {Py_sq_length, container_length},
          {Py_tp_getset, (PyGetSetDef[]){{.name = "handle", .get = get_handle},
                                         {.name = "_connection", .get = get_connection},
                                         {0}}}),
};

/* ---- Objects ---- */

/* As in a dict, a key that no member could have is merely absent. */
static bool find_member(const struct look *look, PyObject *key, hd_view *member)
{
    Py_ssize_t length = 0;
    const char *text = PyUnicode_Check(key) ? PyUnicode_AsUTF8AndSize(key, &length) : NULL;

    if (!text) {
        if (PyErr_ExceptionMatches(PyExc_UnicodeEncodeError))
            PyErr_Clear();
        return false;
    }
    *member = hd_view_get(&look->guard, look->view, text, (size_t)length);
    return hd_view_type(*member) != HD_TYPE_INVALID ||
           hd_view_to_handle(&look->guard, *member) != HD_NULL;
}

static PyObject *member_or(PyObject *self, PyObject *key, PyObject *fallback)
{
    struct look look;
    hd_view member;

    if (!look_at(&look, self))
        return NULL;
    return look_end(&look,
                    find_member(&look, key, &member) ? wrap(&look, member) : Py_XNewRef(fallback));
}

static PyObject *object_subscript(PyObject *self, PyObject *key)
{
    PyObject *member = member_or(self, key, NULL);

    if (!member && !PyErr_Occurred()) {
        OWNED arguments = PyTuple_Pack(1, key);
        if (arguments)
            PyErr_SetObject(PyExc_KeyError, arguments);
    }
    return member;
}

static PyObject *object_get(PyObject *self, PyObject *arguments, PyObject *keywords)
{
    static char *names[] = {"key", "default", NULL};
    PyObject *key;
    PyObject *fallback = Py_None;

    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "O|O:get", names, &key, &fallback))
        return NULL;
    return member_or(self, key, fallback);
}

static int object_contains(PyObject *self, PyObject *key)
{
    struct look look;
    hd_view member;

    if (!look_at(&look, self))
        return -1;
    bool is_found = find_member(&look, key, &member);
    look_end(&look, NULL);
    return PyErr_Occurred() ? -1 : is_found;
}

/* The keys of one moment, so that a change cannot upset the loop. */
static PyObject *object_iterate(PyObject *self)
{
    struct look look;

    if (!look_at(&look, self))
        return NULL;
    size_t length = hd_view_length(look.view);
    OWNED keys = PyList_New(0);
    for (size_t i = 0; keys && i < length; i++) {
        OWNED key = leaf_to_python(look.root->owner->state, hd_view_key(&look.guard, look.view, i));
        if (!key || PyList_Append(keys, key) < 0)
            Py_CLEAR(keys);
    }
    return look_end(&look, keys ? PyObject_GetIter(keys) : NULL);
}

static PyMethodDef object_methods[] = {
    {"get", (PyCFunction)(void (*)(void))object_get, METH_VARARGS | METH_KEYWORDS, NULL},
    {0},
};

PyType_Spec object_spec = {
    TYPE("Object", struct container, Py_TPFLAGS_BASETYPE),
    SLOTS({Py_tp_dealloc, container_dealloc}, {Py_mp_subscript, object_subscript},
          {Py_sq_contains, object_contains}, {Py_tp_iter, object_iterate},
          {Py_tp_methods, object_methods}),
};

/* ---- Arrays ---- */

static PyObject *element(const struct look *look, Py_ssize_t index)
{
    Py_ssize_t length = (Py_ssize_t)hd_view_length(look->view);

    if (index < -length || index >= length)
        return PyErr_Format(PyExc_IndexError, "index %zd is out of range: the array has length %zd",
                            index, length);
    index += index < 0 ? length : 0;
    return wrap(look, hd_view_at(&look->guard, look->view, (size_t)index));
}

static PyObject *array_slice(PyObject *self, PyObject *slice)
{
    struct look look;
    Py_ssize_t start, stop, step;

    if (PySlice_Unpack(slice, &start, &stop, &step) < 0 || !look_at(&look, self))
        return NULL;
    Py_ssize_t count =
        PySlice_AdjustIndices((Py_ssize_t)hd_view_length(look.view), &start, &stop, step);
    PyObject *list = PyList_New(0);
    for (Py_ssize_t i = 0; list && i < count; i++) {
        OWNED item = element(&look, start + i * step);
        if (!item || PyList_Append(list, item) < 0)
            Py_CLEAR(list);
    }
    return look_end(&look, list);
}

static PyObject *array_subscript(PyObject *self, PyObject *key)
{
    struct look look;

    if (PySlice_Check(key))
        return array_slice(self, key);
    Py_ssize_t index = PyNumber_AsSsize_t(key, PyExc_IndexError);
    if ((index == -1 && PyErr_Occurred()) || !look_at(&look, self))
        return NULL;
    return look_end(&look, element(&look, index));
}

PyType_Spec array_spec = {
    TYPE("Array", struct container, Py_TPFLAGS_BASETYPE),
    SLOTS({Py_tp_dealloc, container_dealloc}, {Py_mp_subscript, array_subscript}),
};

/* ---- Roots ---- */

/* By the name, or if that is NULL, by the handle. */
static int retain_root(struct pin *root, const char *name, hd_handle value)
{
    hd_client *client = root->pins->client;
    enum hd_type type;

    int r = name ? hd_name_retain(client, name, &value) : hd_retain(client, value, NULL);
    if (r < 0)
        return r;
    root->handle = value;
    r = hd_value_type(client, value, &type);
    return r < 0 ? r : hd_arena_of(client, value, &root->arena);
}

static PyObject *open_root(struct connection *connection, const char *name, hd_handle value)
{
    OWNED pin = (PyObject *)pin_new(connection);
    struct pin *root = (struct pin *)pin;
    struct look look;

    if (!root || !CALL(connection, retain_root(root, name, value)))
        return NULL;
    pin_tie(root, connection);
    if (!look_begin(&look, root, root->handle))
        return NULL;
    return look_end(&look, wrap(&look, look.view));
}

WAITING_FUNCTION(value, REPEATABLE)
{
    struct connection *connection;
    hd_handle value;

    if (!PyArg_ParseTuple(arguments, "O&O&", CONNECTION(&connection), to_handle, &value))
        return NULL;
    return open_root(connection, NULL, value);
}

WAITING_FUNCTION(document, REPEATABLE)
{
    struct connection *connection;
    OWNED name = NULL;

    if (!PyArg_ParseTuple(arguments, "O&O&", CONNECTION(&connection), NAME(&name)))
        return NULL;
    return open_root(connection, text_or_null(name), HD_NULL);
}

PyMethodDef value_functions[] = {{ENTRY(value)}, {ENTRY(document)}, {0}};
