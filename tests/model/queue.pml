/* Work queues: the steps of shm/queue/ring.c, of sending and receiving, and of the daemon's rescue.
 * One end is killed, or stopped for good, at any step, and the daemon is killed at any step of the
 * rescue. A stop that ends is just one of the interleavings. No message is lost, doubled, leaked or
 * out of order, and nobody sleeps who could go on.
 *
 * Each step is one access that other ends can observe, with the private work that follows it. The
 * state words are sequentially consistent, so there are no store buffers here. Ringing a bell is
 * one step; bell.pml takes it apart.
 *
 * Fails with COMMIT_BY_STORE: a sender that was passed puts its message behind the receivers.
 * Fails with LOAN_OUTLIVES_COMMIT: the rescue frees a message that was sent.
 * Fails with NO_LEAVING: a message that was being sent on is in both queues.
 * Fails with EMPTY_FORWARDING_FIRST: the next daemon takes such a message to have arrived.
 * Fails with COUNT_DEATHS_IN_PLACE: the next daemon counts the same death again.
 * Fails with NO_REMINDER: a receiver stops after taking, and a sender sleeps by a free place. */

#define CAPACITY 2
#define PLACES 4 /* of two queues */
#define ENDS 3
#define VICTIM 0
#define MESSAGES 5 /* they count from 1 */

#define EMPTY 0
#define FILLING 1
#define FORWARDING 2
#define READY 3
#define TAKEN 4
#define LEAVING 5
#define PASSED 8
#define ONE_TURN 64

#define STATE(turns, end, rest) ((turns) * ONE_TURN + (end) * 16 + (rest))
#define TURNS(s) ((s) / ONE_TURN)
#define KIND(s) ((s) & 7)
#define IS_NEXT_IN_LINE(s) (((s) & 15) == READY)
#define HAS_COME_BACK(s) (((s) & 15) == READY + PASSED)
#define IS_BEING_FILLED(s) (((s) & 15) == FILLING || ((s) & 15) == FORWARDING)
#define IS_VICTIMS(s) (KIND(s) != EMPTY && KIND(s) != READY && ((s) / 16 & 3) == VICTIM)

#define LAP(turn) ((turn) / CAPACITY)
#define AT(q, turn) ((q) * CAPACITY + (turn) % CAPACITY)
#define ARRIVALS(q) (2 * (q))
#define DEPARTURES(q) (2 * (q) + 1)
#define BIT(n) (1 << (n))

/* The queues, and the ledgers. A process here has one ledger for both its ends. */
short state[PLACES];
byte handle[PLACES], deaths[PLACES], deaths_when_taken[PLACES];
byte returned, tail[2], head[2], returns[2];
byte waiters[4]; /* for each bell, the ends that have armed it since it last rang */
byte loan[ENDS], done[ENDS];

/* Sets of messages. */
byte live, set_aside;

/* For the assertions only. `hands` has the places whose change an end has yet to announce. */
byte sent[2], taken, finished, deliveries[2 * MESSAGES], hands[ENDS];

mtype = { WELL, STOPPED, KILLED, RESCUED };
mtype fate = WELL;
byte last_queue;
bit may_pass = 1, may_give_back;

/* ---- The ends ---- */

mtype = {
    LOAN, BEGIN_RESERVING, LOOK_AT_TAIL, PASS_SENDER, LOOK_AGAIN, LOOK_AHEAD, SWAP, AWAIT_PLACE,
    MARK_LEAVING, COMMIT, MOVE_TAIL, UNMARK_LEAVING, LEAVE_NEW, RING_FOR_NEW, ANNOUNCE_NEW,
    BEGIN_PEEKING, READ_BITS, LOOK_AT_RETURNED, READ_HEAD, LOOK_AT_HEAD, CATCH_UP, REMIND,
    AWAIT_MESSAGE, TAKE, MOVE_HEAD, TELL_SENDERS, USE, MAKE_READY, COUNT_RETURN, ANNOUNCE_OLD,
    LEAVE_OLD, RING_FOR_OLD, IDLE
};

/* After every store. A halt after a load is the same as one before it. */
inline may_halt()
{
    if
    :: me == VICTIM && fate == WELL -> goto halt
    :: true
    fi
}

inline arm(bell) { waiters[bell] = waiters[bell] | BIT(me) }
inline stop_waiting(bell) { waiters[bell] = waiters[bell] & ~BIT(me) }
#define HAS_RUNG(bell) (!(waiters[bell] & BIT(me)))

inline ring_for(bell, p)
{
    waiters[bell] = 0;
    hands[me] = hands[me] & ~BIT(p);
    p = 0;
    may_halt()
}

