/* The table of results, and its chart. */
#pragma once

#include "tests/bench/bench.h"

struct row {
    char work[96], other_name[48];
    double ratio, target;
};

/* In memory that the groups' processes share. */
struct results {
    size_t count;
    struct row rows[256];
};
extern struct results *results;

void report_open(void);
void chart_draw(const char *path);

static inline bool row_is_missed(const struct row *row)
{
    return row->target > 0 && row->ratio > row->target;
}
