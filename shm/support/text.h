/* Text from users: checking it, and making it safe to show. */
#pragma once

#include "shm/support/basics.h"

#include <string.h>

struct text {
    const char *bytes;
    size_t length;
};

static inline struct text text_of(const char *string)
{
    return (struct text){string, strlen(string)};
}

static inline bool text_equal(struct text one, struct text other)
{
    return one.length == other.length && memcmp(one.bytes, other.bytes, one.length) == 0;
}

/* The length of the longest prefix that is well-formed UTF-8. */
size_t utf8_valid_prefix(const char *bytes, size_t length);

/* For messages: in quotes, cut if long, with controls and malformed bytes as \xNN. */
struct quoted {
    char text[200];
};
struct quoted text_quote(struct text text);

#define QUOTED(...) (text_quote(__VA_ARGS__).text)