inline place_empty(p)
{
    handle[p] = 0; may_halt();
    state[p] = STATE(TURNS(state[p]), 0, EMPTY); may_halt()
}

/* -- ring_reserve(), and sending -- */

#define TO last_queue
#define AT_TAIL state[AT(TO, turn)]
#define SHOWS_ROOM(turn) \
    (KIND(state[AT(TO, turn)]) == EMPTY || TURNS(state[AT(TO, turn)]) != LAP(turn))

inline begin_reserving()
{
    arm(DEPARTURES(TO)); turn = tail[TO]; step = LOOK_AT_TAIL
}

inline await_place()
{
    seen = 0; turn = 0; is_passing = false; step = AWAIT_PLACE
}

inline look_at_tail()
{
    seen = AT_TAIL;
    if
    :: TURNS(seen) != LAP(turn) ->
        turn = (TURNS(seen) - 1) * CAPACITY + turn % CAPACITY;
        is_passing = false;
        if
        :: IS_BEING_FILLED(seen) -> step = PASS_SENDER
        :: else -> turn++; seen = 0
        fi
    :: TURNS(seen) == LAP(turn) && IS_NEXT_IN_LINE(seen) -> await_place()
    :: else -> step = (KIND(seen) == EMPTY || is_passing -> SWAP : LOOK_AGAIN)
    fi
}

/* Two senders could pass each other for ever, so a running one is passed only once. */
#define MAY_PASS (may_pass || (IS_VICTIMS(seen) && fate != WELL))

inline pass_sender()
{
    if
    :: AT_TAIL == seen -> AT_TAIL = seen | PASSED; may_pass = false; turn++; may_halt()
    :: else
    fi;
    seen = 0; step = LOOK_AT_TAIL
}

/* One look of has_room_ahead(). */
inline look_for_room(ahead, is_last)
{
    if
    :: SHOWS_ROOM(turn + ahead) -> is_passing = true; step = SWAP
    :: !SHOWS_ROOM(turn + ahead) && !is_last && !IS_NEXT_IN_LINE(AT_TAIL) -> step = LOOK_AHEAD
    :: else -> await_place()
    fi
}

inline fill_place()
{
    deaths[new] = 0; deaths_when_taken[new] = 0; handle[new] = message; may_halt();
#ifndef LOAN_OUTLIVES_COMMIT
    loan[me] = 0; may_halt();
#endif
    step = (is_sender -> COMMIT : MARK_LEAVING)
}

inline swap_at_tail()
{
    step = LOOK_AT_TAIL;
    if
    :: AT_TAIL == seen && KIND(seen) == EMPTY ->
        new = AT(TO, turn);
        state[new] = STATE(LAP(turn) + 1, me, (is_sender -> FILLING : FORWARDING));
        hands[me] = hands[me] | BIT(new);
        stop_waiting(DEPARTURES(TO));
        is_passing = false;
        may_halt();
        fill_place()
    :: AT_TAIL == seen && KIND(seen) != EMPTY ->
        AT_TAIL = (seen + ONE_TURN) | PASSED; turn++; may_halt()
    :: else
    fi;
    seen = 0
}

#ifdef COMMIT_BY_STORE
#define WAS_PASSED false
#else
#define WAS_PASSED (state[new] & PASSED)
#endif

inline commit()
{
    if
    :: WAS_PASSED ->
        turn = 0;
        loan[me] = (is_sender -> message : 0);
        step = (is_sender -> LEAVE_NEW : UNMARK_LEAVING)
    :: else ->
        state[new] = STATE(TURNS(state[new]), 0, READY);
        sent[TO] = sent[TO] | BIT(message);
        step = MOVE_TAIL
    fi;
    may_halt()
}

inline toggle_leaving()
{
#ifndef NO_LEAVING
    state[old] = state[old] ^ TAKEN ^ LEAVING;
#endif
    may_halt()
}

/* -- ring_peek(), and receiving -- */

inline look_at_returned()
{
    old = (bits & BIT(AT(from, 0)) -> AT(from, 0) : AT(from, 1));
    if
    :: (bits & BIT(old)) && HAS_COME_BACK(state[old]) ->
        seen = state[old]; bits = 0; count = 0; step = TAKE
    :: (bits & BIT(old)) && !HAS_COME_BACK(state[old]) -> bits = bits & ~BIT(old); old = 0
    :: else -> returns_seen = count; bits = 0; count = 0; old = 0; step = READ_HEAD
    fi
}

#define TURNS_SINCE (TURNS(seen) - LAP(turn))

