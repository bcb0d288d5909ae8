/* What the files of the extension module handled._native share. All state here is under the GIL,
 * and every Python object belongs to one interpreter: none is in a static variable. */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <handled/admin.h>
#include <handled/value.h>

struct connection;

/* ---- module.c ---- */

/* One interpreter's objects. Every field is a reference, so that module.c can treat them alike. */
struct module_state {
    PyTypeObject *connection_type, *pin_type, *bell_type, *end_type;
    PyTypeObject *container_type, *object_type, *array_type;
    PyObject *modules, *greenlet_name; /* sys.modules, and a key to look for in it */

    /* What is defined in Python, and the package registers when it is imported. */
    PyTypeObject *handle, *object_view, *array_view;
    PyObject *closed_error, *mapping;
    PyObject *make_error, *call_cooperatively, *holds_objects, *number_from_numpy, *add_path;
    PyObject *from_digits, *to_digits;
};

static inline void drop_reference(PyObject **object)
{
    Py_XDECREF(*object);
}

/* A reference that goes at the end of its block. */
#define OWNED __attribute__((cleanup(drop_reference))) PyObject *

/* Raises this thread's last failure in the library. `connection` is that of the call, or NULL. */
void raise_last_error(const struct module_state *state, const struct connection *connection);

/* The end of every destructor. */
void free_instance(PyObject *self);

/* Makes room for one more item in an array from PyMem_Realloc(). False: an exception is set. */
bool make_room(void *address_of_items, size_t count, size_t *capacity, size_t item_bytes);

/* Converters for "O&". A handle may be signed. A name is an OWNED bytes object, or NULL for None.
 */
int to_handle(PyObject *object, void *handle);
int to_size(PyObject *object, void *size);
int to_u32(PyObject *object, void *number);
int to_optional_name(PyObject *object, void *name);
#define NAME(pointer) PyUnicode_FSConverter, (pointer)

static inline const char *text_or_null(PyObject *bytes)
{
    return bytes ? PyBytes_AS_STRING(bytes) : NULL;
}

/* ---- process.c ---- */

/* As getpid(), but as cheap as a load. */
pid_t this_process(void);

/* Whether this is a child made by _Fork() or clone(), of which the library knows nothing. */
bool has_skipped_fork_handlers(void);

/* Whether the process is allowed to take another user or group. */
bool can_change_identity(void);

/* ---- waiting.c ---- */

/* A time for which this thread has given up the GIL. No Python code may run in it. */
struct wait {
    PyThreadState *thread;
    const struct connection *connection; /* its close() ends the wait. NULL: nothing does */
};

void wait_begin(struct wait *wait, const struct connection *connection);
void wait_end(struct wait *wait);

/* On the monotonic clock. */
double now_seconds(void);

/* The library's interrupt check. */
bool should_stop_waiting(void *context);

/* Whether the caller of call_unless() or call_within() wants this call to end. */
bool is_told_to_stop(void);

/* What a function that may wait for the daemon needs under gevent and eventlet; see _green.py. */
enum wait_kind {
    REPEATABLE, /* it is quick as a rule, and can be interrupted and made again without harm */
    ONCE,       /* an interrupted call may have taken effect, so it is not made again */
    LASTING,    /* it can be made again, but waits for long by design */
};

PyObject *call_waiting(PyObject *module, PyObject *arguments, const char *name, PyCFunction body,
                       enum wait_kind kind);

/* ---- connection.c ---- */

struct connection {
    PyObject base;
    struct module_state *state; /* kept alive by this object's type */
    hd_client *client;          /* NULL once it is closed and no call is under way */
    size_t calls;               /* under way, on any thread */
    pid_t caller;               /* the process whose threads `calls` counts */
    _Atomic bool is_closed;     /* waiting threads read it without the GIL */

    pid_t opener;
    struct hd_connect_options options;
    PyObject *path; /* what options.socket_path points into */

    /* pin.c */
    struct connection *pins; /* where new pins go; may be NULL */
    struct pin *documents;   /* a list of the pins that end when this connection is closed */

    struct connection *next_watched; /* ended.c */
};
extern PyType_Spec connection_spec;

/* In a child that skipped the fork handlers, an inherited connection is still the parent's session.
 * A release or a disconnect there would take the parent's pins away. */
static inline bool is_the_parents(const struct connection *connection)
{
    return connection->opener != this_process() && has_skipped_fork_handlers();
}

/* Not connected yet. */
struct connection *connection_new(struct module_state *state, PyObject *path, uint32_t timeout_ms,
                                  uint32_t flags);

/* Fails as the library does. */
int check_same_instance(const hd_client *first, const hd_client *later);

/* For "O&", with a struct connection pointer. */
int to_connection(PyObject *object, void *connection);
#define CONNECTION(pointer) to_connection, (pointer)

/* The client may be used between these two, whoever closes it meanwhile. Both return false with an
 * exception set: leaving raises the library's failure if `result` is negative. */
bool connection_enter(struct connection *connection);
bool connection_leave(struct connection *connection, int result);

/* Enters. In a forked child, it also sees to it that the connection is the child's own, with the
 * user and groups that the child has now. */
bool connection_enter_as_caller(struct connection *connection);

/* Evaluates a call of the library without the GIL, and then leaves. False: an exception is set. */
#define CALL_AND_LEAVE(connection, call)         \
    ({                                           \
        struct wait wait_;                       \
        wait_begin(&wait_, (connection));        \
        int result_ = (call);                    \
        wait_end(&wait_);                        \
        connection_leave((connection), result_); \
    })
