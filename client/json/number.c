#include "client/json/number.h"

#include <errno.h>
#include <float.h>
#include <locale.h>
#include <math.h>

#define SHORT_LITERAL_BYTES 64U
#define EXACT_MAX_POWER 22 /* the largest power of ten that a double holds exactly */
#define EXPONENT_MAX_DIGITS 4U

static char byte_at(struct text text, size_t at)
{
    return (char)(at < text.length ? text.bytes[at] : 0);
}

/* Appends the digits at `*at` to `*value`, which may wrap around, and returns their count. */
static size_t take_digits(struct text text, size_t *at, uint64_t *value)
{
    size_t start = *at;

    for (char c; (c = byte_at(text, *at)) >= '0' && c <= '9'; ++*at)
        *value = *value * 10 + (uint64_t)(c - '0');
    return *at - start;
}

bool number_scan(struct text text, size_t start, struct number *out)
{
    size_t first = start + (byte_at(text, start) == '-');
    size_t at = first;
    uint64_t digits = 0;
    uint64_t exponent = 0;
    size_t whole = take_digits(text, &at, &digits);
    size_t fraction = 0;
    size_t exponent_digits = 0;
    char exponent_sign = 0;

    if (whole == 0 || (whole > 1 && text.bytes[first] == '0'))
        return false;
    if (byte_at(text, at) == '.') {
        at++;
        if ((fraction = take_digits(text, &at, &digits)) == 0)
            return false;
    }
    if (byte_at(text, at) == 'e' || byte_at(text, at) == 'E') {
        exponent_sign = byte_at(text, ++at);
        at += exponent_sign == '-' || exponent_sign == '+';
        if ((exponent_digits = take_digits(text, &at, &exponent)) == 0)
            return false;
    }
    *out = (struct number){
        .literal = {text.bytes + start, at - start},
        .is_integer = fraction == 0 && exponent_digits == 0,
        .is_short = whole + fraction <= DBL_DIG && exponent_digits <= EXPONENT_MAX_DIGITS,
        .digits = digits,
        .power = (int64_t)((exponent_sign == '-' ? -exponent : exponent) - fraction),
    };
    return true;
}

static int read_double(struct text literal, double *out, bool *is_in_range)
{
    char short_copy[SHORT_LITERAL_BYTES];
    char *copy = literal.length < sizeof(short_copy) ? short_copy : malloc(literal.length + 1);
    locale_t plain = copy ? newlocale(LC_ALL_MASK, "C", (locale_t)0) : (locale_t)0;
    int r = plain ? 0 : hd_fail(-ENOMEM, "this process is out of memory");

    if (plain) {
        memcpy(copy, literal.bytes, literal.length);
        copy[literal.length] = 0;
        errno = 0;
        *out = strtod_l(copy, NULL, plain);
        *is_in_range = errno != ERANGE || (isfinite(*out) && *out != 0); /* a subnormal will do */
        freelocale(plain);
    }
    if (copy != short_copy)
        free(copy);
    return r;
}

/* Both operands are exact, so the one operation rounds correctly. */
static double scale(uint64_t digits, int64_t power)
{
    double factor = 1;

    for (int64_t i = 0; i < llabs(power); i++)
        factor *= 10;
    return power < 0 ? (double)digits / factor : (double)digits * factor;
}

int number_add(hd_builder *builder, const struct number *number)
{
    struct text literal = number->literal;
    int sign = literal.bytes[0] == '-' ? -1 : 1;
    bool is_in_range = false;
    double real = 0;

    if (number->is_integer && !number->is_short)
        return hd_builder_digits(builder, literal.bytes, literal.length);
    if (number->is_integer && (number->digits != 0 || sign > 0)) /* only a double can be -0 */
        return hd_builder_int(builder, sign * (int64_t)number->digits);
    if (number->is_short && llabs(number->power) <= EXACT_MAX_POWER)
        return hd_builder_double(builder, sign * scale(number->digits, number->power));

    int r = read_double(literal, &real, &is_in_range);
    if (r == 0 && !is_in_range)
        return hd_fail(-ERANGE, "the number %s is out of a double's range; write it as a string",
                       QUOTED(literal));
    return r < 0 ? r : hd_builder_double(builder, real);
}
