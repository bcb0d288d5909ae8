/* A ring: the places of a queue, and the lock-free steps that pass messages through them.
 * tests/model/queue.pml checks them.
 *
 * Each place has one word that says what is in it and which end holds it, and every step is one
 * atomic change of such a word. So wherever a process is killed, the words say what it had in its
 * hands, and the daemon puts that right (daemon/queues/rescue.c).
 *
 *     EMPTY -> FILLING    -> READY -> TAKEN -> EMPTY      a loan is sent, received and done
 *     EMPTY -> FORWARDING -> READY             the same for a message from another place,
 *                    TAKEN -> LEAVING -> EMPTY while this happens in that place
 *                    TAKEN -> READY            it is given back, or its receiver has died
 *
 * Places take turns, round and round. Nobody waits for an end that holds a place: a sender marks
 * the place as passed, which makes that turn void, and goes on to the next. A sender that was
 * passed while it filled its place gives the place up and tries again. A message that is READY in a
 * passed place has come back, and receivers find it through the ring's `returned` bits.
 *
 * Any writer of the arena can scribble over a ring. So its size is kept in private memory, every
 * index is checked, and every walk is bounded. */
#pragma once

#include "shm/shared.h"
#include "shm/support/basics.h"

enum place_kind {
    PLACE_EMPTY,
    PLACE_FILLING,
    PLACE_FORWARDING,
    PLACE_READY,
    PLACE_TAKEN,
    PLACE_LEAVING,
};

/* A state is [turns:32 | end:16 | passed:8 | kind:8]. `turns` counts the turns that the place has
 * had. The kind has a byte to itself, since one byte is all that the daemon can write atomically
 * without mapping the file. */
#define STATE_PASSED ((uint64_t)0x100)
#define STATE_ONE_TURN ((uint64_t)1 << 32)

struct ring_place {
    uint64_t state;
    uint64_t handle; /* 0 in an empty place */
    uint64_t size;
    union {
        uint64_t number; /* in a broadcast: how many messages were sent up to this one */
        struct {
            uint32_t deaths; /* of receivers that held it */

            /* A copy, from which the daemon computes the above. If it is killed and does that
             * again, it gets the same result. */
            uint32_t deaths_when_taken;
        };
    };
};
_Static_assert(sizeof(struct ring_place) == 32, "the layout is fixed");

static inline enum place_kind state_kind(uint64_t state)
{
    return (enum place_kind)(state & 0xffU);
}

static inline uint32_t state_end(uint64_t state)
{
    return (uint32_t)state >> 16;
}

static inline uint32_t state_turns(uint64_t state)
{
    return (uint32_t)(state >> 32);
}

/* The part of a state that only its holder changes. */
static inline uint64_t state_holder(enum place_kind kind, uint32_t end)
{
    return (uint64_t)end << 16 | kind;
}

static inline bool state_is_held(uint64_t state)
{
    return state_kind(state) != PLACE_EMPTY && state_kind(state) != PLACE_READY;
}

static inline bool state_is_held_as(uint64_t state, enum place_kind kind, uint32_t end)
{
    return (state & 0xffff00ffU) == state_holder(kind, end);
}

/* Whether it has a message that waits for its first receiver. */
static inline bool state_is_next_in_line(uint64_t state)
{
    return (uint16_t)state == PLACE_READY;
}

/* Two cache lines, since processors fetch them in pairs. */
#define APART_BYTES 128U

/* A turn is [lap:32 | index:32]. `tail` and `head` are only hints: every turn before the first is
 * filled or void, and every turn before the second is taken or void. All zero is an empty ring. */
struct ring_header {
    _Alignas(APART_BYTES) uint64_t tail;
    _Alignas(APART_BYTES) uint64_t head;
    _Alignas(APART_BYTES) uint32_t returns; /* changes whenever a message has come back */

    /* A bit for each place; the places follow. Whoever holds a place sets its bit before making it
     * READY again, and clears the bit after taking it. */
    _Alignas(APART_BYTES) uint64_t returned[];
};

static inline uint64_t ring_places_offset(uint32_t capacity)
{
    return sizeof(struct ring_header) + round_up(capacity, APART_BYTES * 8) / 8;
}

static inline uint64_t ring_bytes(uint32_t capacity)
{
    return ring_places_offset(capacity) + (uint64_t)capacity * sizeof(struct ring_place);
}

static inline uint64_t turn_make(uint32_t lap, uint32_t index)
{
    return (uint64_t)lap << 32 | index;
}

