#include "shm/support/text.h"

#include <stdio.h>

/* The bytes of the character at the start, or 0 if it is malformed. */
static size_t utf8_character(const uint8_t *bytes, size_t length, uint32_t *code_point)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};

    *code_point = bytes[0];
    if (bytes[0] < 0x80)
        return 1;
    size_t size = (size_t)__builtin_clz(~((uint32_t)bytes[0] << 24));
    if (size < 2 || size > 4 || size > length)
        return 0;
    uint32_t value = bytes[0] & (0x7fU >> size);
    for (size_t i = 1; i < size; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        value = value << 6 | (bytes[i] & 0x3fU);
    }
    *code_point = value;
    bool surrogate = value >= 0xd800 && value <= 0xdfff;
    return value < smallest[size] || value > 0x10ffff || surrogate ? 0 : size;
}

size_t utf8_valid_prefix(const char *bytes, size_t length)
{
    size_t at = 0;
    while (at < length) {
        uint64_t eight;
        if (length - at >= sizeof(eight)) {
            memcpy(&eight, bytes + at, sizeof(eight));
            if ((eight & 0x8080808080808080U) == 0) {
                at += sizeof(eight);
                continue;
            }
        }
        uint32_t code_point;
        size_t size = utf8_character((const uint8_t *)bytes + at, length - at, &code_point);
        if (size == 0)
            break;
        at += size;
    }
    return at;
}

static bool shows_as_itself(uint32_t c)
{
    bool control = c < 0x20 || (c >= 0x7f && c < 0xa0);
    bool reorders_text = (c >= 0x2028 && c <= 0x202e) || (c >= 0x2066 && c <= 0x2069);
    return !control && !reorders_text && c != '"' && c != '\\';
}

struct quoted text_quote(struct text text)
{
    struct quoted quoted = {"\""};
    const uint8_t *bytes = (const uint8_t *)text.bytes;
    size_t in = 0;
    size_t out = 1;

    while (in < text.length && out + sizeof("\\xNN...\"") <= sizeof(quoted.text)) {
        uint32_t code_point;
        size_t size = utf8_character(bytes + in, text.length - in, &code_point);
        if (size != 0 && shows_as_itself(code_point)) {
            memcpy(quoted.text + out, bytes + in, size);
            in += size;
            out += size;
        } else {
            out += (size_t)snprintf(quoted.text + out, sizeof("\\xNN"), "\\x%02x", bytes[in++]);
        }
    }
    snprintf(quoted.text + out, sizeof(quoted.text) - out, "%s\"", in < text.length ? "..." : "");
    return quoted;
}
