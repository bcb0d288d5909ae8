#include "client/lib/queues/end.h"

#include "client/lib/allocating/stock.h"
#include "client/lib/base/options.h"
#include "client/lib/link/call.h"
#include "client/lib/mapped/object.h"
#include "client/lib/queues/message.h"

#define QUEUE_OPTIONS_FIRST_SIZE 24U

/* A client's ends. A message finds its own by the number of its ledger, with no lock. */
struct queues {
    struct list ends;
    struct {
        uint64_t serial; /* 0: the number is free */
        hd_queue *end;
    } by_ledger[SESSION_MAX_ENDS];
};

#define SERIAL_OPENING UINT64_MAX

static struct queues *queues_of(const hd_client *client)
{
    return STATE_IN(struct queues, client->queues);
}

void queues_init(hd_client *client)
{
    list_init(&queues_of(client)->ends);
}

int fail_queue_freed(const hd_queue *queue)
{
    return FAIL(ESTALE, "queue " HANDLE_FORMAT " has been freed, or its arena destroyed",
                queue->handle);
}

int fail_queue_scribbled(const hd_queue *queue)
{
    return FAIL(EUCLEAN,
                "queue " HANDLE_FORMAT " has been written over by a writer of its arena; free it "
                "and create a new one",
                queue->handle);
}

int fail_queue_read_only(const hd_queue *queue)
{
    return FAIL(EACCES,
                "permission denied: this end of queue " HANDLE_FORMAT " may only receive, since "
                "its connection may not write to arena %u",
                queue->handle, hd_arena_id(queue->arena));
}

int hd_queue_create(hd_client *client, hd_arena arena, const struct hd_queue_options *given,
                    hd_handle *out)
{
    struct hd_queue_options options = {0};

    *out = HD_NULL;
    int r = options_copy(&options, sizeof(options), QUEUE_OPTIONS_FIRST_SIZE, given);
    if (r == 0 && options.reserved != 0)
        r = FAIL(EINVAL, "the options' reserved field must be 0");
    if (r < 0)
        return r;

    Wire__CreateQueue *create =
        MESSAGE(CreateQueue, create_queue, .capacity = options.capacity, .flags = options.flags,
                .max_deliveries = options.max_deliveries);
    return call_for_slot(client, request_on(arena.raw, REQUEST(CREATE_QUEUE, create_queue, create)),
                         out);
}

hd_queue *end_find(const hd_client *client, uint64_t serial, uint32_t ledger_number)
{
    struct queues *queues = queues_of(client);
    bool is_known = ledger_number < SESSION_MAX_ENDS && serial != 0 && serial != SERIAL_OPENING &&
                    LOAD_ACQUIRE(queues->by_ledger[ledger_number].serial) == serial;

    return is_known ? queues->by_ledger[ledger_number].end : NULL;
}

int end_find_new_rings_slowly(hd_queue *queue)
{
    while (queue->ring_count < QUEUE_MAX_RINGS) {
        hd_handle handle = LOAD_ACQUIRE(queue->header->rings[queue->ring_count]);
        uint32_t capacity = queue_ring_capacity(queue->rings[0].capacity, queue->ring_count);
        struct found_object object;

        if (handle == HD_NULL)
            break;
        if (!end_find_object(queue, handle, &object) || object.size < ring_bytes(capacity) ||
            (uintptr_t)object.data % APART_BYTES != 0)
            return queue_is_live(queue) ? fail_queue_scribbled(queue) : fail_queue_freed(queue);
        queue->rings[queue->ring_count++] = ring_at(object.data, capacity);
    }
    return 0;
}

static int take_ledger_number(hd_queue *queue)
{
    HOLD_LOCK(queue->client);
    struct queues *queues = queues_of(queue->client);

    for (uint32_t number = 0; number < SESSION_MAX_ENDS; number++) {
        if (queues->by_ledger[number].serial == 0) {
            STORE_RELAXED(queues->by_ledger[number].serial, SERIAL_OPENING);
            queues->by_ledger[number].end = queue;
            queue->ledger.number = number;
            return 0;
        }
    }
    return FAIL(ENOSPC, "this connection has %u ends of queues open, which is the limit",
                SESSION_MAX_ENDS);
}

/* With the client's lock. Frees what is private, and leaves the end as a forked child needs it. */
static void end_reset(hd_queue *queue)
{
    struct queues *queues = queues_of(queue->client);

    if (queues->by_ledger[queue->ledger.number].end == queue) {
        STORE_RELAXED(queues->by_ledger[queue->ledger.number].serial, 0);
        queues->by_ledger[queue->ledger.number].end = NULL;
    }
    ledger_close(&queue->ledger);
    bell_close(&queue->bell);
    VECTOR_FREE(&queue->follower.pins.blocks);
    VECTOR_FREE(&queue->follower.unused_pins);
    queue->follower = (struct follower){0};
    queue->serial = 0;
}

/* With the client's lock. The next open of this ledger's number comes after it on the socket. */
static void end_close(hd_queue *queue)
{
    struct saved_error own;

    error_save(&own);
    pin_set_empty(holds_of(queue->client), &queue->follower.pins);
    call_post(queue->client, REQUEST(CLOSE_END, close_end, NUMBER(queue->ledger.number)), NULL);
    end_reset(queue);
    error_restore(&own);
}