inline look_at_head()
{
    seen = state[AT(from, turn)];
    if
    :: TURNS_SINCE == 1 && IS_NEXT_IN_LINE(seen) -> old = AT(from, turn); step = TAKE
    :: TURNS_SINCE == 0 || (TURNS_SINCE == 1 && IS_BEING_FILLED(seen)) ->
        seen = 0; step = (has_moved -> CATCH_UP : REMIND)
    :: TURNS_SINCE > 1 -> turn = (TURNS(seen) - 2) * CAPACITY + turn % CAPACITY + 1; seen = 0
    :: else -> turn++; seen = 0
    fi;
    has_moved = step == LOOK_AT_HEAD
}

inline remind_senders()
{
#ifndef NO_REMINDER
    waiters[DEPARTURES(from)] = (turn != reminded_at -> 0 : waiters[DEPARTURES(from)]);
    reminded_at = turn;
#endif
    turn = 0
}

/* Messages 1 to 3 are from one sender. */
inline take()
{
    if
    :: state[old] == seen ->
        state[old] = STATE(TURNS(seen), me, TAKEN + PASSED);
        message = handle[old];
        assert(live & BIT(message));
        assert(from == 1 || last_queue == 0 || !(sent[1] & BIT(message)));
        assert(message % 3 == 1 || taken & BIT(message - 1));
        taken = taken | BIT(message);
        hands[me] = BIT(old);
        stop_waiting(ARRIVALS(from));
        step = MOVE_HEAD;
        may_halt()
    :: else -> seen = 0; turn = 0; old = 0; step = BEGIN_PEEKING
    fi
}

#define DELIVERIES deliveries[from * MESSAGES + message]

inline move_head_and_hand_over()
{
    if
    :: seen & PASSED -> returned = returned & ~BIT(old)
    :: else -> head[from] = turn + 1
    fi;
    seen = 0; turn = 0;
    may_halt();
    deaths_when_taken[old] = deaths[old];
    assert(deaths[old] >= DELIVERIES && deaths[old] <= (fate != WELL));
    DELIVERIES = deaths[old] + 1;
    may_halt()
}

inline use_message()
{
    if
    :: may_give_back ->
        may_give_back = false; DELIVERIES--;
        returned = returned | BIT(old); step = MAKE_READY; may_halt()
    :: from == last_queue ->
        done[me] = message; finished = finished | BIT(message); may_halt();
        place_empty(old); step = RING_FOR_OLD
    :: from != last_queue -> begin_reserving()
    fi
}

inline begin_peeking()
{
    arm(ARRIVALS(from));
    count = returns[from];
    if
    :: count != returns_seen -> step = READ_BITS
    :: else -> count = 0; step = READ_HEAD
    fi
}

inline take_next_loan()
{
    if
    :: message <= last ->
        live = live | BIT(message); loan[me] = message; step = BEGIN_RESERVING; may_halt()
    :: else -> step = IDLE
    fi
}

/* A sender of the messages up to `last`, or else a receiver. Each arms the bell before it tries.
 * One that sends on is started again if it is killed, and gets the same number. */
