/* The module itself, and how arguments and errors cross into it. */
#include "native.h"

#include <handled/json.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define FIRST_CAPACITY 16U

/* Why the handle that the last failure calls stale is so, or NULL. The library leaves that open,
 * to keep a failed deref cheap. Only its message tells which of a call's handles it was. */
static const char *explain_stale(const struct connection *connection)
{
    static const char before[] = "handle ", after[] = " is stale";
    const char *text = hd_last_error();
    enum hd_state state = HD_STATE_LIVE;
    struct wait wait;
    char *end;

    if (hd_last_code() != -ESTALE || strncmp(text, before, strlen(before)) != 0)
        return NULL;
    hd_handle handle = strtoull(text + strlen(before), &end, 0);
    if (strncmp(end, after, strlen(after)) != 0)
        return NULL;
    wait_begin(&wait, connection);
    int r = hd_explain(connection->client, handle, &state);
    wait_end(&wait);
    return r == 0 ? hd_state_name(state) : NULL;
}

void raise_last_error(const struct module_state *state, const struct connection *connection)
{
    const char *text = hd_last_error();
    int code = -hd_last_code();
    OWNED message = PyUnicode_DecodeUTF8(text, (Py_ssize_t)strlen(text), "backslashreplace");
    const char *why =
        message && connection && connection->client ? explain_stale(connection) : NULL;

    if (PyErr_Occurred())
        return;
    OWNED error = PyObject_CallFunction(state->make_error, "iOz", code, message, why);
    if (error)
        PyErr_SetObject((PyObject *)Py_TYPE(error), error);
}

void free_instance(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);

    type->tp_free(self);
    Py_DECREF(type);
}

bool make_room(void *address_of_items, size_t count, size_t *capacity, size_t item_bytes)
{
    if (count < *capacity)
        return true;
    size_t larger = *capacity * 2 + FIRST_CAPACITY;
    void *grown = PyMem_Realloc(*(void **)address_of_items, larger * item_bytes);
    if (!grown) {
        PyErr_NoMemory();
        return false;
    }
    *(void **)address_of_items = grown;
    *capacity = larger;
    return true;
}

int to_handle(PyObject *object, void *handle)
{
    OWNED number = PyNumber_Index(object);
    int overflow = 0;

    if (!number)
        return false;
    long long value = PyLong_AsLongLongAndOverflow(number, &overflow);
    *(hd_handle *)handle = overflow ? PyLong_AsUnsignedLongLong(number) : (hd_handle)value;
    if (!PyErr_Occurred())
        return true;
    PyErr_SetString(PyExc_OverflowError, "a handle has 64 bits, and this number has more");
    return false;
}

static bool to_at_most(PyObject *object, size_t limit, size_t *out)
{
    Py_ssize_t value = PyNumber_AsSsize_t(object, PyExc_OverflowError);

    *out = (size_t)value;
    if (value >= 0 && *out <= limit)
        return true;
    if (!PyErr_Occurred())
        PyErr_Format(PyExc_ValueError, "expected a number from 0 to %zu, not %zd", limit, value);
    return false;
}

int to_size(PyObject *object, void *size)
{
    return to_at_most(object, PY_SSIZE_T_MAX, size);
}

int to_u32(PyObject *object, void *number)
{
    size_t value;
    bool fits = to_at_most(object, UINT32_MAX, &value);

    *(uint32_t *)number = (uint32_t)value;
    return fits;
}

int to_optional_name(PyObject *object, void *name)
{
    return object == Py_None || PyUnicode_FSConverter(object, name) != 0;
}

static PyObject **field_at(PyObject *module, size_t offset)
{
    return (PyObject **)((char *)PyModule_GetState(module) + offset);
}

#define FIELD(name) #name, offsetof(struct module_state, name)

