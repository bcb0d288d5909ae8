/* Integers in decimal, of any length: an optional '-', then digits with no leading zero. */
#pragma once

#include "shm/support/text.h"

/* An integer with more bytes than this is beyond every double, so the rest need no look. */
#define DIGITS_TELLING_BYTES 320U

bool digits_only(struct text text);
bool digits_are_integer(struct text text);

/* The rest take a well-formed integer. False: it does not fit. */
bool digits_to_int(struct text integer, int64_t *out);

/* The nearest finite double. */
double digits_to_double(struct text integer);