static inline uint32_t turn_lap(uint64_t turn)
{
    return (uint32_t)(turn >> 32);
}

static inline uint32_t turn_index(uint64_t turn)
{
    return (uint32_t)turn;
}

static inline uint64_t turn_after(uint64_t turn, uint32_t capacity)
{
    return turn_index(turn) + 1 < capacity ? turn + 1 : turn_make(turn_lap(turn) + 1, 0);
}

/* A hint from shared memory, made safe to index with. */
static inline uint64_t turn_checked(uint64_t hint, uint32_t capacity)
{
    return turn_index(hint) < capacity ? hint : turn_make(turn_lap(hint), 0);
}

/* How many turns lie between the two, up to a whole ring. */
static inline uint32_t turns_between(uint64_t from, uint64_t to, uint32_t capacity)
{
    int64_t laps = (int32_t)(turn_lap(to) - turn_lap(from));
    int64_t turns = laps * capacity + turn_index(to) - turn_index(from);

    return turns < 0 ? 0 : (uint32_t)min_u64((uint64_t)turns, capacity);
}

/* ---- One end's use of a ring ---- */

struct ring {
    struct ring_header *header;
    struct ring_place *places;
    uint32_t capacity;
    uint32_t returns_seen; /* when nothing was found to have come back */
    uint64_t empty_at;     /* the turn at which a receiver last found nothing */
};

struct ring ring_at(void *start, uint32_t capacity);

/* A place, and the state in which this end has seen or left it. */
struct ring_spot {
    struct ring_place *place;
    uint64_t turn;
    uint64_t state;
};

enum ring_result {
    RING_FOUND,
    RING_NOTHING,   /* the ring is full, or for a receiver, empty */
    RING_SCRIBBLED, /* its turns make no sense */
};

/* Takes the next free place, as `holder`. In a broadcast that may have the oldest message in it. */
enum ring_result ring_reserve(const struct ring *ring, uint64_t holder, bool overwrites,
                              struct ring_spot *out);

/* Makes the reserved place READY. False: it was passed meanwhile, and is still the caller's. */
static inline bool ring_commit(const struct ring *ring, const struct ring_spot *spot)
{
    uint64_t expected = spot->state;
    uint64_t ready = turn_make(state_turns(expected), PLACE_READY);

    /* Releases the message, and is the fence before the look at the queue's bell. */
    if (!__atomic_compare_exchange_n(&spot->place->state, &expected, ready, false, __ATOMIC_SEQ_CST,
                                     __ATOMIC_RELAXED))
        return false;
    STORE_RELEASE(ring->header->tail, turn_after(spot->turn, ring->capacity));
    return true;
}

/* Finds a message that has come back, or else the next in line, and leaves it there. */
enum ring_result ring_peek(struct ring *ring, struct ring_spot *out);

/* False: another end was quicker. */
bool ring_take(const struct ring *ring, const struct ring_spot *spot, uint32_t end);

/* These are for the holder of a place, and keep the parts of its state that others change. */
static inline void place_change(struct ring_place *place, enum place_kind from, enum place_kind to)
{
    __atomic_fetch_xor(&place->state, (uint64_t)(from ^ to), __ATOMIC_SEQ_CST);
}

static inline void place_empty(struct ring_place *place)
{
    STORE_RELEASE(place->handle, 0);
    __atomic_fetch_and(&place->state, ~(STATE_ONE_TURN - 1), __ATOMIC_SEQ_CST);
}

void ring_give_back(const struct ring *ring, struct ring_place *place, uint32_t end);

/* Whether a sender would find a place. A guess that errs towards true. */
bool ring_may_have_room(const struct ring *ring);

/* About how many messages wait. It counts void turns too. */
uint64_t ring_depth(struct ring *ring);

/* ---- Broadcasts, whose receivers write nothing and keep their own turn ---- */

/* The first turn that has no message yet. */
uint64_t ring_find_tail(const struct ring *ring);

/* The number of the last message before this turn, or 0. */
uint64_t ring_number_before(const struct ring *ring, uint64_t turn);

/* Finds the first message from `*turn` on that is not overwritten, and moves `*turn` to it. */
enum ring_result ring_follow(const struct ring *ring, uint64_t *turn, struct ring_spot *out);

/* Takes the place of the oldest message out of line, as FILLING. NULL if there is no message. */
struct ring_place *ring_take_oldest(const struct ring *ring, uint32_t end);
