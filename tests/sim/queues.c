/* The requests about queues, and what must become of each message. */
#include "daemon/queues/report.h"
#include "tests/sim/world.h"

struct message *message_of(uint64_t handle)
{
    static struct message scrap;
    struct object *object = object_of(handle);

    scrap = (struct message){0};
    return object ? &object->message : &scrap;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): `item` is declared */
#define EACH_MESSAGE(item)                          \
    for (struct object *item = world.objects.items; \
         world.objects.count > 0 && (item) < world.objects.items + world.objects.count; (item)++)
/* NOLINTEND(bugprone-macro-parentheses) */

static uint32_t count_ends(uint64_t queue, enum end_state at_least)
{
    uint32_t count = 0;

    EACH(actor, world.actors)
    EACH(end, actor->ends)
    count += end->state >= at_least && end->queue->handle == queue;
    return count;
}

bool queue_is_working(uint64_t queue)
{
    return arena_is_working(queue) && handle_is_live(queue);
}

static struct model_queue *any_queue(void)
{
    struct model_queue *queue = &world.queues[below(QUEUES)];
    return queue->handle != 0 && (queue_is_working(queue->handle) || one_in(8)) ? queue : NULL;
}

/* ---- Making and freeing queues ---- */

static struct model_queue *unused_queue(void)
{
    EACH(queue, world.queues)
    if (!object_of(queue->handle) && count_ends(queue->handle, END_IS_IN_DOUBT) == 0)
        return queue;
    return NULL;
}

static bool begin_create(struct actor *actor)
{
    const struct model_arena *arena = any_arena(false);

    EACH(other, world.actors)
    if (other->pending.action && other->pending.action->begin == begin_create)
        return false;
    if (!arena || !unused_queue())
        return false;

    /* A large queue takes the daemon several reads. */
    Wire__CreateQueue *create = ASK(actor, CREATE_QUEUE, arena->reference);
    create->capacity = 1 + (one_in(8) ? below(3000) : below(12));
    create->flags = one_in(5) ? QUEUE_BROADCAST : 0;
    create->max_deliveries = 1 + below(4);
    actor->pending.subject = (uint32_t)(unused_queue() - world.queues);
    unused_queue()->handle = 0;
    return true;
}

static void finish_create(struct actor *actor, const Wire__Reply *reply)
{
    const Wire__CreateQueue *create = &actor->pending.body.create_queue;

    if (!reply_is(reply, arena_is_working(actor->pending.request.target) ? 0 : ESTALE))
        return;
    struct object *object = object_add(only_result(reply), 0);
    object->is_queue = true;
    object->size = queue_bytes(create->capacity);
    object->bytes = (void *)(object->arena->data +
                             (uint64_t)word_location(word_of(object->handle)) * BLOCK_UNIT_BYTES);
    world.queues[actor->pending.subject] =
        (struct model_queue){object->handle,   object->arena, (void *)object->bytes,
                             create->capacity, create->flags, create->max_deliveries};
}

static bool begin_free(struct actor *actor)
{
    const struct model_queue *queue = any_queue();

    return queue && one_in(3) && ask_to_free(actor, queue->handle);
}

static void finish_free(struct actor *actor, const Wire__Reply *reply)
{
    reply_is(reply, 0);
    REQUIRE(!handle_is_live(actor->list.items[0]), "a queue outlives its free");
}

/* ---- Ends ---- */

static struct model_end *any_end(struct actor *actor)
{
    return &actor->ends[actor->pending.subject = below(ENDS)];
}

static bool begin_open(struct actor *actor)
{
    struct model_end *end = any_end(actor);
    struct model_queue *queue = any_queue();

    if (!queue || end->state != END_IS_CLOSED)
        return false;
    *end = (struct model_end){END_IS_IN_DOUBT, queue,
                              .ledger_number = actor->pending.subject * (SESSION_MAX_ENDS / ENDS),
                              .writes = !(queue->flags & QUEUE_BROADCAST) || !one_in(3)};

    Wire__OpenEnd *open = ASK(actor, OPEN_END, queue->handle);
    open->ledger = end->ledger_number;
    open->writes = end->writes;
    open->polls = one_in(2);
    return true;
}

