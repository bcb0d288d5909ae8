/* How a call waits: without the GIL, and until a signal handler, close() or a greenlet ends it. */
#include "native.h"

/* The wait for which this thread has given up the GIL. NULL: the thread has the GIL. */
static __thread struct wait *current_wait;

/* Inside call_unless(): the byte that is set to end the call. */
static __thread const char *stop_flag;

void wait_begin(struct wait *wait, const struct connection *connection)
{
    wait->connection = connection;
    wait->thread = PyEval_SaveThread();
    current_wait = wait;
}

void wait_end(struct wait *wait)
{
    current_wait = NULL;
    PyEval_RestoreThread(wait->thread);
}

bool is_told_to_stop(void)
{
    return stop_flag && __atomic_load_n(stop_flag, __ATOMIC_RELAXED) != 0;
}

/* What a handler raises stays set until the call leaves. */
static bool has_handler_raised(void)
{
    return PyErr_Occurred() || PyErr_CheckSignals() < 0;
}

bool should_stop_waiting(void *Py_UNUSED(context))
{
    struct wait *wait = current_wait;

    if (wait && !wait->connection)
        return false;
    if (is_told_to_stop() || (wait && wait->connection->is_closed))
        return true;

    /* Only the main thread runs signal handlers, and no other may ask for the GIL here. While
     * Python exits, it ends each thread that does, which would leave the library in mid-call. */
    if (gettid() != getpid())
        return false;
    if (!wait)
        return has_handler_raised();
    wait_end(wait);
    bool should_stop = has_handler_raised();
    wait_begin(wait, wait->connection);
    return should_stop;
}

PyObject *call_waiting(PyObject *module, PyObject *arguments, const char *name, PyCFunction body,
                       enum wait_kind kind)
{
    const struct module_state *state = PyModule_GetState(module);

    if (!PyDict_GetItemWithError(state->modules, state->greenlet_name) || stop_flag)
        return body(module, arguments);
    OWNED result = PyObject_CallFunction(state->call_cooperatively, "NOi",
                                         PyObject_GetAttrString(module, name), arguments, kind);
    return result == Py_NotImplemented ? body(module, arguments) : Py_XNewRef(result);
}

/* Calls a waiting function on this thread. It fails with EINTR if it is still waiting when the
 * first byte of `stop` is set. */
FUNCTION(call_unless)
{
    PyObject *function, *its_arguments;
    Py_buffer stop;

    if (!PyArg_ParseTuple(arguments, "y*OO!", &stop, &function, &PyTuple_Type, &its_arguments))
        return NULL;
    stop_flag = stop.len > 0 ? stop.buf : "";
    PyObject *result = PyObject_Call(function, its_arguments, NULL);
    stop_flag = NULL;
    PyBuffer_Release(&stop);
    return result;
}

PyMethodDef waiting_functions[] = {{ENTRY(call_unless)}, {0}};
