#include "client/print/output.h"

#include "client/print/decimal.h"
#include "shm/handle.h"

#include <errno.h>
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

void output_growing(struct output *output, struct text text)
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

#define NUMBER_MAX_DIGITS 20U

/* The digits are at the end of the room. */
static struct text spell_number(uint64_t number, char room[NUMBER_MAX_DIGITS])
{
    char *first = room + NUMBER_MAX_DIGITS;

    do
        *--first = (char)('0' + number % 10);
    while ((number /= 10) != 0);
    return (struct text){first, (size_t)(room + NUMBER_MAX_DIGITS - first)};
}

void output_int(struct output *output, int64_t value)
{
    char room[NUMBER_MAX_DIGITS];

    if (value < 0)
        output_char(output, '-');
    output_text(output, spell_number(value < 0 ? -(uint64_t)value : (uint64_t)value, room));
}

void output_handle(struct output *output, hd_handle handle)
{
    OUTPUT_PRINTF(output, HANDLE_FORMAT, handle);
}

/* With a point after the first `whole` digits, unless that is all of them. */
static void output_with_point(struct output *output, struct text digits, size_t whole)
{
    output_text(output, (struct text){digits.bytes, whole});
    if (whole < digits.length) {
        output_char(output, '.');
        output_text(output, (struct text){digits.bytes + whole, digits.length - whole});
    }
}

static void output_decimal(struct output *output, struct decimal decimal)
{
    static const char zeros[] = "000000000000000";
    char room[NUMBER_MAX_DIGITS];

    for (; decimal.digits != 0 && decimal.digits % 10 == 0; decimal.digits /= 10)
        decimal.exponent++;
    struct text digits = spell_number(decimal.digits, room);
    int power = decimal.exponent + (int)digits.length - 1;

    if (power < PLAIN_MIN_POWER || power > PLAIN_MAX_POWER) {
        output_with_point(output, digits, 1);
        output_char(output, 'e');
        output_int(output, power);
    } else if (power < 0) {
        output_word(output, "0.");
        output_text(output, (struct text){zeros, (size_t)(-power - 1)});
        output_text(output, digits);
    } else if (decimal.exponent >= 0) {
        output_text(output, digits);
        output_text(output, (struct text){zeros, (size_t)decimal.exponent});
        output_word(output, ".0");
    } else {
        output_with_point(output, digits, (size_t)power + 1);
    }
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

/* The offset of the first byte from `at` on that may need an escape, or the text's length. It looks
 * at eight bytes at a time: subtracting from a byte sets its top bit if the byte was smaller. */
static size_t plain_end(struct text text, size_t at)
{
    const uint64_t ones = 0x0101010101010101U;

    for (uint64_t word; at + sizeof(word) <= text.length; at += sizeof(word)) {
        memcpy(&word, text.bytes + at, sizeof(word));
        uint64_t tops = ((word ^ ones * '"') - ones) | ((word ^ ones * '\\') - ones) |
                        (word - ones * ' ') | (word + ones) | word;
        if (tops & ones * 0x80)
            break;
    }
    for (uint8_t c; at < text.length; at++)
        if ((c = (uint8_t)text.bytes[at]) < ' ' || c >= 0x7f || c == '"' || c == '\\')
            break;
    return at;
}

void output_string(struct output *output, struct text text)
{
    static const char *const short_escapes[] = {
        ['\b'] = "\\b", ['\f'] = "\\f", ['\n'] = "\\n",  ['\r'] = "\\r",
        ['\t'] = "\\t", ['"'] = "\\\"", ['\\'] = "\\\\",
    };
    size_t done = 0;

    output_word(output, "\"");
    for (size_t at = 0; (at = plain_end(text, at)) < text.length; at++) {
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
