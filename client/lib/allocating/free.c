#include "client/lib/allocating/free.h"

#include "client/lib/allocating/stock.h"
#include "client/lib/link/call.h"
#include "proto/steps.h"

#define QUEUE_HANDLES 4096U

/* With more batches under way than this, hd_free_later() waits for the daemon to catch up. */
#define PENDING_MAX_BATCHES 16U

/* A thread's queued frees. The thread adds to them without the lock. With the lock, any thread may
 * send those from `sent` up to `count`. */
struct free_queue {
    hd_handle *handles;
    uint32_t count, capacity, sent;
};

/* The batches that a client has sent without waiting. */
struct frees {
    uint64_t last_id;         /* of the latest request */
    uint32_t pending;         /* how many have no reply yet */
    struct saved_error error; /* the first, kept for hd_flush() */
    struct steps steps;       /* space to encode a batch in */
};

static inline struct free_queue *queue_of(struct thread *thread)
{
    return STATE_IN(struct free_queue, thread->frees);
}

static struct frees *frees_of(const hd_client *client)
{
    return STATE_IN(struct frees, client->frees);
}

int hd_free_many(hd_client *client, const hd_handle *handles, size_t count)
{
    struct saved_error first;

    first.code = 0;
    if (thread_current(client))
        stocks_note_frees(thread_current(client), count);
    for (size_t done = 0; done < count; done += BATCH_MAX_HANDLES) {
        Wire__Handles *batch = HANDLES(handles + done, min_u64(count - done, BATCH_MAX_HANDLES));
        int r = call_simple(client, REQUEST(FREE, free, batch), NULL);
        if (r == -ETIMEDOUT || r == -EINTR) {
            if (done > 0)
                error_mark_unknown();
            return r;
        }
        if (r < 0 && first.code == 0)
            error_save(&first);
    }
    return first.code == 0 ? 0 : error_restore(&first);
}

int hd_free(hd_client *client, hd_handle handle)
{
    return hd_free_many(client, &handle, handle != HD_NULL);
}

static void on_freed(hd_client *client, const struct call *call)
{
    struct saved_error own;

    frees_of(client)->pending--;
    if (!call->reply->has_error || frees_of(client)->error.code != 0)
        return;
    error_save(&own);
    reply_result(call->reply);
    error_save(&frees_of(client)->error);
    error_restore(&own);
}

/* With the client's lock, as are the next three. */
static int post(hd_client *client, const hd_handle *handles, size_t count)
{
    uint64_t previous_id = frees_of(client)->last_id;
    Wire__Handles *batch = HANDLES(handles, count);

    SHORTEN_HANDLES(batch, &frees_of(client)->steps);
    frees_of(client)->pending++;
    frees_of(client)->last_id = link_of(client)->last_id + 1;
    int r = call_post(client, REQUEST(FREE, free, batch), on_freed);
    if (r < 0) {
        frees_of(client)->pending--;
        frees_of(client)->last_id = previous_id;
    }
    return r;
}

/* Acquire: pairs with the release in enqueue(). */
static int send_queue(hd_client *client, struct thread *thread)
{
    uint32_t first = queue_of(thread)->sent;
    uint32_t end = LOAD_ACQUIRE(queue_of(thread)->count);

    int r = end > first ? post(client, queue_of(thread)->handles + first, end - first) : 0;
    if (r == 0)
        queue_of(thread)->sent = end;
    return r;
}

static int send_queues(hd_client *client)
{
    LIST_FOR_EACH (struct thread, thread, &threads_of(client)->all, client_link) {
        int r = send_queue(client, thread);
        if (r < 0)
            return r;
    }
    return 0;
}

void frees_end(struct thread *thread, enum ending ending)
{
    if (ending == ENDING_THREAD)
        send_queue(thread->inline_part.client, thread);
    free(queue_of(thread)->handles);
    *queue_of(thread) = (struct free_queue){0};
}

void frees_forget(hd_client *client)
{
    struct frees *frees = frees_of(client);

    frees->last_id = frees->pending = 0;
    frees->error.code = 0;
}

