/* An end of a queue, with at most one message in its hands. One thread uses it at a time.
 *
 * An end also reaches the queue's tally: a few counters in shared memory, from which the package
 * works out what join() needs. _tally.py says what they mean. */
#include "native.h"

#include <handled/queue.h>

/* Up to this size, copying a message out costs less than retaining it. */
#define COPIED_MAX_BYTES 4096U

#define TALLY_COUNTERS 8U
#define NO_COUNTER (-1)

enum outcome {
    SENT,
    QUEUE_FULL,
    ARENA_FULL
};

struct end {
    PyObject base;
    struct connection *connection;
    hd_handle queue_handle, tally_handle;
    pid_t opener; /* 0: it is not open, and what follows is empty */
    hd_queue *queue;
    int64_t *tally; /* NULL if there is none */
    struct hd_message message;
    unsigned long long missed; /* in a broadcast, in all */
};

/* A forked child has none of its parent's messages and retains. If it skipped the fork handlers,
 * the end is still the parent's, and is left alone. */
static void end_close(struct end *end)
{
    hd_client *client = end->connection->client;
    bool is_own = end->opener == this_process();

    if (client && end->opener != 0 && (is_own || !has_skipped_fork_handlers())) {
        hd_queue_close(end->queue);
        if (end->tally && is_own)
            hd_release(client, end->tally_handle);
    }
    end->opener = 0;
    end->queue = NULL;
    end->tally = NULL;
    end->message = (struct hd_message){0};
}

static int open_queue_and_tally(struct end *end)
{
    hd_client *client = end->connection->client;
    size_t size = 0;

    int r = hd_queue_open(client, end->queue_handle, &end->queue);
    if (r < 0)
        return r;
    end->opener = this_process();
    if (end->tally_handle == HD_NULL)
        return 0;
    if ((r = hd_size(client, end->tally_handle, &size)) < 0 ||
        (r = hd_writable(client, end->tally_handle)) < 0)
        return r;
    if (size < TALLY_COUNTERS * sizeof(*end->tally))
        return hd_fail(-EINVAL, "the queue's tally is too small");
    return hd_retain(client, end->tally_handle, (void **)&end->tally);
}

static bool end_open(struct end *end)
{
    end_close(end);
    if (CALL(end->connection, open_queue_and_tally(end)))
        return true;
    end_close(end);
    return false;
}

/* As connection_enter(). The identity is not looked at again: that would cost more than a message.
 */
static bool end_enter(struct end *end)
{
    return (end->opener == this_process() || end_open(end)) && connection_enter(end->connection);
}

/* As CALL. */
#define END_CALL(end, call) (end_enter(end) && CALL_AND_LEAVE((end)->connection, call))

/* A wait that has merely run out or been interrupted. The caller deals with signals and deadlines.
 */
static int unless_unfinished(int r, int timeout_ms)
{
    return r == -EAGAIN || (timeout_ms != 0 && (r == -ETIMEDOUT || r == -EINTR)) ? 0 : r;
}

static int64_t count(const struct end *end, int counter, int64_t change)
{
    if (!end->tally || counter < 0 || counter >= (int)TALLY_COUNTERS)
        return 0;
    return change == 0 ? __atomic_load_n(&end->tally[counter], __ATOMIC_SEQ_CST)
                       : __atomic_add_fetch(&end->tally[counter], change, __ATOMIC_SEQ_CST);
}

/* ---- Sending ---- */

static int try_put(struct end *end, const struct parts *parts, enum outcome *outcome)
{
    *outcome = ARENA_FULL;
    int r = hd_queue_loan_within(end->queue, parts->size, 0, &end->message);
    if (r < 0)
        return unless_unfinished(r, 0);
    parts_write(parts, end->message.data);
    r = hd_queue_send(end->queue, &end->message, 0);
    *outcome = r == 0 ? SENT : QUEUE_FULL;
    return unless_unfinished(r, 0);
}

/* Writes a list of parts into a loan, and sends that if it can at once. After QUEUE_FULL the loan
 * is in the end's hands. */