static void finish_open(struct actor *actor, const Wire__Reply *reply)
{
    struct model_end *end = &actor->ends[actor->pending.subject];
    struct memory_file *holds = memory_find(FILE_HOLDS, actor->id);
    const struct model_queue *queue = end->queue;
    bool is_pipe_in_the_way = reply->error == EEXIST && world.profile->failure_odds != 0;

    if (is_pipe_in_the_way || !reply_is(reply, queue_is_working(queue->handle) ? 0 : ESTALE))
        return;
    REQUIRE(reply->end->capacity == queue->capacity && reply->end->flags == queue->flags,
            "an end is told of another queue than its own");
    EACH(other_actor, world.actors)
    EACH(other, other_actor->ends)
    REQUIRE(other->state != END_IS_OPEN || other->queue != queue ||
                other->number != reply->end->number,
            "two ends have one number");

    holds->bytes = max_u64(holds->bytes, ledger_offset(end->ledger_number + 1));
    end->state = END_IS_OPEN;
    end->number = reply->end->number;
    end->ledger = (void *)(holds->base + ledger_offset(end->ledger_number));
    end->ring = ring_at(queue->header + 1, queue->capacity);
    end->turn = ring_find_tail(&end->ring);
}

static void let_go(const struct model_end *end, bool has_died)
{
    EACH_MESSAGE(object)
    {
        struct message *message = &object->message;
        bool is_taken = message->fate == FATE_BEING_TAKEN || message->fate == FATE_RECEIVED;

        if (message->holder == end && message->fate == FATE_LOANED)
            message->fate = FATE_ENDED;
        if (message->holder != end || !is_taken)
            continue;
        if (has_died) {
            message->deaths += !message->is_repeat_unseen;
            message->is_repeat_unseen = true;
        }
        message->fate =
            message->deaths < end->queue->max_deliveries ? FATE_WAITING : FATE_SET_ASIDE;
    }
}

void queues_note_death(const struct actor *actor)
{
    sightings[SAW_DEATH_IN_ERRAND] += actor->errand.next != NULL;
    EACH(end, actor->ends)
    if (end->state == END_IS_OPEN)
        let_go(end, true);
}

static bool begin_close(struct actor *actor)
{
    struct model_end *end = any_end(actor);

    if (end->state == END_IS_CLOSED || actor->errand.next)
        return false;
    if (end->state == END_IS_OPEN) {
        if (queue_is_working(end->queue->handle) && !one_in(12))
            return false;
        for (uint32_t i = 0; i < end->ring.capacity; i++) {
            if (state_is_held_as(end->ring.places[i].state, PLACE_TAKEN, end->number)) {
                ring_give_back(&end->ring, &end->ring.places[i], end->number);
                end->ledger->header.held_places--;
            }
        }
        let_go(end, false);
    }
    end->state = END_IS_IN_DOUBT;
    ((Wire__Number *)ASK(actor, CLOSE_END, 0))->value = end->ledger_number;
    return true;
}

static void finish_close(struct actor *actor, const Wire__Reply *reply)
{
    if (reply_is(reply, 0))
        actor->ends[actor->pending.subject].state = END_IS_CLOSED;
}

static bool begin_watch(struct actor *actor)
{
    EACH(end, actor->ends)
    {
        if (end->state == END_IS_OPEN && end->owes_watch) {
            end->owes_watch = false;
            ((Wire__Number *)ASK(actor, WATCH_LEDGER, 0))->value = end->ledger_number;
            return true;
        }
    }
    return false;
}

static void finish_watch(struct actor *actor, const Wire__Reply *reply)
{
    (void)actor;
    reply_is(reply, 0);
}

/* The ledger lists the object before the stock's cursor passes it. */
static bool take_loans(struct actor *actor)
{
    struct model_end *end = any_end(actor);
    struct model_stock *stock = &actor->stocks[below(STOCKS)];

    if (end->state != END_IS_OPEN || !end->writes || actor->errand.next || stock->kind.owned ||
        !queue_is_working(end->queue->handle) || stock->arena != end->queue->arena->reference ||
        end->ledger->header.finished > DONE_BLOCK_HANDLES / 2)
        return false;
    end->ledger->header.loan_count = HANDS;
    for (uint32_t hand = 0; hand < HANDS && stock->handles.count > 0; hand++) {
        uint64_t handle = stock->handles.items[0];
        if (end->ledger->loans[hand] != 0)
            continue;
        end->ledger->loans[hand] = handle;
        if (one_in(400)) {
            actor_die(actor);
            break;
        }
        stock_issue(actor, stock, 1);
        *message_of(handle) = (struct message){FATE_LOANED, .holder = end};
    }
    return false;
}

/* ---- Lists ---- */

