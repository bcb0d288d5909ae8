#include "client/print/output.h"

#include "shm/handle.h"

#include <errno.h>
#include <float.h>
#include <math.h>
#include <stdio.h>

/* Between these powers of ten a double is written without an exponent. */
#define PLAIN_MIN_POWER (-4)
#define PLAIN_MAX_POWER 15

#define SCALAR_BYTES 48U

bool output_count(struct output *output, uint64_t length)
{
    if (UNLIKELY(output->error == 0 && length > output->limit - output->length))
        output->error = hd_fail(-ERANGE,
                                "the text would be longer than the limit of %" PRIu64
                                " bytes; a shared value counts each time that it appears",
                                output->limit);
    if (output->error == 0)
        output->length += length;
    return output->error == 0;
}

void output_text(struct output *output, struct text text)
{
    if (output_count(output, text.length) && !output->counts_only &&
        !bytes_append(&output->bytes, text.bytes, text.length))
        output->error = hd_fail(-ENOMEM, "this process is out of memory");
}

void output_line_break(struct output *output, size_t indent)
{
    static const char spaces[] = "                                                                ";

    output_word(output, "\n");
    for (size_t some; indent > 0; indent -= some) {
        some = min_u64(indent, sizeof(spaces) - 1);
        output_text(output, (struct text){spaces, some});
    }
}

#define OUTPUT_PRINTF(output, ...)                       \
    do {                                                 \
        char scalar_[SCALAR_BYTES];                      \
        snprintf(scalar_, sizeof(scalar_), __VA_ARGS__); \
        output_word(output, scalar_);                    \
    } while (0)

void output_int(struct output *output, int64_t value)
{
    OUTPUT_PRINTF(output, "%" PRId64, value);
}

void output_handle(struct output *output, hd_handle handle)
{
    OUTPUT_PRINTF(output, HANDLE_FORMAT, handle);
}

/* digits * 10^exponent. Spelled so, it has no decimal point for a locale to change. */
struct decimal {
    uint64_t digits;
    int exponent;
};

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
static struct decimal decimal_shortest(double value)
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

static void output_decimal(struct output *output, struct decimal decimal)
{
    static const char zeros[] = "000000000000000";
    char digits[sizeof("18446744073709551615")];

    for (; decimal.digits != 0 && decimal.digits % 10 == 0; decimal.digits /= 10)
        decimal.exponent++;
    int count = snprintf(digits, sizeof(digits), "%" PRIu64, decimal.digits);
    int power = decimal.exponent + count - 1;

    if (power < PLAIN_MIN_POWER || power > PLAIN_MAX_POWER)
        OUTPUT_PRINTF(output, "%c%s%se%d", digits[0], count > 1 ? "." : "", digits + 1, power);
    else if (power < 0)
        OUTPUT_PRINTF(output, "0.%.*s%s", -power - 1, zeros, digits);
    else if (decimal.exponent >= 0)
        OUTPUT_PRINTF(output, "%s%.*s.0", digits, decimal.exponent, zeros);
    else
        OUTPUT_PRINTF(output, "%.*s.%s", power + 1, digits, digits + power + 1);
}

void output_double(struct output *output, double value)
{
    if (signbit(value) && !isnan(value))
        output_word(output, "-");
    if (isfinite(value))
        output_decimal(output, decimal_shortest(fabs(value)));
    else
        output_word(output, isnan(value) ? "nan" : "inf");
}

/* The size of the character at `at` if it is a control, reorders text or is special in quotes;
 * else 0. The text is well-formed UTF-8. */
static size_t needs_escape(const uint8_t *at, uint32_t *c)
{
    *c = at[0];
    if (*c < 0x80)
        return *c < 0x20 || *c == 0x7f || *c == '"' || *c == '\\';
    if (*c == 0xc2) {
        *c = at[1];
        return *c < 0xa0 ? 2 : 0;
    }
    if (*c != 0xe2)
        return 0;
    *c = 0x2000U | (at[1] & 0x3fU) << 6 | (at[2] & 0x3fU);
    return (*c >= 0x2028 && *c <= 0x202e) || (*c >= 0x2066 && *c <= 0x2069) ? 3 : 0;
}

void output_string(struct output *output, struct text text)
{
    static const char *const short_escapes[] = {
        ['\b'] = "\\b", ['\f'] = "\\f", ['\n'] = "\\n",  ['\r'] = "\\r",
        ['\t'] = "\\t", ['"'] = "\\\"", ['\\'] = "\\\\",
    };
    size_t done = 0;

    output_word(output, "\"");
    for (size_t at = 0; at < text.length; at++) {
        uint32_t c;
        size_t size = needs_escape((const uint8_t *)text.bytes + at, &c);
        if (LIKELY(size == 0))
            continue;
        output_text(output, (struct text){text.bytes + done, at - done});
        if (c < COUNT_OF(short_escapes) && short_escapes[c])
            output_word(output, short_escapes[c]);
        else
            OUTPUT_PRINTF(output, "\\u%04x", c);
        done = at + size;
    }
    output_text(output, (struct text){text.bytes + done, text.length - done});
    output_word(output, "\"");
}

void output_bytes(struct output *output, struct text bytes)
{
    output_word(output, "b\"");
    for (size_t at = 0; at < bytes.length; at++) {
        uint8_t c = (uint8_t)bytes.bytes[at];
        if (c < 0x20 || c >= 0x7f || c == '"' || c == '\\')
            OUTPUT_PRINTF(output, "\\x%02x", c);
        else
            output_text(output, (struct text){bytes.bytes + at, 1});
    }
    output_word(output, "\"");
}
