/* JSON numbers as values: exactly as written, or not at all. */
#pragma once

#include "shm/support/text.h"

#include <handled/value.h>

struct number {
    struct text literal;
    bool is_integer; /* it has neither a fraction nor an exponent */
    bool is_short;   /* its magnitude is exactly digits * 10^power */
    uint64_t digits;
    int64_t power;
};

/* False if no well-formed number starts at the offset. */
bool number_scan(struct text text, size_t start, struct number *out);

/* -ERANGE: it would change by more than rounding. */
int number_add(hd_builder *builder, const struct number *number);
