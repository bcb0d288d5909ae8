/* What inspection shows of a queue. The figures are read while clients change them. */
#pragma once

#include "daemon/queues/queues.h"

struct queue_report {
    bool is_ended;
    uint64_t depth, in_hands, set_aside;
    struct queue_counts counts;
    uint32_t cost; /* of finding that out, in the units of SLICE_ITEMS */
};

int queue_report(struct core *core, struct queue *queue, struct queue_report *out);

/* The values of the public enum hd_message_state. */
enum message_state {
    MESSAGE_LOANED,
    MESSAGE_RECEIVED,
    MESSAGE_SET_ASIDE,
};

#define MESSAGES_PER_PAGE (SLICE_ITEMS / 4)

struct message_page {
    enum message_state state;
    uint32_t count;
    struct {
        uint64_t handle;
        uint32_t client;
    } messages[MESSAGES_PER_PAGE];
};

/* A page of the messages that are out of line, which may be empty. `*cursor` is 0 at the start, and
 * again at the end. */
int queue_list_messages(struct core *core, struct queue *queue, uint64_t *cursor,
                        struct message_page *out);
