/* Writing a graph of values as text, without recursion. A notation decides what differs. */
#pragma once

#include "client/print/output.h"
#include "shm/support/map.h"

/* How a value is met. */
enum meeting {
    MEETING_FIRST,  /* or it is not a container */
    MEETING_CYCLE,  /* inside itself */
    MEETING_SHARED, /* it has been written before */
};

struct print_frame {
    hd_view container;
    hd_handle handle;
    size_t next;    /* entry */
    uint64_t start; /* in the output */
};

struct printer {
    const struct notation *notation;
    struct output output;
    const hd_guard *guard;
    hd_view root;
    VECTOR(struct print_frame) path;
    struct map lengths; /* of containers' text, by handle; 0 while they are on the path */
    bool is_measured;   /* for the notation's use */
};

struct notation {
    /* Called before each value but keys. False: the notation has dealt with it, or has failed. It
     * must not say true to a cycle. */
    bool (*begin_value)(struct printer *printer, hd_view value, enum meeting meeting);
    const char *comma, *colon;
    size_t indent; /* 0: all on one line */
};

/* `*out` is NUL-terminated, and the caller's to free(). `length` may be NULL. */
int print_value(hd_client *client, hd_handle value, const struct notation *notation, uint64_t limit,
                char **out, size_t *length);

/* Writes `root`, and frees all but the output. */
void printer_run(struct printer *printer);
