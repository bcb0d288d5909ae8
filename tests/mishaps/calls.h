/* The public calls that send requests. */
#pragma once

#include "tests/mishaps/scene.h"

enum call_flag {
    CHANGES = 0x1,       /* the scene, when it succeeds */
    IS_QUEUED = 0x2,     /* it takes effect in the end, even if it fails */
    HAS_DOCUMENT = 0x4,  /* DOCUMENT is loaded beforehand */
    ON_DOCUMENT = 0x8,   /* the rival loads and drops it */
    ON_NAME = 0x10,      /* the rival binds NAME */
    ON_NEW_ARENA = 0x20, /* the rival uses it */
    WATCHES = 0x40,      /* NAME, or `scene.other` */
    CONNECTS = 0x80,     /* so it does not wait for a daemon that is away */
    IS_SERIES = 0x100,   /* of calls, so there is something to give back after a failure too */
};

struct call_row {
    const char *name;
    int (*call)(void);
    unsigned flags;

    /* Either may be NULL. The second gives up what a call that succeeded has handed over. */
    void (*prepare)(void);
    void (*give_back)(void);
};

extern const struct call_row call_rows[];
extern const size_t call_row_count;

/* A connection that a mishap can interrupt. */
int connect_caller(hd_client **out);