static PyObject *end_put(PyObject *self, PyObject *list)
{
    struct end *end = (struct end *)self;
    enum outcome outcome = SENT;
    struct parts parts;

    if (!PyList_Check(list))
        return PyErr_Format(PyExc_TypeError, "expected a list, not %s", Py_TYPE(list)->tp_name);
    if (!parts_open(&parts, list))
        return NULL;
    bool is_done = END_CALL(end, try_put(end, &parts, &outcome));
    parts_close(&parts);
    return is_done ? PyLong_FromLong(outcome) : NULL;
}

/* Whether the loan was sent within the time-out. */
static PyObject *end_send(PyObject *self, PyObject *timeout)
{
    struct end *end = (struct end *)self;
    int timeout_ms;

    if (!PyArg_Parse(timeout, "i", &timeout_ms) ||
        !END_CALL(end, unless_unfinished(hd_queue_send(end->queue, &end->message, timeout_ms),
                                         timeout_ms)))
        return NULL;
    return PyBool_FromLong(end->message.handle == HD_NULL);
}

/* ---- Receiving ---- */

/* The count comes first, so that the task is at every moment in the queue, in the tally or both. */
static int finish(struct end *end, int counter)
{
    count(end, counter, 1);
    int r = hd_queue_done(end->queue, &end->message);
    if (r < 0)
        count(end, counter, -1);
    return r;
}

struct arrival {
    bool has_come;
    size_t size;
    char bytes[COPIED_MAX_BYTES]; /* if it fits */
};

/* A small message is dealt with here altogether, which saves giving up the GIL a second time. */
static int receive(struct end *end, int timeout_ms, int counter, struct arrival *arrival)
{
    int r = hd_queue_receive(end->queue, timeout_ms, &end->message);

    arrival->has_come = r == 0;
    if (r < 0)
        return unless_unfinished(r, timeout_ms);
    arrival->size = end->message.size;
    end->missed += end->message.missed;
    if (arrival->size > COPIED_MAX_BYTES)
        return 0;
    memcpy(arrival->bytes, end->message.data, arrival->size);
    return counter == NO_COUNTER ? 0 : finish(end, counter);
}

/* A message that is stale by now, as an overwritten one of a broadcast, cannot be retained. Its
 * bytes last while it is in the end's hands, so it is copied. */
static PyObject *keep_message(struct end *end, bool is_writable)
{
    const struct hd_message *message = &end->message;
    bool is_stale = false;

    PyObject *view =
        view_unless_stale(end->connection, message->handle, message->size, is_writable, &is_stale);
    if (!is_stale)
        return view;
    if (!end_enter(end))
        return NULL;
    OWNED copy = PyBytes_FromStringAndSize(message->data, (Py_ssize_t)message->size);
    return connection_leave(end->connection, 0) ? Py_NewRef(copy) : NULL;
}

/* Takes (timeout_ms, counter, writable). Gives None if nothing came, else bytes or a memoryview
 * that outlasts the message. With a counter the message is finished, and counted there; with
 * NO_COUNTER, or after a failure, it stays in the end's hands. */
static PyObject *end_receive(PyObject *self, PyObject *arguments)
{
    struct end *end = (struct end *)self;
    struct arrival arrival;
    int timeout_ms, counter, is_writable;

    arrival.has_come = false;
    if (!PyArg_ParseTuple(arguments, "iip", &timeout_ms, &counter, &is_writable) ||
        !END_CALL(end, receive(end, timeout_ms, counter, &arrival)))
        return NULL;
    if (!arrival.has_come)
        Py_RETURN_NONE;
    if (arrival.size <= COPIED_MAX_BYTES)
        return PyBytes_FromStringAndSize(arrival.bytes, (Py_ssize_t)arrival.size);

    OWNED kept = keep_message(end, is_writable);
    if (!kept || (counter != NO_COUNTER && !END_CALL(end, finish(end, counter))))
        return NULL;
    return Py_NewRef(kept);
}

static bool has_message(const struct end *end)
{
    return end->opener == this_process() && end->message.handle != HD_NULL;
}

/* Ends the message or the loan, if there is one, and adds 1 to the counter. */
static PyObject *end_finish(PyObject *self, PyObject *argument)
{
    struct end *end = (struct end *)self;
    int counter;

    return none_if(PyArg_Parse(argument, "i", &counter) &&
                   (!has_message(end) || END_CALL(end, finish(end, counter))));
}

/* ---- The rest ---- */

