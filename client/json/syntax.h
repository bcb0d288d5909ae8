/* Why malformed JSON is wrong, in its writer's terms. Each of these returns -EINVAL. */
#pragma once

#include "shm/support/text.h"

/* Where the parser stopped, after any white space. */
struct place {
    struct text text;
    size_t at;
    bool is_relaxed;
};

int syntax_fail_expecting(struct place place, const char *expected);
int syntax_fail_value(struct place place);
int syntax_fail_key(struct place place);
int syntax_fail_after_entry(struct place place, char closer);
int syntax_fail_after_document(struct place place);
int syntax_fail_trailing_comma(struct text text, size_t comma);
