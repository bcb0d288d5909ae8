/* JSON text as well-formed UTF-8, however it came, and errors that point into it. */
#pragma once

#include "shm/support/text.h"

#define UTF8_MARK "\xef\xbb\xbf"
#define UTF8_MAX_BYTES 4U

struct source {
    struct text text;
    char *converted; /* NULL: `text` is the caller's */
};

int source_open(struct source *source, const char *bytes, size_t length);
void source_close(struct source *source);

/* As hd_fail(), with the line and column of the offset before the message. */
int source_fail(struct text text, size_t offset, int code, const char *format, ...) PRINTF_LIKE(4);

/* Returns how many bytes it wrote. */
size_t encode_utf8(uint32_t c, char *out);

static inline uint32_t join_surrogates(uint32_t high, uint32_t low)
{
    return 0x10000 + ((high & 0x3ff) << 10 | (low & 0x3ff));
}

static inline bool text_has_at(struct text text, size_t at, const char *word)
{
    return span_fits(at, strlen(word), text.length) &&
           memcmp(text.bytes + at, word, strlen(word)) == 0;
}
