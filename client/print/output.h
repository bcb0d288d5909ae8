/* Growing text with a limit, and how scalars are spelled in it, whatever the locale.
 *
 * This folder is linked into both libhandled and libhandled-json, so it reads values only through
 * the public interface. */
#pragma once

#include "shm/support/text.h"
#include "shm/support/vector.h"

#include <handled/value.h>

struct output {
    byte_vector bytes;
    uint64_t length;
    uint64_t limit;
    bool counts_only; /* nothing is stored */
    int error;        /* the first failure, after which nothing is added */
};

/* Counts bytes without storing them. False: the output has failed. */
bool output_count(struct output *output, uint64_t length);

void output_growing(struct output *output, struct text text);

/* Whether so many bytes can be added without a check. */
static inline bool output_has_room(const struct output *output, size_t length)
{
    return length < output->bytes.capacity - output->bytes.count && output->error == 0 &&
           length <= output->limit - output->length;
}

static inline void output_text(struct output *output, struct text text)
{
    if (UNLIKELY(!output->bytes.items || !output_has_room(output, text.length))) {
        output_growing(output, text);
        return;
    }
    uint8_t *end = output->bytes.items + output->bytes.count;
    output->bytes.count += text.length;
    output->length += text.length;
    memcpy(end, text.bytes, text.length);
}

static inline void output_char(struct output *output, char c)
{
    output_text(output, (struct text){&c, 1});
}

void output_line_break(struct output *output, size_t indent);
void output_int(struct output *output, int64_t value);
void output_handle(struct output *output, hd_handle handle);

/* The shortest digits that read back as the same double, and never as an integer. */
void output_double(struct output *output, double value);

/* In quotes, as JSON. Whatever a terminal would act on is escaped too. */
void output_string(struct output *output, struct text text);

/* As b"...", with \xNN for all but printable ASCII. */
void output_bytes(struct output *output, struct text bytes);

static inline void output_word(struct output *output, const char *word)
{
    output_text(output, text_of(word));
}

static inline struct text view_text(hd_view view)
{
    return (struct text){hd_view_text(view), hd_view_length(view)};
}
