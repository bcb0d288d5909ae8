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

/* What to write, and the text of the latest attempt. */
struct print_job {
    const struct notation *notation;
    uint64_t limit;
    bool spells_only_trees; /* the notation refuses a cycle, and repeats what is shared */
    bool has_lines;         /* the value is an array, written as one element a line */
    bool spells_nan;        /* for the notation's use */
    byte_vector text;
};

struct printer {
    const struct print_job *job;
    const struct notation *notation;
    struct output output;
    const hd_guard *guard;
    hd_view root;
    VECTOR(struct print_frame) path;
    struct map lengths; /* of containers' text, by handle; 0 while they are on the path */
    bool assumes_tree;  /* `lengths` is not kept, and every meeting is a first */
    bool is_measured;   /* for the notation's use */
};

struct notation {
    /* Called before each value but keys. False: the notation has dealt with it, or has failed. It
     * must not say true to a cycle. */
    bool (*begin_value)(struct printer *printer, hd_view value, enum meeting meeting);
    const char *comma, *colon;
    size_t indent; /* 0: all on one line */
};

/* An hd_view_reader, whose context is a print_job. */
int print_view(void *context, const hd_guard *guard, hd_view value);

/* Ends the job, and returns `result` or its own failure. `*out` is NUL-terminated, and the caller's
 * to free(). `length` may be NULL. */
int print_finish(struct print_job *job, int result, char **out, size_t *length);

/* Writes `root`, and frees all but the output. */
void printer_run(struct printer *printer);
