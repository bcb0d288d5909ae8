/* Records of one shape: aligned columns for people, an array of objects for --json. */
#pragma once

#include "client/handlectl/output/record.h"

#define COLUMN_GAP 2U

struct column {
    const char *title;
    bool is_numeric;
    size_t width;
};

struct cell {
    char *text;
    uint64_t number;
    enum tone tone;
};

struct row {
    struct cell *cells;
    size_t position; /* as it was added */
};

/* The first row gives the columns. With --json, rows are printed as they come. */
struct table {
    struct column columns[RECORD_MAX_FIELDS];
    size_t column_count;
    VECTOR(struct row) rows;
};

void table_open(struct table *table, const char *key);
void table_add(struct table *table, struct record record);
void table_sort(struct table *table, size_t column, bool descending);

/* Prints and frees. People get `if_empty`, unless it is NULL, in place of a table without rows. */
void table_close(struct table *table, const char *if_empty);
void table_free(struct table *table);
