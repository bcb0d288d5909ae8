#include "shm/queue/ring.h"

/* How often a sender looks at a place that another is filling before it passes it. Filling takes a
 * few stores, so after this many looks the other has most likely been preempted. */
#define PATIENCE_LOOKS 200U

struct ring ring_at(void *start, uint32_t capacity)
{
    struct ring_header *header = start;

    return (struct ring){header, (void *)((char *)start + ring_places_offset(capacity)), capacity,
                         LOAD_RELAXED(header->returns) - 1, 0};
}

/* These loads and swaps are sequentially consistent: a waiter arms the queue's bell and then looks
 * at the places, while a sender changes a place and then looks at the bell. */
static inline uint64_t load_state(const struct ring_place *place)
{
    return __atomic_load_n(&place->state, __ATOMIC_SEQ_CST);
}

static inline bool swap_state(struct ring_place *place, uint64_t expected, uint64_t wanted)
{
    return __atomic_compare_exchange_n(&place->state, &expected, wanted, false, __ATOMIC_SEQ_CST,
                                       __ATOMIC_RELAXED);
}

static inline bool is_being_filled(uint64_t state)
{
    return (uint16_t)state == PLACE_FILLING || (uint16_t)state == PLACE_FORWARDING;
}

/* A walk over a sound ring ends within a few laps, unless others keep overtaking it, and they move
 * the hint as they go. */
struct walk {
    const uint64_t *shared_hint;
    uint64_t hint;
    uint64_t steps_left;
};

static inline uint64_t walk_begin(struct walk *walk, const struct ring *ring, const uint64_t *hint)
{
    *walk = (struct walk){hint, LOAD_ACQUIRE(*hint), (uint64_t)ring->capacity * 4 + 1024};
    return turn_checked(walk->hint, ring->capacity);
}

static inline bool walk_goes_on(struct walk *walk, const struct ring *ring, uint64_t *turn)
{
    if (LIKELY(walk->steps_left-- > 0))
        return true;
    if (LOAD_ACQUIRE(*walk->shared_hint) == walk->hint)
        return false;
    *turn = walk_begin(walk, ring, walk->shared_hint);
    return true;
}

/* False if its sender has finished meanwhile, or somebody else has passed it. */
static bool pass_sender(struct ring_place *place, uint64_t state)
{
    for (uint32_t looks = 0; looks < PATIENCE_LOOKS; looks++) {
        spin_pause();
        if (load_state(place) != state)
            return false;
    }
    return swap_state(place, state, state | STATE_PASSED);
}

static inline bool is_free(uint64_t state, bool overwrites)
{
    return state_kind(state) == PLACE_EMPTY || (overwrites && state_kind(state) == PLACE_READY);
}

/* Whether passing the places that are out of line, from this turn on, would lead to a free one. */
static bool has_room_ahead(const struct ring *ring, uint64_t turn, bool overwrites)
{
    for (uint32_t steps = 0; steps < ring->capacity; steps++) {
        uint64_t state = load_state(&ring->places[turn_index(turn)]);
        if (is_free(state, overwrites) || state_turns(state) != turn_lap(turn))
            return true;
        if (state_is_next_in_line(state))
            return false;
        turn = turn_after(turn, ring->capacity);
    }
    return false;
}

/* A turn is used only once every earlier one is filled or void. So receivers can stop at the first
 * place that is still being filled, and each sender's messages stay in order. */
enum ring_result ring_reserve(const struct ring *ring, uint64_t holder, bool overwrites,
                              struct ring_spot *out)
{
    struct walk walk;
    uint64_t turn = walk_begin(&walk, ring, &ring->header->tail);
    bool is_passing = false;

