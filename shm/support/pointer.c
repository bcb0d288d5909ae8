#include "shm/support/pointer.h"

#include <stdarg.h>
#include <stdio.h>

#define INDEX_MAX_DIGITS 9U

PRINTF_LIKE(1) static struct pointer_fault fault_of(const char *format, ...)
{
    struct pointer_fault fault;
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(fault.text, sizeof(fault.text), format, arguments);
    va_end(arguments);
    return fault;
}

bool pointer_is_valid(struct text pointer, struct pointer_fault *fault)
{
    if (pointer.length > 0 && pointer.bytes[0] != '/') {
        *fault =
            fault_of("the pointer %s must start with '/', as in /items/0/name", QUOTED(pointer));
        return false;
    }
    for (size_t at = 0; at < pointer.length; at++) {
        const char *c = pointer.bytes + at;
        if (*c == '~' && (at + 1 == pointer.length || (c[1] != '0' && c[1] != '1'))) {
            *fault = fault_of("the pointer %s has a bare '~'; write ~0 for it, ~1 for '/'",
                              QUOTED(pointer));
            return false;
        }
    }
    return true;
}

bool walk_step(struct walk *walk)
{
    const char *first = walk->pointer.bytes + walk->end + 1;
    size_t left = walk->pointer.length - walk->end - 1;
    const char *slash = memchr(first, '/', left);
    size_t length = slash ? (size_t)(slash - first) : left;

    walk->start = walk->end;
    walk->end += 1 + length;
    walk->key = (struct text){first, length};
    if (!memchr(first, '~', length))
        return true;

    if (!VECTOR_RESERVE(&walk->room, length))
        return false;
    char *key = (char *)walk->room.items;
    walk->key = (struct text){key, 0};
    for (const char *c = first; c < first + length; c++)
        key[walk->key.length++] = (char)(*c != '~' ? *c : *++c == '0' ? '~' : '/');
    return true;
}

uint32_t walk_index(const struct walk *walk)
{
    struct text key = walk->key;
    uint32_t index = 0;

    if (key.length == 0 || key.length > INDEX_MAX_DIGITS || (key.length > 1 && key.bytes[0] == '0'))
        return POINTER_NO_INDEX;
    for (size_t i = 0; i < key.length; i++) {
        if (key.bytes[i] < '0' || key.bytes[i] > '9')
            return POINTER_NO_INDEX;
        index = index * 10 + (uint32_t)(key.bytes[i] - '0');
    }
    return index;
}

struct pointer_fault walk_fault(const struct walk *walk, const char *type, size_t length)
{
    struct quoted here = text_quote((struct text){walk->pointer.bytes, walk->start});
    const char *place = walk->start > 0 ? here.text : "the root";
    struct quoted step = text_quote(walk->key);

    if (strcmp(type, "object") == 0)
        return fault_of("the object at %s has no member %s", place, step.text);
    if (strcmp(type, "array") == 0)
        return fault_of("the array at %s has no element %s: its length is %zu", place, step.text,
                        length);
    return fault_of("there is no %s in the %s at %s: expected an array or object", step.text, type,
                    place);
}
