/* Queues: handing objects to other processes with no copy, no lock and no request.
 *
 * A queue is an object in a byte arena, and its messages are objects of that arena. A sender takes
 * a loan, fills it and sends it. A receiver reads the message in place and says when it is done.
 *
 *                         work queue                      broadcast
 *   a message goes to     one receiver                    every receiver
 *   when it is full       the sender waits                the oldest message goes
 *   if a receiver dies    its messages come again         the others go on
 *   receivers must have   the right to write              the right to read
 *
 * Each sender's messages are taken in order, repeats aside. A process that is killed or stopped
 * holds back only the messages in its hands. While the daemon is down, messages flow for as long as
 * the senders' stock lasts.
 *
 * A negative time-out never ends. With 0 a call gives -EAGAIN in place of waiting, and otherwise
 * -ETIMEDOUT. A wait ends with -EINTR when a signal handler runs or the connection's interrupt
 * check says so, and with -ESTALE when the queue is freed. -EUCLEAN: somebody has written over the
 * queue. */
#ifndef HANDLED_QUEUE_H
#define HANDLED_QUEUE_H

#include "handled.h"

HD_BEGIN_DECLS

#define HD_QUEUE_BROADCAST 0x1U
#define HD_QUEUE_UNBOUNDED 0x2U /* a work queue that grows while its arena has room */

struct hd_queue_options {
    size_t struct_size;
    uint32_t capacity; /* messages that wait or are in receivers' hands; default 1,024 */
    uint32_t flags;    /* HD_QUEUE_* */

    /* When this many receivers have died holding a message, it is set aside. Default 5. */
    uint32_t max_deliveries;
    uint32_t reserved; /* must be 0 */
};

/* Past these, -ERANGE for the first and -ENOSPC for the others. */
#define HD_QUEUE_MAX_CAPACITY (1U << 24)
#define HD_QUEUE_MAX_ENDS 4096U   /* of one queue, and of one connection */
#define HD_QUEUE_MAX_LOANS 65528U /* that one end has not sent yet */

/* One thread's end of a queue: it may send, receive or both. It may pass to another thread, but two
 * must not use it at once. In a forked child it opens anew on first use, and has none of the
 * parent's messages. */
typedef struct hd_queue hd_queue;

struct hd_message {
    hd_handle handle; /* an ordinary object of the queue's arena */
    void *data;
    size_t size;          /* a sender may lower it before sending */
    uint32_t deliveries;  /* 1, or more if a receiver died holding it */
    uint64_t missed;      /* in a broadcast: how many were overwritten just before it */
    uint64_t reserved[3]; /* private */
};

/* Waits. NULL options: a work queue for 1,024 messages. Name, send and free the handle like any
 * other; it cannot be cloned. Freeing it frees its messages, and those in hands when they are done.
 */
HD_API int hd_queue_create(hd_client *client, hd_arena arena,
                           const struct hd_queue_options *options, hd_handle *out);

/* Waits. In a broadcast the end receives from the next message on. -EINVAL: the handle is no queue.
 */
HD_API int hd_queue_open(hd_client *client, hd_handle queue, hd_queue **out);

/* Gives back the messages that the end has received, and frees its loans. Never waits. NULL is
 * allowed. hd_disconnect() closes the ends that are left, whose pointers are then void. */
HD_API void hd_queue_close(hd_queue *queue);

/* A new message to fill, which is not zeroed. It goes with this process unless it is sent. While
 * the arena has no room and another end is open that could make some, the first waits up to the
 * connection's time-out, and then gives -ENOSPC. The second waits as sending does. -ERANGE: the
 * size can never fit. Either waits for the daemon when the thread's stock has run out. */
HD_API int hd_queue_loan(hd_queue *queue, size_t size, struct hd_message *out);
HD_API int hd_queue_loan_within(hd_queue *queue, size_t size, int timeout_ms,
                                struct hd_message *out);

/* Sends a loan, or sends a message from a work queue on to a work queue. It may come from any end
 * that this thread is using on the same connection and in the same arena. On success the message
 * outlives this process, and `*message` is zeroed; after a failure it is still the caller's. After
 * a crash, a message that was being sent on is in exactly one of the queues. -EPIPE: the end was
 * marked. */
HD_API int hd_queue_send(hd_queue *queue, struct hd_message *message, int timeout_ms);

/* The message's bytes stay until it is done. -EPIPE: the end was marked and the queue is drained.
 * A receiver with empty hands sees that only once no other holds a message, which might come again.
 */
HD_API int hd_queue_receive(hd_queue *queue, int timeout_ms, struct hd_message *out);

/* Ends a received message, or gives up a loan, and zeroes `*message`. The object is freed in a
 * batch: by the next hd_flush(), or within a moment. -EINVAL: it was sent or done already. */
HD_API int hd_queue_done(hd_queue *queue, struct hd_message *message);

/* Puts a received message back at the front of its work queue, with `deliveries` as it was. */
HD_API int hd_queue_give_back(hd_queue *queue, struct hd_message *message);

/* Says that no more messages will come, from any sender. */
HD_API int hd_queue_mark_end(hd_queue *queue);

/* A descriptor for poll, epoll or sd-event, or a negative errno. It is readable while
 * hd_queue_receive() may have something to report. It can be readable for nothing, until a receive
 * gives -EAGAIN. It belongs to the end. */
HD_API int hd_queue_fd(hd_queue *queue);

/* The same for sending: it turns readable when a send or a loan that gave -EAGAIN may succeed. Room
 * in the arena that comes from outside this queue does not make it so. */
HD_API int hd_queue_send_fd(hd_queue *queue);

/* About how many messages wait for this end. It is 0 only if none does. Sends no request. */
HD_API int hd_queue_depth(hd_queue *queue, uint64_t *out);

/* ---- Inspection, in the manner of <handled/admin.h>. All of these wait. ---- */

struct hd_queue_info {
    hd_handle queue;
    hd_arena arena;
    uint32_t flags;    /* HD_QUEUE_* */
    uint32_t capacity; /* of an unbounded queue: at first */
    uint32_t max_deliveries;
    uint32_t ends;
    bool is_ended;
    bool is_freed;      /* listed only because ends are still open */
    uint64_t depth;     /* messages that wait; in a broadcast, that are not overwritten yet */
    uint64_t in_hands;  /* received from a work queue, and not done */
    uint64_t set_aside; /* and not freed since */
    uint64_t sent, received;
    uint64_t repeats; /* messages that came again because their receiver died */
};

/* With `arena.raw` 0, the queues of every arena that this user may read. */
typedef int hd_queue_visitor(void *context, const struct hd_queue_info *info);
HD_API int hd_queue_list(hd_client *client, hd_arena arena, hd_queue_visitor *visit, void *context);
HD_API int hd_queue_inspect(hd_client *client, hd_handle queue, hd_queue_visitor *visit,
                            void *context);

enum hd_message_state {
    HD_MESSAGE_LOANED,
    HD_MESSAGE_RECEIVED,
    HD_MESSAGE_SET_ASIDE, /* read it like any object, and hd_free() it when it is dealt with */
};

struct hd_message_info {
    hd_handle handle;
    uint32_t state;  /* enum hd_message_state */
    uint32_t client; /* that holds it; 0 if it is set aside */
};

/* Visits the messages that are out of line: in somebody's hands, or set aside. */
typedef int hd_message_visitor(void *context, const struct hd_message_info *info);
HD_API int hd_queue_list_messages(hd_client *client, hd_handle queue, hd_message_visitor *visit,
                                  void *context);

HD_END_DECLS

#endif
