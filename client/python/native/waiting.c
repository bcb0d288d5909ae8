/* How a call waits: without the GIL, and until a signal handler, close() or a greenlet ends it. */
#include "native.h"

/* The wait for which this thread has given up the GIL. NULL: the thread has the GIL. */
static __thread struct wait *current_wait;

/* Inside call_unless(): the byte that is set to end the call. */
static __thread const char *stop_flag;

/* Inside call_within(): when the call is to end, on the monotonic clock. 0: never. */
static __thread double stop_seconds;

double now_seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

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
    return (stop_flag && __atomic_load_n(stop_flag, __ATOMIC_RELAXED) != 0) ||
           (stop_seconds > 0 && now_seconds() >= stop_seconds);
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

    if (!PyDict_GetItemWithError(state->modules, state->greenlet_name) || stop_flag ||
        stop_seconds > 0)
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

/* Calls a function whose waits fail with EINTR once the seconds are up, and let no other greenlet
 * run. That is for destructors and fork hooks, which must neither last nor yield. */
FUNCTION(call_within)
{
    double outer = stop_seconds;
    double seconds;
    PyObject *function;

    if (!PyArg_ParseTuple(arguments, "dO", &seconds, &function))
        return NULL;
    stop_seconds = now_seconds() + seconds;
    PyObject *result = PyObject_CallNoArgs(function);
    stop_seconds = outer;
    return result;
}

PyMethodDef waiting_functions[] = {{ENTRY(call_unless)}, {ENTRY(call_within)}, {0}};