/* Ends of one queue share its pipe, so that a process can have thousands of them. */
static struct bell_pipe *sibling_pipe(const hd_queue *queue)
{
    LIST_FOR_EACH (hd_queue, other, &queues_of(queue->client)->ends, link)
        if (other->bell.pipe && other->handle == queue->handle && other->writes == queue->writes)
            return other->bell.pipe;
    return NULL;
}

/* The daemon's capacity is checked too, since a restarted one has read it from the queue. */
static int take_place(hd_queue *queue, const struct object *object, const Wire__End *end)
{
    static uint64_t last_serial;

    if (end->capacity - 1 >= QUEUE_MAX_CAPACITY ||
        queue_bytes(end->capacity) > meta_size(object->slot.meta))
        return fail_queue_scribbled(queue);

    queue->attachment = object->place.attachment;
    queue->word = &queue->attachment->table->words[object->place.index];
    queue->live_word = object->slot.word;
    queue->header = place_bytes(object->place, object->slot.word);
    queue->number = end->number;
    queue->flags = end->flags;
    queue->rings[0] = ring_at(queue->header + 1, end->capacity);
    queue->ring_count = 1;
    queue->last_busy_place = queue->rings[0].places;
    if (queue->flags & QUEUE_BROADCAST) {
        queue->follower.turn = ring_find_tail(queue->rings);
        queue->follower.last_number = ring_number_before(queue->rings, queue->follower.turn);
    }
    queue->serial = __atomic_add_fetch(&last_serial, 1, __ATOMIC_RELAXED);
    STORE_RELEASE(queues_of(queue->client)->by_ledger[queue->ledger.number].serial, queue->serial);
    return 0;
}

/* `object` is NULL for an end that is open. Asking again changes nothing but whether it polls. */
static int ask_for_end(hd_queue *queue, const struct object *object)
{
    hd_client *client = queue->client;
    Wire__OpenEnd *open = MESSAGE(OpenEnd, open_end, .ledger = queue->ledger.number,
                                  .writes = queue->writes, .polls = queue->bell.is_polled);
    CALL(call);

    int r = call_for_descriptors(
        client, request_on(queue->handle, REQUEST(OPEN_END, open_end, open)), 2, &call);
    if (r == 0 && !call->reply->end)
        r = FAIL(EPROTO, "the daemon's reply has no End");
    if (r < 0)
        return r;

    HOLD_LOCK(client);
    r = bell_take_pipe(&queue->bell, sibling_pipe(queue),
                       call->descriptors.fds[--call->descriptors.count]);
    if (r < 0 || !object)
        return r;
    r = ledger_open(&queue->ledger, call->descriptors.fds[0],
                    object->place.attachment->table->identity.max_bytes);
    return r < 0 ? r : take_place(queue, object, call->reply->end);
}

static int find_queue(hd_queue *queue, struct object *object)
{
    struct saved_error own;
    struct attachment *attachment;

    int r = object_find(queue->client, queue->handle, object);
    if (r < 0)
        return r;
    if (!(object->slot.meta & META_QUEUE))
        return FAIL(EINVAL, "handle " HANDLE_FORMAT " is not a queue; hd_queue_create() makes one",
                    queue->handle);

    error_save(&own);
    r = attachment_make_writable(queue->client, object->arena, &attachment);
    if (r < 0 && r != -EACCES)
        return r;
    error_restore(&own);
    queue->arena.raw = object->arena;
    queue->writes = r == 0;
    return 0;
}

int end_open(hd_queue *queue)
{
    DEFER_CANCELLATION;
    struct object object;

    if (queue->serial != 0)
        return ask_for_end(queue, NULL);

    int r = find_queue(queue, &object);
    if (r == 0)
        r = take_ledger_number(queue);
    if (r == 0 && (r = ask_for_end(queue, &object)) < 0) {
        HOLD_LOCK(queue->client);
        end_close(queue);
    }
    return r;
}

int hd_queue_open(hd_client *client, hd_handle handle, hd_queue **out)
{
    hd_queue *queue = *out = calloc(1, sizeof(*queue));

    if (!queue)
        return fail_no_memory();
    queue->client = client;
    queue->handle = handle;
    bell_init(&queue->bell);
    list_init(&queue->link);

    client_lock(client);
    list_append(&queues_of(client)->ends, &queue->link);
    client_unlock(client);

    int r = end_open(queue);
    if (r < 0) {
        hd_queue_close(queue);
        *out = NULL;
    }
    return r;
}

/* The daemon frees the loans, and what is done, when it closes the end. */
void hd_queue_close(hd_queue *queue)
{
    DEFER_CANCELLATION;

    if (!queue)
        return;
    if (queue->serial != 0)
        messages_give_all_back(queue);

    HOLD_LOCK(queue->client);
    if (queue->serial != 0)
        end_close(queue);
    list_remove(&queue->link);
    free(queue);
}

void queues_close_all(hd_client *client)
{
    LIST_FOR_EACH (hd_queue, queue, &queues_of(client)->ends, link)
        hd_queue_close(queue);
}

void queues_forget(hd_client *client)
{
    LIST_FOR_EACH (hd_queue, queue, &queues_of(client)->ends, link)
        end_reset(queue);
}
