/* The shortest decimal digits that read back as a given double. */
#pragma once

#include <stdint.h>

/* digits * 10^exponent. Spelled so, it has no decimal point for a locale to change. */
struct decimal {
    uint64_t digits;
    int exponent;
};

/* The value is finite and not negative. The digits may end with zeros. */
struct decimal decimal_shortest(double value);
