#include "shm/digits.h"

#include <float.h>

bool digits_only(struct text text)
{
    for (size_t i = 0; i < text.length; i++)
        if (text.bytes[i] < '0' || text.bytes[i] > '9')
            return false;
    return true;
}

bool digits_are_integer(struct text text)
{
    if (text.length > 0 && text.bytes[0] == '-')
        text = (struct text){text.bytes + 1, text.length - 1};
    return text.length > 0 && (text.bytes[0] != '0' || text.length == 1) && digits_only(text);
}

/* It counts downwards, since there is one more negative integer than positive ones. */
bool digits_to_int(struct text integer, int64_t *out)
{
    bool is_negative = integer.bytes[0] == '-';

    *out = 0;
    for (size_t i = is_negative; i < integer.length; i++)
        if (__builtin_mul_overflow(*out, 10, out) ||
            __builtin_sub_overflow(*out, integer.bytes[i] - '0', out))
            return false;
    return is_negative || !__builtin_sub_overflow(0, *out, out);
}

/* With no decimal point in it, the text reads the same in every locale. */
double digits_to_double(struct text integer)
{
    char copy[DIGITS_TELLING_BYTES + 1] = "";

    memcpy(copy, integer.bytes, min_u64(integer.length, DIGITS_TELLING_BYTES));
    double nearest = strtod(copy, NULL);
    return nearest > DBL_MAX ? DBL_MAX : nearest < -DBL_MAX ? -DBL_MAX : nearest;
}