/* Takes a dict with an entry for each of these fields. */
FUNCTION(register)
{
    static const struct {
        const char *name;
        size_t offset;
    } fields[] = {
        {FIELD(handle)},
        {FIELD(object_view)},
        {FIELD(array_view)},
        {FIELD(closed_error)},
        {FIELD(mapping)},
        {FIELD(make_error)},
        {FIELD(call_cooperatively)},
        {FIELD(holds_objects)},
        {FIELD(number_from_numpy)},
        {FIELD(add_path)},
        {FIELD(from_digits)},
        {FIELD(to_digits)},
    };
    PyObject *definitions;

    if (!PyArg_ParseTuple(arguments, "O", &definitions))
        return NULL;
    for (size_t i = 0; i < COUNT_OF(fields); i++) {
        PyObject *definition = PyMapping_GetItemString(definitions, fields[i].name);
        if (!definition)
            return NULL;
        Py_XSETREF(*field_at(module, fields[i].offset), definition);
    }
    Py_RETURN_NONE;
}

static PyMethodDef module_functions[] = {{ENTRY(register)}, {0}};

static bool add_type(PyObject *module, PyType_Spec *spec, PyTypeObject *base, PyTypeObject **out)
{
    *out = (PyTypeObject *)PyType_FromModuleAndSpec(module, spec, (PyObject *)base);
    return *out && PyModule_AddType(module, *out) == 0;
}

static bool add_types(PyObject *module, struct module_state *state)
{
    return add_type(module, &connection_spec, NULL, &state->connection_type) &&
           add_type(module, &pin_spec, NULL, &state->pin_type) &&
           add_type(module, &bell_spec, NULL, &state->bell_type) &&
           add_type(module, &end_spec, NULL, &state->end_type) &&
           add_type(module, &container_spec, NULL, &state->container_type) &&
           add_type(module, &object_spec, state->container_type, &state->object_type) &&
           add_type(module, &array_spec, state->container_type, &state->array_type);
}

static bool add_constants(PyObject *module)
{
    return PyModule_AddStringConstant(module, "version", hd_version()) == 0 &&
           add_end_constants(module) && PyModule_AddIntMacro(module, PART_ALIGNMENT_BYTES) == 0 &&
           PyModule_AddIntMacro(module, HD_JSON_PRETTY) == 0 &&
           PyModule_AddIntMacro(module, HD_JSON_LINES) == 0 &&
           PyModule_AddIntMacro(module, HD_JSON_RELAXED) == 0 &&
           PyModule_AddIntMacro(module, REPEATABLE) == 0 &&
           PyModule_AddIntMacro(module, ONCE) == 0 && PyModule_AddIntMacro(module, LASTING) == 0;
}

static int fill(PyObject *module)
{
    struct module_state *state = PyModule_GetState(module);
    PyMethodDef *tables[] = {
        connection_functions, arena_functions, object_functions, name_functions,
        event_functions,      pin_functions,   value_functions,  record_functions,
        waiting_functions,    bell_functions,  part_functions,   instance_functions,
        end_functions,        queue_functions, copy_functions,   document_functions};

    for (size_t i = 0; i < COUNT_OF(tables); i++)
        if (PyModule_AddFunctions(module, tables[i]) < 0)
            return -1;
    state->modules = Py_NewRef(PyImport_GetModuleDict());
    state->greenlet_name = PyUnicode_InternFromString("greenlet");
    return state->greenlet_name && add_types(module, state) && add_constants(module) ? 0 : -1;
}

static int traverse(PyObject *module, visitproc visit, void *arg)
{
    for (size_t offset = 0; offset < sizeof(struct module_state); offset += sizeof(PyObject *))
        Py_VISIT(*field_at(module, offset));
    return 0;
}

static int clear(PyObject *module)
{
    for (size_t offset = 0; offset < sizeof(struct module_state); offset += sizeof(PyObject *))
        Py_CLEAR(*field_at(module, offset));
    return 0;
}

static void free_state(void *module)
{
    clear(module);
}

static PyModuleDef_Slot slots[] = {
    {Py_mod_exec, fill},
#ifdef Py_mod_multiple_interpreters
    {Py_mod_multiple_interpreters, Py_MOD_PER_INTERPRETER_GIL_SUPPORTED},
#endif
    {0},
};

PyMODINIT_FUNC PyInit__native(void);

PyMODINIT_FUNC PyInit__native(void)
{
    static PyModuleDef definition = {
        PyModuleDef_HEAD_INIT,
        .m_name = "handled._native",
        .m_size = sizeof(struct module_state),
        .m_methods = module_functions,
        .m_slots = slots,
        .m_traverse = traverse,
        .m_clear = clear,
        .m_free = free_state,
    };

    return PyModuleDef_Init(&definition);
}
