/* The bytes of an object or a message, on their way in from a FILE operand or out to the user.
 *
 * An object's size is fixed when it is made. A file is read straight into it; a long pipe, whose
 * size is known only at its end, waits in a nameless file on disk rather than in memory. */
#pragma once

#include "client/handlectl/input.h"

/* The first piece of the input, and where the rest of it is. */
struct source {
    char *head;
    size_t head_bytes;
    struct input rest;
    uint64_t size;
};

/* Ends the program if a pipe brings more than `limit` bytes. */
struct source source_measure(struct input input, uint64_t limit);

/* `object` has room for the source's size. */
void source_copy(const struct source *source, char *object);
void source_close(struct source *source);

/* As they are, or as a hex dump. Ends the program rather than write binary data to a terminal. */
void payload_print(const char *bytes, size_t size, bool as_hex);
