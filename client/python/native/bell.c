/* A bell: a descriptor for one waiter. It turns readable when the bell is rung, from any thread, or
 * when a descriptor that it watches does.
 *
 * A program may close all descriptors, and open others under the same numbers. So a bell makes sure
 * that a descriptor is still its own before it writes to it or closes it. */
#include "native.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/epoll.h>

struct bell {
    PyObject base;
    int poller, reader, writer; /* an epoll, and a pipe whose reading end is in it */
    struct stat pipe;
};

static bool is_our_pipe(const struct bell *bell, int fd)
{
    struct stat status;

    return fstat(fd, &status) == 0 && status.st_dev == bell->pipe.st_dev &&
           status.st_ino == bell->pipe.st_ino;
}

static bool control(const struct bell *bell, int operation, int fd)
{
    return epoll_ctl(bell->poller, operation, fd, &(struct epoll_event){.events = EPOLLIN}) == 0;
}

/* Epolls have no inodes of their own, but only ours has our pipe in it. */
static bool is_our_poller(const struct bell *bell)
{
    return is_our_pipe(bell, bell->reader) && control(bell, EPOLL_CTL_MOD, bell->reader);
}

static void close_descriptors(struct bell *bell)
{
    if (is_our_poller(bell))
        close(bell->poller);
    if (is_our_pipe(bell, bell->reader))
        close(bell->reader);
    if (is_our_pipe(bell, bell->writer))
        close(bell->writer);
    bell->poller = bell->reader = bell->writer = -1;
}

static bool open_descriptors(struct bell *bell)
{
    int ends[2];

    bell->poller = bell->reader = bell->writer = -1;
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) < 0)
        return false;
    bell->reader = ends[0];
    bell->writer = ends[1];
    if (fstat(bell->reader, &bell->pipe) < 0 || (bell->poller = epoll_create1(EPOLL_CLOEXEC)) < 0)
        return false;
    if (control(bell, EPOLL_CTL_ADD, bell->reader))
        return true;
    close(bell->poller);
    return false;
}

FUNCTION(bell)
{
    const struct module_state *state = PyModule_GetState(module);
    OWNED bell = PyArg_ParseTuple(arguments, "") ? PyType_GenericAlloc(state->bell_type, 0) : NULL;

    if (bell && !open_descriptors((struct bell *)bell))
        return PyErr_SetFromErrno(PyExc_OSError);
    return Py_XNewRef(bell);
}

static void bell_dealloc(PyObject *self)
{
    close_descriptors((struct bell *)self);
    free_instance(self);
}

static PyObject *bell_close(PyObject *self, PyObject *Py_UNUSED(unused))
{
    close_descriptors((struct bell *)self);
    Py_RETURN_NONE;
}

static PyObject *bell_fileno(PyObject *self, PyObject *Py_UNUSED(unused))
{
    return PyLong_FromLong(((struct bell *)self)->poller);
}

static PyObject *bell_watch(PyObject *self, PyObject *descriptor)
{
    int fd = PyObject_AsFileDescriptor(descriptor);

    if (fd >= 0 && !control((struct bell *)self, EPOLL_CTL_ADD, fd))
        return PyErr_SetFromErrno(PyExc_OSError);
    return none_if(fd >= 0);
}

/* It keeps the GIL, so that no other thread closes the pipe between the check and the write. */
static PyObject *bell_ring(PyObject *self, PyObject *Py_UNUSED(unused))
{
    const struct bell *bell = (struct bell *)self;

    if (is_our_pipe(bell, bell->reader) && is_our_pipe(bell, bell->writer) &&
        write(bell->writer, "!", 1) < 0 && errno != EAGAIN)
        return PyErr_SetFromErrno(PyExc_OSError);
    Py_RETURN_NONE;
}

/* Blocks the thread. It may return early. */
static PyObject *bell_wait(PyObject *self, PyObject *timeout)
{
    struct pollfd poller = {.fd = ((struct bell *)self)->poller, .events = POLLIN};
    double timeout_ms = PyFloat_AsDouble(timeout) * 1e3;
    struct wait wait;

    if (PyErr_Occurred())
        return NULL;
    wait_begin(&wait, NULL);
    poll(&poller, 1, timeout_ms >= INT_MAX ? INT_MAX : timeout_ms > 0 ? (int)timeout_ms + 1 : 0);
    wait_end(&wait);
    return none_if(PyErr_CheckSignals() == 0);
}

static PyMethodDef methods[] = {
    {"close", bell_close, METH_NOARGS, NULL}, {"fileno", bell_fileno, METH_NOARGS, NULL},
    {"watch", bell_watch, METH_O, NULL},      {"ring", bell_ring, METH_NOARGS, NULL},
    {"wait", bell_wait, METH_O, NULL},        {0},
};

PyType_Spec bell_spec = {
    TYPE("Bell", struct bell, 0),
    SLOTS({Py_tp_dealloc, bell_dealloc}, {Py_tp_methods, methods}),
};

PyMethodDef bell_functions[] = {{ENTRY(bell)}, {0}};
