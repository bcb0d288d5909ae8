/* The client's half of queues, step by step, in the order of client/lib/queues/. */
#include "tests/sim/world.h"

#define STEPS(...)        \
    {                     \
        __VA_ARGS__, NULL \
    }

static bool is_broadcast(const struct model_end *end)
{
    return end->queue->flags & QUEUE_BROADCAST;
}

/* ---- The ledger ---- */

static void count_place(struct errand *errand)
{
    errand->end->ledger->header.held_places++;
}

static void uncount_place(struct errand *errand)
{
    errand->end->ledger->header.held_places--;
}

static void unlist_loan(struct errand *errand)
{
    errand->holder->ledger->loans[errand->hand] = 0;
}

static void relist_loan(struct errand *errand)
{
    errand->holder->ledger->loans[errand->hand] = errand->handle;
}

static void list_finished(struct errand *errand)
{
    struct ledger *ledger = errand->end->ledger;

    if (errand->finished == 0)
        return;
    ledger->header.done_count = DONE_BLOCK_HANDLES;
    ledger->done[0][ledger->header.finished] = errand->finished;
    message_of(errand->finished)->fate = FATE_ENDED;
}

static void count_finished(struct errand *errand)
{
    errand->end->ledger->header.finished += errand->finished != 0;
}

/* The library would queue a free as well. Without one, the daemon has to find the message. */
static void ask_for_watch(struct errand *errand)
{
    struct ledger_header *header = &errand->end->ledger->header;

    if (errand->finished != 0 && !header->is_watched)
        header->is_watched = errand->end->owes_watch = true;
}

/* ---- Leaving a place ---- */

static void clear_handle(struct errand *errand)
{
    errand->spot.place->handle = 0;
}

static void empty_place(struct errand *errand)
{
    place_empty(errand->spot.place);
}

#define LEAVE_PLACE clear_handle, empty_place, uncount_place

static void turn_to_old_place(struct errand *errand)
{
    errand->end = errand->holder;
    errand->spot.place = errand->holder->hands[errand->hand].place;
    errand->holder->hands[errand->hand].handle = 0;
}

static void give_back(struct errand *errand)
{
    ring_give_back(&errand->end->ring, errand->spot.place, errand->end->number);
    message_of(errand->handle)->fate = FATE_WAITING;
}

static errand_step *const finding_no_place[] = STEPS(uncount_place);
static errand_step *const giving_back[] = STEPS(turn_to_old_place, give_back, uncount_place);
static errand_step *const finishing[] =
    STEPS(turn_to_old_place, list_finished, count_finished, LEAVE_PLACE, ask_for_watch);
static errand_step *const giving_up_loan[] =
    STEPS(list_finished, count_finished, unlist_loan, ask_for_watch);

/* ---- Sending ---- */

static bool is_loan(const struct errand *errand)
{
    return errand->handle != errand->holder->hands[errand->hand].handle;
}

static void reserve(struct errand *errand)
{
    struct model_end *end = errand->end;
    uint64_t holder = state_holder(is_loan(errand) ? PLACE_FILLING : PLACE_FORWARDING, end->number);
    enum ring_result result = ring_reserve(&end->ring, holder, is_broadcast(end), &errand->spot);

    REQUIRE(result != RING_SCRIBBLED, "a sender finds a sound ring scribbled");
    if (result == RING_NOTHING) {
        errand->next = finding_no_place;
    } else if (errand->spot.place->handle != 0) {
        REQUIRE(is_broadcast(end), "a free place of a work queue has a message");
        errand->finished = errand->spot.place->handle;
        message_of(errand->finished)->fate = FATE_ENDED;
        sightings[SAW_MESSAGE_OVERWRITTEN]++;
    }
}

static void fill_place(struct errand *errand)
{
    errand->spot.place->number = 0;
    errand->spot.place->handle = errand->handle;
}

static void mark_leaving(struct errand *errand)
{
    errand->holder->ledger->header.forwarding_to = errand->end->ledger_number;
    place_change(errand->holder->hands[errand->hand].place, PLACE_TAKEN, PLACE_LEAVING);
}

static void unmark_leaving(struct errand *errand)
{
    place_change(errand->holder->hands[errand->hand].place, PLACE_LEAVING, PLACE_TAKEN);
}

static errand_step *const keeping_loan[] = STEPS(relist_loan, LEAVE_PLACE, ask_for_watch);
static errand_step *const keeping_received[] = STEPS(unmark_leaving, LEAVE_PLACE);

static void commit(struct errand *errand)
{
    if (ring_commit(&errand->end->ring, &errand->spot)) {
        *message_of(errand->handle) =
            (struct message){FATE_WAITING, errand->end->queue->handle, .sender = errand->life,
                             .sequence = ++world.messages_sent};
        sightings[is_loan(errand) ? SAW_MESSAGE_SENT : SAW_MESSAGE_SENT_ON]++;
    } else {
        errand->next = is_loan(errand) ? keeping_loan : keeping_received;
        sightings[SAW_SENDER_PASSED]++;
    }
}

static errand_step *const sending[] =
    STEPS(count_place, reserve, list_finished, count_finished, fill_place, unlist_loan, commit,
          uncount_place, ask_for_watch);