#define CALL(connection, call) \
    (connection_enter_as_caller(connection) && CALL_AND_LEAVE(connection, call))

static inline PyObject *none_if(bool has_succeeded)
{
    return has_succeeded ? Py_NewRef(Py_None) : NULL;
}

static inline PyObject *number_if(bool has_succeeded, const uint64_t *number)
{
    return has_succeeded ? PyLong_FromUnsignedLongLong(*number) : NULL;
}

/* The bodies of the functions that take (connection, handle), and return None or a number. */
PyObject *call_on_handle(PyObject *arguments, int (*function)(hd_client *, uint64_t));
PyObject *call_for_number(PyObject *arguments, int (*function)(hd_client *, uint64_t, uint64_t *));

/* ---- ended.c ---- */

bool has_daemon_ended(const struct connection *connection);

/* From the connecting of a connection for pins until its disconnecting. Others may be unwatched. */
void ended_watch(struct connection *pins);
void ended_unwatch(const struct connection *connection);

/* ---- objects.c ---- */

/* Refuses a buffer that holds pointers to Python objects. Whatever stores bytes must ask. */
bool check_storable(const struct module_state *state, PyObject *buffer);

/* ---- parts.c ---- */

#define FEW_PARTS 8U
#define PART_ALIGNMENT_BYTES 64U /* of what store() makes: a cache line, and the widest vector */

/* The buffers of a list's items. */
struct parts {
    Py_buffer *buffers;
    size_t count;
    size_t size; /* of all together */
    Py_buffer few[FEW_PARTS];
};

/* False: an exception is set, and there is nothing to close. */
bool parts_open(struct parts *parts, PyObject *list);
void parts_close(struct parts *parts);

/* Needs no GIL. */
void parts_write(const struct parts *parts, void *destination);

/* ---- pin.c ---- */

/* One retain, for as long as this object lives. */
struct pin {
    PyObject base;
    struct connection *pins; /* has the retain. NULL: it is released */
    hd_handle handle;

    /* Of a view's bytes. */
    void *bytes;
    size_t size;
    bool is_writable;
    PyObject *companion; /* an object that lives as long as the pin; may be NULL */

    /* Of a document. */
    hd_arena arena;
    struct connection *owner; /* the client's own connection */
    struct pin *next, **link; /* in owner->documents */
};
extern PyType_Spec pin_spec;

/* Opens a new connection for the client's pins, and returns a reference to it. NULL: an exception
 * is set. */
struct connection *pins_open(struct connection *owner);

/* Releases the client's documents. Its views stay. */
void pins_close(struct connection *owner);

/* A pin with a null handle. The caller retains something on pin->pins, and then sets the handle. */
struct pin *pin_new(struct connection *owner);

/* Makes the pin end with the client at the latest. */
void pin_tie(struct pin *pin, struct connection *owner);

/* A memoryview of the object's first bytes. If the handle is stale: NULL, with no exception. */
PyObject *view_unless_stale(struct connection *owner, hd_handle handle, size_t size,
                            bool is_writable, bool *is_stale);

/* ---- end.c ---- */

extern PyType_Spec end_spec;
bool add_end_constants(PyObject *module);

/* ---- bell.c ---- */

extern PyType_Spec bell_spec;

/* ---- value.c ---- */

/* An array or an object. It shares the pin of the root that it was reached from. */
struct container {
    PyObject base;
    struct pin *root;
    hd_handle handle;
};
extern PyType_Spec container_spec, object_spec, array_spec;

/* A copy of anything but a container. */
PyObject *leaf_to_python(const struct module_state *state, hd_view view);

/* Raises the error for an unfilled placeholder, and returns NULL. */
PyObject *raise_unfilled(void);

/* ---- copy.c ---- */

PyObject *container_to_python(const struct container *container);

/* ---- record.c ---- */

/* For "O&": the hd_builder in what record() returned. */
int to_builder(PyObject *recording, void *builder);

/* ---- The module's functions, by file ---- */

extern PyMethodDef connection_functions[], arena_functions[], object_functions[], name_functions[],
    event_functions[], pin_functions[], value_functions[], record_functions[], waiting_functions[],
    bell_functions[], part_functions[], instance_functions[], end_functions[], queue_functions[],
    copy_functions[], document_functions[];

/* Defines the function py_NAME(arguments), and makes its entry in a table. */
#define FUNCTION(name) \
    static PyObject *py_##name(PyObject *module __attribute__((unused)), PyObject *arguments)
#define ENTRY(name) .ml_name = #name, .ml_meth = py_##name, .ml_flags = METH_VARARGS

/* As FUNCTION, for one that may wait for the daemon. It may be run on another thread than its
 * caller's, so it must not call the program's own code. */
#define WAITING_FUNCTION(name, kind)                                           \
    static PyObject *py_##name##_body(PyObject *module, PyObject *arguments);  \
    FUNCTION(name)                                                             \
    {                                                                          \
        return call_waiting(module, arguments, #name, py_##name##_body, kind); \
    }                                                                          \
    FUNCTION(name##_body)

/* The initializers of a PyType_Spec. Only the extension makes instances. */
#define TYPE(type_name, instance, more_flags)                                                    \
    .name = "handled._native." type_name, .basicsize = sizeof(instance),                         \
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE | Py_TPFLAGS_DISALLOW_INSTANTIATION | \
             (more_flags)
#define SLOTS(...) .slots = ((PyType_Slot[]){__VA_ARGS__, {0}})