/* Takes (counter, change), and gives the counter's new value. */
static PyObject *end_count(PyObject *self, PyObject *arguments)
{
    struct end *end = (struct end *)self;
    long long change;
    int counter;

    if (!PyArg_ParseTuple(arguments, "iL", &counter, &change) || !end_enter(end))
        return NULL;
    int64_t value = count(end, counter, change);
    return connection_leave(end->connection, 0) ? PyLong_FromLongLong(value) : NULL;
}

static PyObject *end_depth(PyObject *self, PyObject *Py_UNUSED(unused))
{
    struct end *end = (struct end *)self;
    uint64_t depth = 0;

    return number_if(END_CALL(end, hd_queue_depth(end->queue, &depth)), &depth);
}

/* Takes whether it is for sending. */
static PyObject *end_fileno(PyObject *self, PyObject *for_sending)
{
    struct end *end = (struct end *)self;
    int (*get_fd)(hd_queue *) = for_sending == Py_True ? hd_queue_send_fd : hd_queue_fd;
    int fd = -1;

    return END_CALL(end, fd = get_fd(end->queue)) ? PyLong_FromLong(fd) : NULL;
}

static PyObject *end_mark_end(PyObject *self, PyObject *Py_UNUSED(unused))
{
    struct end *end = (struct end *)self;
    return none_if(END_CALL(end, hd_queue_mark_end(end->queue)));
}

/* Gives a received message back, and frees a loan. The next call opens the end anew. */
static PyObject *end_reset(PyObject *self, PyObject *Py_UNUSED(unused))
{
    end_close((struct end *)self);
    Py_RETURN_NONE;
}

static PyObject *get_has_message(PyObject *self, void *Py_UNUSED(context))
{
    return PyBool_FromLong(has_message((struct end *)self));
}

static PyObject *get_missed(PyObject *self, void *Py_UNUSED(context))
{
    return PyLong_FromUnsignedLongLong(((struct end *)self)->missed);
}

static void end_dealloc(PyObject *self)
{
    struct end *end = (struct end *)self;

    end_close(end);
    Py_DECREF(end->connection);
    free_instance(self);
}

static PyMethodDef methods[] = {
    {"put", end_put, METH_O, NULL},
    {"send", end_send, METH_O, NULL},
    {"receive", end_receive, METH_VARARGS, NULL},
    {"finish", end_finish, METH_O, NULL},
    {"count", end_count, METH_VARARGS, NULL},
    {"depth", end_depth, METH_NOARGS, NULL},
    {"fileno", end_fileno, METH_O, NULL},
    {"mark_end", end_mark_end, METH_NOARGS, NULL},
    {"reset", end_reset, METH_NOARGS, NULL},
    {0},
};

static PyGetSetDef properties[] = {
    {.name = "has_message", .get = get_has_message},
    {.name = "missed", .get = get_missed},
    {0},
};

PyType_Spec end_spec = {
    TYPE("End", struct end, 0),
    SLOTS({Py_tp_dealloc, end_dealloc}, {Py_tp_methods, methods}, {Py_tp_getset, properties}),
};

/* Takes (connection, queue, tally or 0). */
WAITING_FUNCTION(end_open, REPEATABLE)
{
    struct connection *connection;
    hd_handle queue, tally;

    if (!PyArg_ParseTuple(arguments, "O&O&O&", CONNECTION(&connection), to_handle, &queue,
                          to_handle, &tally))
        return NULL;
    OWNED result = PyType_GenericAlloc(connection->state->end_type, 0);
    struct end *end = (struct end *)result;
    if (!end)
        return NULL;
    end->connection = (struct connection *)Py_NewRef(connection);
    end->queue_handle = queue;
    end->tally_handle = tally;
    return end_open(end) ? Py_NewRef(result) : NULL;
}

bool add_end_constants(PyObject *module)
{
    return PyModule_AddIntMacro(module, SENT) == 0 &&
           PyModule_AddIntMacro(module, QUEUE_FULL) == 0 &&
           PyModule_AddIntMacro(module, ARENA_FULL) == 0 &&
           PyModule_AddIntMacro(module, NO_COUNTER) == 0 &&
           PyModule_AddIntMacro(module, TALLY_COUNTERS) == 0;
}

PyMethodDef end_functions[] = {{ENTRY(end_open)}, {0}};
