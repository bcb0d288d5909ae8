/* Creating queues, and asking the daemon about them. */
#include "native.h"

#include <handled/queue.h>

/* A work queue whose capacity is 0, or more than one can have, is unbounded. */
WAITING_FUNCTION(queue_create, ONCE)
{
    struct hd_queue_options options = {.struct_size = sizeof(options)};
    struct connection *connection;
    hd_handle queue = HD_NULL;
    hd_arena arena;
    size_t capacity;
    int is_broadcast;

    if (!PyArg_ParseTuple(arguments, "O&O&O&pO&", CONNECTION(&connection), to_handle, &arena.raw,
                          to_size, &capacity, &is_broadcast, to_u32, &options.max_deliveries))
        return NULL;
    if (!is_broadcast && (capacity == 0 || capacity > HD_QUEUE_MAX_CAPACITY)) {
        options.flags = HD_QUEUE_UNBOUNDED;
    } else {
        options.flags = is_broadcast ? HD_QUEUE_BROADCAST : 0;
        options.capacity = capacity > UINT32_MAX ? UINT32_MAX : (uint32_t)capacity;
    }
    return number_if(CALL(connection, hd_queue_create(connection->client, arena, &options, &queue)),
                     &queue);
}

static int copy_info(void *copy, const struct hd_queue_info *info)
{
    *(struct hd_queue_info *)copy = *info;
    return 0;
}

#define COUNT(field) #field, (unsigned long long)info.field

WAITING_FUNCTION(queue_inspect, REPEATABLE)
{
    struct connection *connection;
    struct hd_queue_info info = {0};
    hd_handle queue;

    if (!PyArg_ParseTuple(arguments, "O&O&", CONNECTION(&connection), to_handle, &queue) ||
        !CALL(connection, hd_queue_inspect(connection->client, queue, copy_info, &info)))
        return NULL;
    if (info.flags & HD_QUEUE_UNBOUNDED)
        info.capacity = 0;
    return Py_BuildValue("{sKsKsKsi}", COUNT(capacity), COUNT(depth), COUNT(in_hands),
                         "is_broadcast", (info.flags & HD_QUEUE_BROADCAST) != 0);
}

static int copy_if_set_aside(void *handle, const struct hd_message_info *info)
{
    if (info->state != HD_MESSAGE_SET_ASIDE)
        return 0;
    *(hd_handle *)handle = info->handle;
    return 1;
}

static int find_set_aside(hd_client *client, hd_handle queue, hd_handle *out)
{
    return hd_queue_list_messages(client, queue, copy_if_set_aside, out);
}

/* A message that was set aside, or 0. */
WAITING_FUNCTION(queue_find_set_aside, REPEATABLE)
{
    return call_for_number(arguments, find_set_aside);
}

PyMethodDef queue_functions[] = {
    {ENTRY(queue_create)},
    {ENTRY(queue_inspect)},
    {ENTRY(queue_find_set_aside)},
    {0},
};