proctype queue_end(byte me, from, message, last)
{
    bool is_sender = last != 0, is_passing, has_moved;
    mtype step = (is_sender -> LOAN : BEGIN_PEEKING);
    short seen;
    byte turn, new, old, bits, count, returns_seen, reminded_at;

run_on:
    do
    :: atomic { step == LOAN -> take_next_loan() }
    :: d_step { step == BEGIN_RESERVING -> begin_reserving() }
    :: d_step { step == LOOK_AT_TAIL -> look_at_tail() }
    :: atomic { step == PASS_SENDER && (AT_TAIL != seen || MAY_PASS) -> pass_sender() }
    :: d_step { step == LOOK_AGAIN -> look_for_room(0, false) }
    :: d_step { step == LOOK_AHEAD -> look_for_room(1, true) }
    :: d_step { step == AWAIT_PLACE && HAS_RUNG(DEPARTURES(TO)) -> begin_reserving() }
    :: atomic { step == SWAP -> swap_at_tail() }
    :: atomic { step == MARK_LEAVING -> toggle_leaving(); step = COMMIT }
    :: atomic { step == COMMIT -> commit() }
    :: atomic { step == UNMARK_LEAVING -> toggle_leaving(); step = LEAVE_NEW }
    :: atomic { step == LEAVE_NEW -> place_empty(new); step = RING_FOR_NEW }
    :: atomic { step == RING_FOR_NEW -> ring_for(DEPARTURES(TO), new); step = BEGIN_RESERVING }
    :: atomic {
            step == MOVE_TAIL -> tail[TO] = turn + 1; turn = 0; loan[me] = 0; may_halt();
            step = (is_sender -> ANNOUNCE_NEW : LEAVE_OLD)
        }
    :: atomic { step == LEAVE_OLD -> place_empty(old); step = RING_FOR_OLD }
    :: atomic {
            step == ANNOUNCE_NEW -> ring_for(ARRIVALS(TO), new);
            if
            :: is_sender -> message++; take_next_loan()
            :: else -> step = BEGIN_PEEKING
            fi
        }

    :: d_step { step == BEGIN_PEEKING -> begin_peeking() }
    :: d_step { step == READ_BITS -> bits = returned; step = LOOK_AT_RETURNED }
    :: d_step { step == LOOK_AT_RETURNED -> look_at_returned() }
    :: d_step { step == READ_HEAD -> turn = head[from]; step = LOOK_AT_HEAD }
    :: d_step { step == LOOK_AT_HEAD -> look_at_head() }
    :: atomic { step == CATCH_UP -> head[from] = turn; step = REMIND; may_halt() }
    :: atomic { step == REMIND -> remind_senders(); step = AWAIT_MESSAGE; may_halt() }
    :: d_step { step == AWAIT_MESSAGE && HAS_RUNG(ARRIVALS(from)) -> begin_peeking() }
    :: atomic { step == TAKE -> take() }
    :: atomic { step == MOVE_HEAD -> move_head_and_hand_over(); step = TELL_SENDERS }
    :: atomic {
            step == TELL_SENDERS -> step = USE;
            if
            :: IS_NEXT_IN_LINE(state[AT(from, old + 1)])
            :: else -> waiters[DEPARTURES(from)] = 0; may_halt()
            fi
        }
    :: atomic { step == USE -> use_message() }
    :: atomic {
            step == MAKE_READY -> state[old] = STATE(TURNS(state[old]), 0, READY + PASSED);
            message = 0; step = COUNT_RETURN; may_halt()
        }
    :: atomic { step == COUNT_RETURN -> returns[from]++; step = ANNOUNCE_OLD; may_halt() }
    :: atomic { step == ANNOUNCE_OLD -> ring_for(ARRIVALS(from), old); step = BEGIN_PEEKING }
    :: atomic {
            step == RING_FOR_OLD -> ring_for(DEPARTURES(from), old);
            live = live & ~BIT(done[me]); done[me] = 0; message = 0;
            step = (from == last_queue -> BEGIN_PEEKING : ANNOUNCE_NEW)
        }
    od;

    atomic {
        skip;
halt:
        stop_waiting(0); stop_waiting(1); stop_waiting(2); stop_waiting(3);
        seen = 0; turn = 0; new = 0; old = 0; message = 0; is_passing = false;
        returns_seen = 0; reminded_at = 0; step = BEGIN_PEEKING;
        if
        :: fate = STOPPED
        :: fate = KILLED; run daemon(false)
        :: fate = KILLED; run daemon(true)
        fi
    }
    fate == RESCUED && from != last_queue;
    goto run_on
}

/* ---- The daemon ---- */

#define FOR_PLACES for (p : 0 .. PLACES - 1)

inline may_crash()
{
    if
    :: !has_crashed -> has_crashed = true; stage = FINDING; goto next_step
    :: true
    fi
}

inline empty_place()
{
    handle[p] = 0; may_crash();
    state[p] = state[p] & ~7; may_crash()
}

#ifdef COUNT_DEATHS_IN_PLACE
#define DEATHS_BEFORE deaths[p]
#else
#define DEATHS_BEFORE deaths_when_taken[p]
#endif

/* A place of the second queue that the victim holds beside a LEAVING one is FORWARDING. */
#define HAS_LEFT(p) \
    (found[p] == LEAVING && found_handle[2] != found_handle[p] && \
     found_handle[3] != found_handle[p])

inline settle_place()
{
    if
    :: !(live & BIT(found_handle[p])) || HAS_LEFT(p) -> empty_place(); found[p] = EMPTY
    :: else ->
        if
        :: found[p] == FILLING ->
            live = live & ~BIT(found_handle[p]); empty_place(); found[p] = EMPTY
        :: found[p] != FILLING && sets_aside ->
            set_aside = BIT(found_handle[p]); empty_place(); found[p] = EMPTY
        :: found[p] != FILLING && !sets_aside ->
            deaths[p] = DEATHS_BEFORE + 1; may_crash();
            returned = returned | 3 << p / CAPACITY * CAPACITY; may_crash();
            stage = RETURNING
        fi
    fi
}

