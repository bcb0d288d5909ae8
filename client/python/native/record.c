/* Turns a tree of Python objects into a builder's tree, without recursion. */
#include "native.h"

#define RECORDING "handled._native.recording"

/* A container that is not ended yet. */
struct level {
    PyObject *container; /* kept alive, so that its id cannot go to another */
    PyObject *id, *iterator;
    bool is_object;

    /* The entry that is being added, for the path in an error. */
    bool is_adding;
    PyObject *key;
    Py_ssize_t index;
};

struct walk {
    const struct module_state *state;
    hd_builder *builder;
    PyObject *open_ids; /* a set, of the levels' ids */
    struct level *levels;
    size_t depth, capacity;
};

static bool check(const struct walk *walk, int result)
{
    if (result < 0)
        raise_last_error(walk->state, NULL);
    return result >= 0;
}

static bool add_text(struct walk *walk, PyObject *string,
                     int (*add)(hd_builder *, const char *, size_t))
{
    Py_ssize_t length;
    const char *text = PyUnicode_AsUTF8AndSize(string, &length);

    return text && check(walk, add(walk->builder, text, (size_t)length));
}

static bool add_integer(struct walk *walk, PyObject *object)
{
    hd_handle handle;
    int overflow;

    if (PyObject_TypeCheck(object, walk->state->handle))
        return to_handle(object, &handle) && check(walk, hd_builder_handle(walk->builder, handle));
    long long value = PyLong_AsLongLongAndOverflow(object, &overflow);
    if (!overflow)
        return !PyErr_Occurred() && check(walk, hd_builder_int(walk->builder, value));
    OWNED digits = PyObject_CallOneArg(walk->state->to_digits, object);
    return digits && add_text(walk, digits, hd_builder_digits);
}

/* Takes a bool, an int or a float. */
static bool add_number(struct walk *walk, PyObject *number)
{
    if (PyBool_Check(number))
        return check(walk, hd_builder_bool(walk->builder, number == Py_True));
    if (PyLong_Check(number))
        return add_integer(walk, number);
    return check(walk, hd_builder_double(walk->builder, PyFloat_AS_DOUBLE(number)));
}

static bool add_bytes(struct walk *walk, PyObject *object)
{
    OWNED bytes = check_storable(walk->state, object) ? PyBytes_FromObject(object) : NULL;

    return bytes && check(walk, hd_builder_bytes(walk->builder, PyBytes_AS_STRING(bytes),
                                                 (size_t)PyBytes_GET_SIZE(bytes)));
}

static bool begin(struct walk *walk, PyObject *container, bool is_object)
{
    OWNED id = PyLong_FromVoidPtr(container);
    int is_open = id ? PySet_Contains(walk->open_ids, id) : -1;

    if (is_open > 0)
        PyErr_Format(PyExc_ValueError, "cannot publish a cycle: a %s contains itself",
                     Py_TYPE(container)->tp_name);
    if (is_open != 0)
        return false;
    OWNED entries = is_object ? PyMapping_Items(container) : Py_NewRef(container);
    OWNED iterator = entries ? PyObject_GetIter(entries) : NULL;
    if (!iterator ||
        !make_room(&walk->levels, walk->depth, &walk->capacity, sizeof(struct level)) ||
        PySet_Add(walk->open_ids, id) < 0)
        return false;
    walk->levels[walk->depth++] = (struct level){.container = Py_NewRef(container),
                                                 .id = Py_NewRef(id),
                                                 .iterator = Py_NewRef(iterator),
                                                 .is_object = is_object,
                                                 .index = -1};
    return check(walk,
                 (is_object ? hd_builder_begin_object : hd_builder_begin_array)(walk->builder));
}

static void drop_level(struct walk *walk)
{
    struct level *level = &walk->levels[--walk->depth];

    Py_DECREF(level->container);
    Py_DECREF(level->id);
    Py_DECREF(level->iterator);
    Py_XDECREF(level->key);
}

/* What is of no built-in type. */
static bool add_other(struct walk *walk, PyObject *object)
{
    /* Every look-up makes a new view, so a cycle among views shows only in their copy. */
    if (PyObject_TypeCheck(object, walk->state->container_type)) {
        OWNED copy = container_to_python((struct container *)object);
        return copy && begin(walk, copy, PyDict_Check(copy));
    }
    int is_mapping = PyObject_IsInstance(object, walk->state->mapping);
    if (is_mapping != 0)
        return is_mapping > 0 && begin(walk, object, true);

    OWNED number = PyObject_CallOneArg(walk->state->number_from_numpy, object);
    if (number && (PyLong_Check(number) || PyFloat_Check(number)))
        return add_number(walk, number);
    if (number)
        PyErr_Format(PyExc_TypeError, "cannot publish an object of type %s",
                     Py_TYPE(object)->tp_name);
    return false;
}

