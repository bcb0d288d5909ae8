/* Makes something go wrong at a chosen request of a library call.
 *
 * This program defines send() and the calls that the library waits with, so the library gets ours.
 * They count its requests, and strike. Time is simulated while it waits in vain, so a time-out
 * takes no real time, and a slow machine cannot cause one. */
#pragma once

#include "shm/support/basics.h"

enum mishap_kind {
    MISHAP_NONE,

    /* The caller gets no reply until it has given up. */
    MISHAP_UNSENT,    /* the socket takes nothing */
    MISHAP_UNAPPLIED, /* the daemon is stopped, and applies the request afterwards */
    MISHAP_APPLIED,

    /* The daemon is killed, before or after it applies the request. A new one starts at once... */
    MISHAP_RESTART_BEFORE,
    MISHAP_RESTART_AFTER,

    /* ...or once the caller has given up. */
    MISHAP_OUTAGE_BEFORE,
    MISHAP_OUTAGE_AFTER,

    MISHAP_KINDS,
};

/* When the second client acts. */
enum moment {
    BEFORE_REQUEST,
    BEFORE_REPLY, /* for a request that is applied at once; otherwise as BEFORE_REQUEST */
    AFTER_CALL,   /* but before the caller reads a late reply */
    MOMENTS,
};

struct mishap {
    enum mishap_kind kind;
    unsigned request; /* counted from 0 */
    bool interrupts;  /* the caller gives up by its interrupt check, not by its time-out */
    enum moment moment;
    void (*interleave)(void);
};

static inline bool mishap_stalls(enum mishap_kind kind)
{
    return kind != MISHAP_NONE && kind != MISHAP_RESTART_BEFORE && kind != MISHAP_RESTART_AFTER;
}

/* Around one call. The second lets the daemon serve again, and returns how many requests the call
 * sent up to and with the chosen one. */
void mishap_begin(struct mishap mishap);
unsigned mishap_end(void);

/* For hd_connect_options. */
bool mishap_interrupt_check(void *context);
