/* What the stages of the pipeline share: feed -> "files" -> checksum -> "results" -> report. */
#pragma once

#include "demo.h"

#include <errno.h>
#include <handled/queue.h>
#include <limits.h>

/* A message. It stays at one place in shared memory from the first stage to the last. */
struct file {
    char path[PATH_MAX];
    uint32_t checksum;
    unsigned char bytes[];
};

static inline size_t file_size(const struct hd_message *message)
{
    return message->size - offsetof(struct file, bytes);
}

static inline hd_queue *open_queue(hd_client *client, const char *name)
{
    hd_handle handle;
    hd_queue *queue;

    check(hd_name_lookup(client, name, &handle));
    check(hd_queue_open(client, handle, &queue));
    return queue;
}

/* Waits for a message. NULL: the queue has ended. */
static inline struct file *receive_file(hd_queue *queue, struct hd_message *message)
{
    int r = hd_queue_receive(queue, -1, message);

    check(r == -EPIPE ? 0 : r);
    return message->data;
}