    while (walk_goes_on(&walk, ring, &turn)) {
        struct ring_place *place = &ring->places[turn_index(turn)];
        uint64_t state = load_state(place);
        uint64_t reserved = turn_make(turn_lap(turn) + 1, 0) | holder;

        if (UNLIKELY(state_turns(state) != turn_lap(turn))) {
            turn = turn_make(state_turns(state) - 1, turn_index(turn));
            if (!is_being_filled(state) || pass_sender(place, state))
                turn = turn_after(turn, ring->capacity);
            is_passing = false;
        } else if (LIKELY(is_free(state, overwrites))) {
            if (UNLIKELY(!swap_state(place, state, reserved)))
                continue;
            *out = (struct ring_spot){place, turn, reserved};
            return RING_FOUND;
        } else if (state_is_next_in_line(state) ||
                   !(is_passing || (is_passing = has_room_ahead(ring, turn, overwrites)))) {
            return RING_NOTHING;
        } else if (swap_state(place, state, (state + STATE_ONE_TURN) | STATE_PASSED)) {
            turn = turn_after(turn, ring->capacity);
        }
    }
    return RING_SCRIBBLED;
}

bool ring_may_have_room(const struct ring *ring)
{
    return has_room_ahead(ring, ring_find_tail(ring), false);
}

/* A bit may be set for a place that has no such message; see daemon/queues/rescue.c. */
static bool find_returned(const struct ring *ring, uint32_t from, struct ring_spot *out)
{
    for (uint32_t first = from / 64 * 64; first < ring->capacity; first += 64) {
        uint64_t bits = LOAD_ACQUIRE(ring->header->returned[first / 64]);
        for (; bits != 0 && first + lowest_bit(bits) < ring->capacity; bits &= bits - 1) {
            uint32_t index = first + lowest_bit(bits);
            uint64_t state = load_state(&ring->places[index]);
            if (index >= from && (uint16_t)state == (PLACE_READY | STATE_PASSED)) {
                *out = (struct ring_spot){&ring->places[index], index, state};
                return true;
            }
        }
    }
    return false;
}

/* Senders never pass a message that is next in line. So if a place has had a later turn than this
 * one, all that lay up to a lap before that has been taken, or in a broadcast, overwritten. */
static ALWAYS_INLINE enum ring_result find_next(const struct ring *ring, struct walk *walk,
                                                uint64_t *turn, struct ring_spot *out)
{
    while (walk_goes_on(walk, ring, turn)) {
        struct ring_place *place = &ring->places[turn_index(*turn)];
        uint64_t state = load_state(place);
        uint32_t turns_since = state_turns(state) - turn_lap(*turn);

        if (turns_since == 1 && state_is_next_in_line(state)) {
            *out = (struct ring_spot){place, *turn, state};
            return RING_FOUND;
        }
        if (turns_since == 0 || (turns_since == 1 && is_being_filled(state)))
            return RING_NOTHING;
        if (turns_since != 1)
            *turn = turn_make(state_turns(state) - 2, turn_index(*turn));
        *turn = turn_after(*turn, ring->capacity);
    }
    return RING_SCRIBBLED;
}

enum ring_result ring_peek(struct ring *ring, struct ring_spot *out)
{
    uint32_t returns = __atomic_load_n(&ring->header->returns, __ATOMIC_SEQ_CST);
    struct walk walk;

    if (UNLIKELY(returns != ring->returns_seen)) {
        if (find_returned(ring, 0, out))
            return RING_FOUND;
        ring->returns_seen = returns;
    }

    uint64_t turn = walk_begin(&walk, ring, &ring->header->head);
    enum ring_result result = find_next(ring, &walk, &turn, out);
    if (result != RING_NOTHING)
        return result;
    if (UNLIKELY(turn != walk.hint))
        STORE_RELEASE(ring->header->head, turn);
    ring->empty_at = turn;
    return result;
}