static bool begin_list(struct actor *actor)
{
    const struct model_queue *queue = any_queue();

    if (queue && one_in(2))
        return ASK(actor, LIST_QUEUES, queue->handle) != NULL;
    if (queue)
        ((Wire__Number *)ASK(actor, LIST_MESSAGES, queue->handle))->value =
            (uint64_t)below(MESSAGE_SET_ASIDE + 1) << 56;
    return queue != NULL;
}

static void finish_list(struct actor *actor, const Wire__Reply *reply)
{
    reply_is(reply, queue_is_working(actor->pending.request.target) ? 0 : ESTALE);
}

const struct action watch_ledger_action = {"watch a ledger", 0, begin_watch, finish_watch};

const struct action queue_actions[] = {
    {"create a queue", 30, begin_create, finish_create},
    {"free a queue", 4, begin_free, finish_free},
    {"open an end", 120, begin_open, finish_open},
    {"close an end", 40, begin_close, finish_close},
    {"watch a ledger", 30, begin_watch, finish_watch},
    {"loan", 300, take_loans, NULL},
    {"list a queue", 8, begin_list, finish_list},
    {0},
};

/* ---- What must stay, and what must go ---- */

bool message_may_go(const struct object *object)
{
    enum fate fate = object->message.fate;

    if (fate == FATE_NONE || fate == FATE_LOANED || fate == FATE_RECEIVED)
        return false;
    return fate == FATE_ENDED || !handle_is_live(object->message.queue);
}

size_t queues_count_kept(const struct model_arena *arena)
{
    size_t count = 0;

    EACH(queue, world.queues)
    count += queue->arena == arena && !handle_is_live(queue->handle) &&
             count_ends(queue->handle, END_IS_IN_DOUBT) > 0;
    return count;
}

static uint64_t count_messages(const struct model_queue *queue, enum fate fate)
{
    uint64_t count = 0;

    EACH_MESSAGE(object)
    count += object->message.fate == fate && object->message.queue == queue->handle;
    return count;
}

static void check_places(const struct model_queue *queue)
{
    struct ring ring = ring_at(queue->header + 1, queue->capacity);
    uint64_t waiting = count_messages(queue, FATE_WAITING);
    uint64_t ready = 0;
    uint64_t held = 0;
    struct ring_spot spot;

    for (uint32_t i = 0; i < ring.capacity; i++) {
        ready += state_kind(ring.places[i].state) == PLACE_READY;
        held += state_is_held(ring.places[i].state);
    }
    REQUIRE(ready == waiting, "%" PRIu64 " messages are ready, not %" PRIu64, ready, waiting);
    REQUIRE(held == count_messages(queue, FATE_RECEIVED), "a place is held that is in no hands");
    EACH(actor, world.actors)
    EACH(end, actor->ends)
    if (end->state == END_IS_OPEN && end->queue == queue && !(queue->flags & QUEUE_BROADCAST))
        REQUIRE((ring_peek(&end->ring, &spot) == RING_FOUND) == (waiting > 0),
                "a message waits that a receiver cannot find");
}

static void check_report(void *argument)
{
    const struct model_queue *queue = argument;
    struct queue *real = map_get(&world.core->queues->by_handle, queue->handle);
    struct queue_report report;

    REQUIRE(real && queue_report(world.core, real, &report) == 0, "a queue is not reported");
    REQUIRE(report.depth == count_messages(queue, FATE_WAITING) &&
                report.in_hands == count_messages(queue, FATE_RECEIVED) &&
                report.set_aside == count_messages(queue, FATE_SET_ASIDE),
            "the messages of queue " HANDLE_FORMAT " are miscounted", queue->handle);
    REQUIRE(real->ends.count >= count_ends(queue->handle, END_IS_OPEN) &&
                real->ends.count <= count_ends(queue->handle, END_IS_IN_DOUBT),
            "the ends of queue " HANDLE_FORMAT " are miscounted", queue->handle);
    sightings[SAW_MESSAGE_SET_ASIDE] += report.set_aside;
}

/* No errand is under way. A message that was sent as its queue was freed stays until the last end
 * closes. */
void queues_check_idle(void)
{
    EACH_MESSAGE(object)
    REQUIRE(!message_may_go(object) || (object->message.fate != FATE_ENDED &&
                                        count_ends(object->message.queue, END_IS_IN_DOUBT) > 0),
            "message " HANDLE_FORMAT " leaks", object->handle);
    EACH(queue, world.queues)
    {
        if (queue_is_working(queue->handle)) {
            check_places(queue);
            daemon_call(check_report, queue);
        }
    }
}
