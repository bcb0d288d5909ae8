/* JSON pointers, as in RFC 6901. The daemon follows them to change a document, and clients to read
 * one, so both take the same syntax and refuse in the same words. */
#pragma once

#include "shm/support/text.h"
#include "shm/support/vector.h"

#define POINTER_NO_INDEX UINT32_MAX

struct pointer_fault {
    char text[400];
};

/* False, with the cause, if the syntax is wrong. */
bool pointer_is_valid(struct text pointer, struct pointer_fault *fault);

/* A walk along a valid pointer. */
struct walk {
    struct text pointer;
    size_t start, end; /* of the present step, with its slash */
    struct text key;   /* that step, unescaped */
    byte_vector room;  /* for a key that had escapes */
};

static inline void walk_free(struct walk *walk)
{
    VECTOR_FREE(&walk->room);
}

#define WALK(name, text) CLEANUP(walk_free) struct walk name = {.pointer = (text)}

static inline bool walk_is_done(const struct walk *walk)
{
    return walk->end == walk->pointer.length;
}

/* False: out of memory. */
bool walk_step(struct walk *walk);

/* The present step as an array's index, or POINTER_NO_INDEX. */
uint32_t walk_index(const struct walk *walk);

/* Whether the step is "-", the place after an array's last element. */
static inline bool walk_is_past_end(const struct walk *walk)
{
    return walk->key.length == 1 && walk->key.bytes[0] == '-';
}

/* Why the present step leads nowhere from a value with this type's name and length. */
struct pointer_fault walk_fault(const struct walk *walk, const char *type, size_t length);