bool ring_take(const struct ring *ring, const struct ring_spot *spot, uint32_t end)
{
    uint32_t index = turn_index(spot->turn);
    uint64_t taken =
        turn_make(state_turns(spot->state), 0) | state_holder(PLACE_TAKEN, end) | STATE_PASSED;

    if (!swap_state(spot->place, spot->state, taken))
        return false;
    if (UNLIKELY(spot->state & STATE_PASSED))
        __atomic_fetch_and(&ring->header->returned[index / 64], ~((uint64_t)1 << index % 64),
                           __ATOMIC_SEQ_CST);
    else
        STORE_RELEASE(ring->header->head, turn_after(spot->turn, ring->capacity));
    return true;
}

void ring_give_back(const struct ring *ring, struct ring_place *place, uint32_t end)
{
    size_t index = (size_t)(place - ring->places);

    __atomic_fetch_or(&ring->header->returned[index / 64], (uint64_t)1 << index % 64,
                      __ATOMIC_SEQ_CST);
    __atomic_fetch_xor(&place->state, state_holder(PLACE_TAKEN, end) ^ PLACE_READY,
                       __ATOMIC_SEQ_CST);
    __atomic_fetch_add(&ring->header->returns, 1, __ATOMIC_SEQ_CST);
}

uint64_t ring_find_tail(const struct ring *ring)
{
    struct walk walk;
    uint64_t turn = walk_begin(&walk, ring, &ring->header->tail);

    while (walk_goes_on(&walk, ring, &turn)) {
        uint64_t state = load_state(&ring->places[turn_index(turn)]);
        if (state_turns(state) == turn_lap(turn))
            break;
        turn = turn_make(state_turns(state) - 1, turn_index(turn));
        if (is_being_filled(state))
            break;
        turn = turn_after(turn, ring->capacity);
    }
    return turn;
}

uint64_t ring_depth(struct ring *ring)
{
    struct ring_spot spot;
    struct walk walk;
    uint64_t head = walk_begin(&walk, ring, &ring->header->head);
    uint64_t depth = 0;

    if (find_next(ring, &walk, &head, &spot) == RING_FOUND)
        depth = turns_between(head, ring_find_tail(ring), ring->capacity);
    if (LOAD_ACQUIRE(ring->header->returns) == ring->returns_seen)
        return depth;
    for (uint32_t from = 0; find_returned(ring, from, &spot); from = turn_index(spot.turn) + 1)
        depth++;
    return min_u64(depth, ring->capacity);
}

/* An empty place keeps the number of the last message that it had. */
uint64_t ring_number_before(const struct ring *ring, uint64_t turn)
{
    uint32_t index = turn_index(turn);
    uint64_t highest = 0;

    for (uint32_t steps = 0; steps < ring->capacity; steps++) {
        index = (index == 0 ? ring->capacity : index) - 1;

        uint64_t state = load_state(&ring->places[index]);
        uint64_t number = LOAD_RELAXED(ring->places[index].number);
        if (state_kind(state) == PLACE_READY)
            return number;
        if (state == 0)
            break;
        highest = max_u64(highest, number);
    }
    return highest;
}

struct ring_place *ring_take_oldest(const struct ring *ring, uint32_t end)
{
    uint64_t turn = ring_find_tail(ring);

    for (uint32_t steps = 0; steps < ring->capacity; steps++) {
        struct ring_place *place = &ring->places[turn_index(turn)];
        uint64_t state = load_state(place);
        uint64_t taken =
            turn_make(state_turns(state), 0) | state_holder(PLACE_FILLING, end) | STATE_PASSED;

        if (state_is_next_in_line(state) && swap_state(place, state, taken))
            return place;
        turn = turn_after(turn, ring->capacity);
    }
    return NULL;
}

enum ring_result ring_follow(const struct ring *ring, uint64_t *turn, struct ring_spot *out)
{
    struct walk walk;
    uint64_t own = *turn;

    /* Not the hint itself, whose line the sender would have to fetch back for every message. */
    walk = (struct walk){&own, own, (uint64_t)ring->capacity * 4 + 1024};
    return find_next(ring, &walk, turn, out);
}
