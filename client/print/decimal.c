#include "client/print/decimal.h"

#include <float.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SCALAR_BYTES 48U
#define FRACTION_BITS (DBL_MANT_DIG - 1)
#define EXACT_MAX_PLACES 27 /* five to this power fits 63 bits */

__extension__ typedef unsigned __int128 wide;

static double decimal_value(struct decimal decimal)
{
    char text[SCALAR_BYTES];
    snprintf(text, sizeof(text), "%" PRIu64 "e%d", decimal.digits, decimal.exponent);
    return strtod(text, NULL);
}

static struct decimal decimal_nearest(double value, int precision)
{
    struct decimal decimal = {0};
    char text[SCALAR_BYTES];
    const char *at = text;

    snprintf(text, sizeof(text), "%.*e", precision - 1, value);
    for (; *at != 'e'; at++)
        if (*at >= '0' && *at <= '9')
            decimal.digits = decimal.digits * 10 + (uint64_t)(*at - '0');
    decimal.exponent = (int)strtol(at + 1, NULL, 10) - (precision - 1);
    return decimal;
}

/* A normal double that needs fewer than DBL_DIG digits comes out with zeros after them. */
static struct decimal search_by_printing(double value)
{
    for (int precision = value < DBL_MIN ? 1 : DBL_DIG; precision < DBL_DECIMAL_DIG; precision++) {
        struct decimal decimal = decimal_nearest(value, precision);
        double nearest = decimal_value(decimal);
        if (nearest == value)
            return decimal;

        /* Doubles lie twice as far apart above a power of two, so the next one up may do. */
        decimal.digits++;
        if (nearest < value && decimal_value(decimal) == value)
            return decimal;
    }
    return decimal_nearest(value, DBL_DECIMAL_DIG);
}

/* For everyday magnitudes, in exact integer arithmetic, and twenty times as fast. The value is
 * mantissa / 2^shift, so with n decimal places its digits are mantissa * 5^n / 2^(shift - n),
 * rounded. They read back if they are off by less than half of the mantissa's last bit. False: the
 * value is out of this range, or on one of the edges that are left to the other way. */
static bool search_exactly(double value, struct decimal *out)
{
    uint64_t bits;

    memcpy(&bits, &value, sizeof(bits));
    uint64_t fraction = bits & (((uint64_t)1 << FRACTION_BITS) - 1);
    uint64_t mantissa = fraction | (uint64_t)1 << FRACTION_BITS;
    int shift = DBL_MAX_EXP - 1 + FRACTION_BITS - (int)(bits >> FRACTION_BITS);

    /* Start with at most DBL_DIG digits, of which only one choice can read back. 1233 / 4096 is
     * log10(2). */
    int places = DBL_DIG - 2 - (DBL_MANT_DIG - shift) * 1233 / 4096;
    if (places < 0 || places > EXACT_MAX_PLACES)
        return false;
    uint64_t fives = 1;
    for (int i = 0; i < places; i++)
        fives *= 5;

    for (; places <= EXACT_MAX_PLACES && places < shift; places++, fives *= 5) {
        wide scaled = (wide)mantissa * fives;
        wide unit = (wide)1 << (shift - places);
        wide rest = scaled & (unit - 1);
        bool rounds_up = rest > unit / 2;
        *out = (struct decimal){(uint64_t)(scaled >> (shift - places)) + rounds_up, -places};
        if (rest == 0)
            return true;
        if (fraction == 0)
            return false; /* below a power of two, doubles lie closer together */
        if ((rounds_up ? unit - rest : rest) * 2 < fives)
            return rest != unit / 2;
    }
    return false;
}

struct decimal decimal_shortest(double value)
{
    struct decimal decimal = {0, 0};
    return value == 0 || search_exactly(value, &decimal) ? decimal : search_by_printing(value);
}
