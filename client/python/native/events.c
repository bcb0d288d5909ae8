/* Watches and events. */
#include "native.h"

WAITING_FUNCTION(watch_handle, ONCE)
{
    return call_for_number(arguments, hd_watch_handle);
}

WAITING_FUNCTION(unwatch, ONCE)
{
    return call_on_handle(arguments, hd_unwatch);
}

WAITING_FUNCTION(event_fd, ONCE)
{
    struct connection *connection;
    int fd = -1;

    if (!PyArg_ParseTuple(arguments, "O&", CONNECTION(&connection)) ||
        !CALL(connection, fd = hd_event_fd(connection->client)))
        return NULL;
    return PyLong_FromLong(fd);
}

static const char *const kinds[] = {
    [HD_EVENT_NAME] = "name",     [HD_EVENT_STALE] = "stale",   [HD_EVENT_RELEASED] = "released",
    [HD_EVENT_MISSED] = "missed", [HD_EVENT_EDITED] = "edited",
};

/* Skips the kinds of later libraries. Kind 0: there is no event. */
static int take_event(hd_client *client, struct hd_event *event)
{
    int r;

    do
        r = hd_event_next(client, event);
    while (r == 0 && event->kind > HD_EVENT_EDITED);
    if (r != -EAGAIN)
        return r;
    event->kind = 0;
    return 0;
}

/* Appends the event to a list, where it stays if the greenlet that asked is killed meanwhile. */
WAITING_FUNCTION(event_next, ONCE)
{
    struct connection *connection;
    struct hd_event event = {0};
    PyObject *taken;

    if (!PyArg_ParseTuple(arguments, "O&O!", CONNECTION(&connection), &PyList_Type, &taken) ||
        !CALL(connection, take_event(connection->client, &event)))
        return NULL;
    if (event.kind == 0)
        Py_RETURN_NONE;
    OWNED fields =
        Py_BuildValue("sKKNK", kinds[event.kind], (unsigned long long)event.watch,
                      (unsigned long long)event.handle, PyUnicode_DecodeFSDefault(event.name),
                      (unsigned long long)event.cookie);
    return none_if(fields && PyList_Append(taken, fields) == 0);
}

PyMethodDef event_functions[] = {
    {ENTRY(watch_handle)}, {ENTRY(unwatch)}, {ENTRY(event_fd)}, {ENTRY(event_next)}, {0},
};
