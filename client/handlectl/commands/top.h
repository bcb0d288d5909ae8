/* top: samples and their tables (top.c), and the full-screen display of them (top_screen.c). */
#pragma once

#include "client/handlectl/queue_survey.h"

/* In every table the name stands second, and then the columns that matter most. */
#define TOP_NAME_COLUMN 1U

enum top_page {
    TOP_ARENAS,
    TOP_CLIENTS,
    TOP_QUEUES,
    TOP_PAGES,
};

struct sample {
    struct snapshot snapshot;
    struct queue_survey survey;
    uint64_t taken_ms; /* 0: none yet */
};

struct top_order {
    size_t column;
    bool descending;
};

struct top {
    struct sample now, before;
    int interval_ms;
    enum top_page page;
    struct top_order orders[TOP_PAGES];
};

/* After a failure, the samples are as they were. */
int top_sample(struct top *top);

/* What the page lists, such as "arenas". */
const char *top_subject(enum top_page page);

/* Goes to the next page. That of the queues is left out while there are none. */
void top_turn_page(struct top *top);

/* The page's rows, in their order. */
void top_tabulate(const struct top *top, enum top_page page, struct table *table);

/* Numbers are sorted with the largest first, and text with the smallest. A column one past either
 * end is that at the other. */
void top_sort_by(struct top *top, size_t column);

/* Two lines about the daemon, escaped, and the caller's to free. */
char *top_title(const struct top *top);
char *top_totals(const struct top *top);

/* Until the user quits. There must be a first sample. */
void top_run_screen(struct top *top);