static errand_step *const sending_on[] =
    STEPS(count_place, reserve, fill_place, mark_leaving, commit, uncount_place, turn_to_old_place,
          LEAVE_PLACE);

/* ---- Receiving ---- */

static void check_waits(const struct model_end *end, uint64_t handle)
{
    const struct message *message = message_of(handle);

    REQUIRE(!queue_is_working(end->queue->handle) ||
                (message->fate == FATE_WAITING && message->queue == end->queue->handle),
            "a receiver gets " HANDLE_FORMAT ", which is not waiting in its queue", handle);
}

static void check_is_senders_first(const struct message *message)
{
    for (size_t i = 0; i < world.objects.count; i++) {
        const struct message *other = &world.objects.items[i].message;
        REQUIRE(other->fate != FATE_WAITING || other->queue != message->queue ||
                    other->sender != message->sender || other->sequence == 0 ||
                    other->sequence >= message->sequence,
                "a message overtakes an earlier one of its sender");
    }
}

static void peek(struct errand *errand)
{
    enum ring_result result = ring_peek(&errand->end->ring, &errand->spot);

    REQUIRE(result != RING_SCRIBBLED, "a receiver finds a sound ring scribbled");
    if (result == RING_FOUND)
        errand->handle = errand->spot.place->handle;
    else
        errand->next = NULL;
}

static void take(struct errand *errand)
{
    if (!ring_take(&errand->end->ring, &errand->spot, errand->end->number)) {
        errand->next = finding_no_place;
        return;
    }
    check_waits(errand->end, errand->handle);

    struct message *message = message_of(errand->handle);
    check_is_senders_first(message);
    message->fate = FATE_BEING_TAKEN;
    message->holder = errand->end;
    message->sequence = 0;
}

static void hand_over(struct errand *errand)
{
    struct ring_place *place = errand->spot.place;
    struct message *message = message_of(errand->handle);

    if (!queue_is_working(errand->end->queue->handle))
        return;
    REQUIRE(place->deaths == message->deaths, HANDLE_FORMAT " has outlived %u receivers, not %u",
            errand->handle, message->deaths, place->deaths);
    sightings[SAW_MESSAGE_REPEATED] += message->is_repeat_unseen;
    place->deaths_when_taken = place->deaths;
    message->fate = FATE_RECEIVED;
    message->is_repeat_unseen = false;
    errand->end->hands[errand->hand] = (struct received){errand->handle, place};
}

static void follow(struct errand *errand)
{
    struct model_end *end = errand->end;

    if (ring_follow(&end->ring, &end->turn, &errand->spot) != RING_FOUND)
        return;
    check_waits(end, errand->spot.place->handle);
    end->turn = turn_after(end->turn, end->ring.capacity);
}

static errand_step *const receiving[] = STEPS(peek, count_place, take, hand_over);
static errand_step *const following[] = STEPS(follow);

/* ---- Choosing ---- */

static errand_step *const *choose_for_message(struct errand *errand, bool is_received)
{
    const struct model_end *end = errand->end;
    bool may_send = end->state == END_IS_OPEN && end->writes &&
                    end->queue->arena == errand->holder->queue->arena &&
                    handle_is_live(end->queue->handle) && !(is_received && is_broadcast(end));

    if (may_send && !one_in(is_received ? 2 : 12))
        return is_received ? sending_on : sending;
    errand->end = errand->holder;
    if (is_received && one_in(4) && handle_is_live(errand->end->queue->handle))
        return giving_back;
    if (!is_received && !one_in(4))
        return NULL;
    errand->finished = errand->handle;
    return is_received ? finishing : giving_up_loan;
}

static void begin(struct actor *actor)
{
    struct errand *errand = &actor->errand;
    struct model_end *end = &actor->ends[below(ENDS)];
    uint32_t hand = below(HANDS);

    *errand = (struct errand){.life = actor->life, .end = end, .holder = end, .hand = hand};
    if (end->state != END_IS_OPEN)
        return;

    bool is_received = end->ledger->loans[hand] == 0 || one_in(3);
    errand->handle = is_received ? end->hands[hand].handle : end->ledger->loans[hand];
    if (errand->handle != 0) {
        errand->end = one_in(2) ? end : &actor->ends[below(ENDS)];
        errand->next = choose_for_message(errand, is_received);
    } else if (handle_is_live(end->queue->handle)) {
        errand->next = is_broadcast(end) ? following : receiving;
    }
}

void errand_advance(struct actor *actor)
{
    struct errand *errand = &actor->errand;

    if (!errand->next) {
        begin(actor);
        return;
    }
    (*errand->next++)(errand);
    trace("client %u takes a step with message " HANDLE_FORMAT " in queue " HANDLE_FORMAT,
          actor->id, errand->handle, errand->end->queue->handle);
    if (errand->next && !*errand->next)
        errand->next = NULL;
}

/* What clients can do between two of the daemon's stores, or while there is no daemon. */
void errands_interleave(void)
{
    struct actor *actor = world.profile->has_queues ? &world.actors[below(ACTORS)] : NULL;

    for (uint32_t steps = actor ? any_magnitude(6) : 0; steps > 0; steps--)
        errand_advance(actor);
}