bool frees_send_all(hd_client *client)
{
    HOLD_LOCK(client);
    uint64_t previous_id = frees_of(client)->last_id;

    send_queues(client);
    return frees_of(client)->last_id != previous_id;
}

static bool is_answered(const hd_client *client, const void *id)
{
    return link_of(client)->answered_id >= *(const uint64_t *)id;
}

uint64_t frees_send_for_ticket(hd_client *client)
{
    HOLD_LOCK(client);
    send_queues(client);
    return frees_of(client)->last_id;
}

/* The reply to the very last request cannot be there yet, so it is not looked for. */
bool frees_are_answered(hd_client *client, uint64_t ticket)
{
    HOLD_LOCK(client);
    if (!is_answered(client, &ticket) && ticket != frees_of(client)->last_id)
        link_poll(client);
    return is_answered(client, &ticket);
}

int frees_wait_for(hd_client *client, uint64_t ticket)
{
    HOLD_LOCK(client);
    return link_wait(client, is_answered, &ticket, link_deadline(client));
}

static int wait_for_frees(hd_client *client)
{
    uint64_t id = frees_of(client)->last_id;

    int r =
        is_answered(client, &id) ? 0 : link_wait(client, is_answered, &id, link_deadline(client));
    if (r == -ETIMEDOUT || r == -EINTR)
        error_mark_unknown();
    return r;
}

int hd_flush(hd_client *client)
{
    HOLD_LOCK(client);

    int r = send_queues(client);
    if (r == 0)
        r = wait_for_frees(client);
    if (r == 0 && frees_of(client)->error.code != 0) {
        r = error_restore(&frees_of(client)->error);
        frees_of(client)->error.code = 0;
    }
    return r;
}

void frees_roll_back(hd_client *client, const hd_handle *handles, size_t count, bool wait)
{
    HOLD_LOCK(client);

    for (size_t done = 0; done < count; done += BATCH_MAX_HANDLES)
        post(client, handles + done, min_u64(count - done, BATCH_MAX_HANDLES));
    if (wait && count > 0)
        wait_for_frees(client);
}

static bool has_caught_up(const hd_client *client, const void *context)
{
    (void)context;
    return frees_of(client)->pending < PENDING_MAX_BATCHES;
}

static int make_room(hd_client *client, struct thread *thread, bool may_wait)
{
    HOLD_LOCK(client);

    if (!queue_of(thread)->handles &&
        !(queue_of(thread)->handles = malloc(QUEUE_HANDLES * sizeof(hd_handle))))
        return fail_no_memory();
    queue_of(thread)->capacity = QUEUE_HANDLES;
    int r = !may_wait || has_caught_up(client, NULL)
                ? 0
                : link_wait(client, has_caught_up, NULL, link_deadline(client));
    if (r == 0)
        r = send_queue(client, thread);
    if (r == 0)
        queue_of(thread)->count = queue_of(thread)->sent = 0;
    return r;
}

static inline int enqueue(struct thread *thread, hd_handle handle)
{
    struct free_queue *queue = queue_of(thread);

    queue->handles[queue->count] = handle;
    STORE_RELEASE(queue->count, queue->count + 1);
    return 0;
}

static __attribute__((noinline)) int free_later_slowly(hd_client *client, hd_handle handle,
                                                       bool may_wait)
{
    struct thread *thread = thread_for(client);
    if (!thread)
        return -ENOMEM;
    if (queue_of(thread)->count < queue_of(thread)->capacity)
        return enqueue(thread, handle);
    stocks_note_frees(thread, queue_of(thread)->count);
    int r = make_room(client, thread, may_wait);
    return r < 0 ? r : enqueue(thread, handle);
}

static inline int free_later(hd_client *client, hd_handle handle, bool may_wait)
{
    struct thread *thread = thread_current(client);

    if (UNLIKELY(!thread || queue_of(thread)->count == queue_of(thread)->capacity))
        return free_later_slowly(client, handle, may_wait);
    return enqueue(thread, handle);
}

int hd_free_later(hd_client *client, hd_handle handle)
{
    return free_later(client, handle, true);
}

int frees_add(hd_client *client, hd_handle handle)
{
    return free_later(client, handle, false);
}