#ifdef EMPTY_FORWARDING_FIRST
#define COMES_FIRST(kind) ((kind) == FORWARDING)
#else
#define COMES_FIRST(kind) ((kind) != EMPTY && (kind) != FORWARDING)
#endif

/* Leaves PLACES if none is left. */
inline choose_place()
{
    FOR_PLACES { if :: COMES_FIRST(found[p]) -> break :: else fi }
    if
    :: p == PLACES -> FOR_PLACES { if :: found[p] != EMPTY -> break :: else fi }
    :: else
    fi
}

mtype = { FINDING, SETTLING, RETURNING, WAKING };

/* Nobody else changes what it finds, so finding is one step. */
proctype daemon(bool sets_aside)
{
    byte p, found[PLACES], found_handle[PLACES];
    bool has_crashed;
    mtype stage = FINDING;

next_step:
    do
    :: d_step {
            stage == FINDING;
            FOR_PLACES {
                found[p] = (IS_VICTIMS(state[p]) -> KIND(state[p]) : EMPTY);
                found_handle[p] = (found[p] != EMPTY -> handle[p] : 0)
            }
            live = live & ~BIT(done[VICTIM]) & ~BIT(loan[VICTIM]);
            stage = SETTLING
        }
    :: atomic {
            stage == SETTLING -> choose_place();
            if
            :: p == PLACES ->
                returns[0]++; returns[1]++;
                FOR_PLACES { found_handle[p] = 0 }
                has_crashed = false; sets_aside = false; stage = WAKING
            :: p < PLACES && found[p] == FORWARDING -> empty_place(); found[p] = EMPTY
            :: else -> settle_place()
            fi
        }
    :: atomic {
            stage == RETURNING -> state[p] = state[p] & ~7 | READY; may_crash();
            found[p] = EMPTY; stage = SETTLING
        }
    :: atomic {
            stage == WAKING;
            waiters[0] = 0; waiters[1] = 0; waiters[2] = 0; waiters[3] = 0;
            loan[VICTIM] = 0; done[VICTIM] = 0; hands[VICTIM] = 0;
            fate = RESCUED;
            break
        }
    od
}

/* ---- The scenes, and what must hold when nobody can move ---- */

inline check_at_rest()
{
    FOR_PLACES {
        if
        :: fate != STOPPED -> assert(KIND(state[p]) == EMPTY)
        :: fate == STOPPED && waiters[ARRIVALS(p / CAPACITY)] && !(hands[VICTIM] & BIT(p)) ->
            assert(KIND(state[p]) != READY);
            assert(KIND(state[p]) != EMPTY || !waiters[DEPARTURES(p / CAPACITY)])
        :: else
        fi
    }
    assert(fate == STOPPED || (live == set_aside && (sent[0] | sent[1]) == (finished | set_aside)));
    assert(fate == STOPPED || !(waiters[DEPARTURES(0)] | waiters[DEPARTURES(1)]));
    p = 0
}

#define SENDER(me, first, last) queue_end(me, 0, first, last)
#define RECEIVER(me, from) queue_end(me, from, 0, 0)

inline begin_with_message()
{
    state[0] = STATE(1, 0, READY); handle[0] = 1; live = BIT(1); sent[0] = BIT(1)
}

init
{
    byte p;
    bool has_late_receiver;

    atomic {
        if
        :: /* A message is sent on, and received at once. */
            begin_with_message();
            last_queue = 1;
            run RECEIVER(0, 0); run RECEIVER(2, 1)
        :: /* A message is sent on, and another sender may pass it. */
            begin_with_message();
            last_queue = 1; has_late_receiver = true;
            run RECEIVER(0, 0); run SENDER(1, 4, 4)
        :: /* Senders pass each other. */
            run SENDER(0, 4, 4); run SENDER(1, 1, 2); run RECEIVER(2, 0)
        :: /* A message is given back. The turn after its own is void. */
            begin_with_message();
            state[1] = STATE(1, 0, EMPTY); may_give_back = true;
            run RECEIVER(0, 0); run RECEIVER(1, 0); run SENDER(2, 2, 2)
        :: /* The ring goes round a receiver. */
            begin_with_message();
            run RECEIVER(0, 0); run RECEIVER(1, 0); run SENDER(2, 2, 3)
        fi
    }
    do
    :: atomic { timeout && has_late_receiver -> has_late_receiver = false; run RECEIVER(2, 1) }
    :: atomic { timeout && !has_late_receiver -> check_at_rest() }
    od
}
