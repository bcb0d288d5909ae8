/* A queue's bell: see `struct bell` in shm/queue/layout.h. Two ringers each add a message and ring,
 * and one waiter takes both, sleeping on the futex or in poll(). The first ringer can be killed or
 * stopped at any step. No message whose ringer has finished is left beside a sleeping waiter.
 *
 * Fails with DISARM_BEFORE_WAKING: a ringer that stops in between hides the waiter from the other.
 * Fails with NO_ARMED_AGAIN: a slow ringer disarms for a waiter that has come since.
 * Fails with NO_SECOND_LOOK: the message comes just before the bell is armed.
 * Fails with REST_AFTER_LOOKING: the poller clears the edge of a message that it has not seen. */

#define SLEEPERS 1
#define POLLERS 2
#define WAITERS 3

#ifdef NO_ARMED_AGAIN
#define ARMED_AGAIN 0
#else
#define ARMED_AGAIN 4
#endif

byte rings, armed;
bool is_on_futex, has_edge;
byte messages, announced; /* a bit for each ringer */
bool is_struck;

inline wake_sleepers()
{
    rings++;
    is_on_futex = false
}

inline disarm()
{
    d_step { armed = (armed == seen -> seen & ~WAITERS : armed) }
}

inline send_and_ring()
{
    messages = messages | mine;
    seen = armed;
#ifdef DISARM_BEFORE_WAKING
    disarm();
#endif
    if
    :: seen & SLEEPERS -> wake_sleepers()
    :: else
    fi;
    if
    :: seen & POLLERS -> has_edge = true
    :: else
    fi;
#ifndef DISARM_BEFORE_WAKING
    disarm();
#endif
    d_step { announced = announced | mine; seen = 0 }
}

/* If the first was killed, and not just stopped, the daemon wakes everybody. */
proctype ringer(byte mine)
{
    byte seen;

    { send_and_ring() } unless {
        d_step { is_struck && mine == 1 -> seen = 0 }
        if
        :: wake_sleepers(); has_edge = true; announced = announced | mine
        :: skip
        fi
    }
}

inline arm(kind)
{
    armed = (armed + ARMED_AGAIN) | kind
}

inline look()
{
    d_step { has_found = messages != 0; messages = messages & (messages - 1) }
}

inline sleep_on_futex()
{
    seen = rings;
    arm(SLEEPERS);
#ifndef NO_SECOND_LOOK
    look();
#endif
    d_step { is_on_futex = !has_found && rings == seen; seen = 0 }
    !is_on_futex
}

inline sleep_in_poll()
{
#ifndef REST_AFTER_LOOKING
    has_edge = false;
#endif
    arm(POLLERS);
    look();
#ifdef REST_AFTER_LOOKING
    has_edge = false;
#endif
    has_edge = has_edge || has_found;
    has_edge
}

proctype waiter()
{
    byte seen;
    bool has_found;

    do
    :: look();
        if
        :: has_found
        :: !has_found -> sleep_on_futex()
        :: !has_found -> sleep_in_poll()
        fi
    od
}

init
{
    atomic { run ringer(1); run ringer(2); run waiter() }
    if
    :: is_struck = true
    :: skip
    fi;
    do
    :: timeout -> assert(!(messages & announced))
    od
}