static bool add(struct walk *walk, PyObject *object)
{
    if (object == Py_None)
        return check(walk, hd_builder_null(walk->builder));
    if (PyUnicode_Check(object))
        return add_text(walk, object, hd_builder_string);
    if (PyDict_Check(object) || PyList_Check(object) || PyTuple_Check(object))
        return begin(walk, object, PyDict_Check(object));
    if (PyLong_Check(object) || PyFloat_Check(object))
        return add_number(walk, object);
    if (PyBytes_Check(object) || PyByteArray_Check(object) || PyMemoryView_Check(object))
        return add_bytes(walk, object);
    return add_other(walk, object);
}

static bool add_member(struct walk *walk, struct level *level, PyObject *item)
{
    if (!PyTuple_Check(item) || PyTuple_GET_SIZE(item) != 2) {
        PyErr_SetString(PyExc_TypeError, "a mapping's items must be pairs");
        return false;
    }
    PyObject *key = PyTuple_GET_ITEM(item, 0);
    if (!PyUnicode_Check(key)) {
        PyErr_Format(PyExc_TypeError, "a document's keys are strings, not %s",
                     Py_TYPE(key)->tp_name);
        return false;
    }
    Py_XSETREF(level->key, Py_NewRef(key));
    level->is_adding = true;
    return add_text(walk, key, hd_builder_key) && add(walk, PyTuple_GET_ITEM(item, 1));
}

/* Adds the next entry of the innermost container, or ends it. */
static bool step(struct walk *walk)
{
    struct level *level = &walk->levels[walk->depth - 1];

    level->is_adding = false;
    OWNED entry = PyIter_Next(level->iterator);
    if (entry && level->is_object)
        return add_member(walk, level, entry);
    if (entry) {
        level->index++;
        level->is_adding = true;
        return add(walk, entry);
    }
    if (PyErr_Occurred() || PySet_Discard(walk->open_ids, level->id) < 0)
        return false;
    drop_level(walk);
    return check(walk, hd_builder_end(walk->builder));
}

/* The keys and indexes that lead to where the walk is. */
static PyObject *path_of(const struct walk *walk)
{
    OWNED path = PyList_New(0);

    for (size_t i = 0; path && i < walk->depth && walk->levels[i].is_adding; i++) {
        const struct level *level = &walk->levels[i];
        OWNED part = level->is_object ? Py_NewRef(level->key) : PyLong_FromSsize_t(level->index);
        if (!part || PyList_Append(path, part) < 0)
            return NULL;
    }
    return Py_XNewRef(path);
}

/* If this fails, the error goes on as it was. */
static void add_path_to_error(const struct walk *walk)
{
    PyObject *type, *error, *traceback;

    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    Py_XDECREF(PyObject_CallFunction(walk->state->add_path, "ON", error, path_of(walk)));
    PyErr_Restore(type, error, traceback);
}

static bool walk_all(struct walk *walk, PyObject *root)
{
    bool is_added = add(walk, root);

    while (is_added && walk->depth > 0) {
        if (PyErr_CheckSignals() < 0)
            return false;
        is_added = step(walk);
    }
    if (!is_added)
        add_path_to_error(walk);
    return is_added;
}

static void destroy_recording(PyObject *recording)
{
    hd_builder_destroy(PyCapsule_GetPointer(recording, RECORDING));
}

/* A builder that has the whole tree, in a capsule. This is apart from publish() because it runs the
 * program's own code, which belongs on the caller's thread, and publish() may run on another. */
FUNCTION(record)
{
    OWNED open_ids = PySet_New(NULL);
    struct walk walk = {.state = PyModule_GetState(module), .open_ids = open_ids};
    PyObject *root;

    if (!open_ids || !PyArg_ParseTuple(arguments, "O", &root) ||
        !check(&walk, hd_builder_create(&walk.builder)))
        return NULL;
    PyObject *recording =
        walk_all(&walk, root) ? PyCapsule_New(walk.builder, RECORDING, destroy_recording) : NULL;
    if (!recording)
        hd_builder_destroy(walk.builder);
    while (walk.depth > 0)
        drop_level(&walk);
    PyMem_Free(walk.levels);
    return recording;
}

int to_builder(PyObject *recording, void *builder)
{
    *(hd_builder **)builder = PyCapsule_GetPointer(recording, RECORDING);
    return *(hd_builder **)builder != NULL;
}

PyMethodDef record_functions[] = {{ENTRY(record)}, {0}};
