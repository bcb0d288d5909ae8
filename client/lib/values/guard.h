/* Guards, as the rest of the library opens them. */
#pragma once

#include "client/lib/mapped/attachment.h"

#include <handled/value.h>

/* The uses of a guard's `extra`. */
enum {
    EXTRA_CLIENT,
    EXTRA_ATTACHMENT,
    EXTRA_SNAPSHOT, /* only in a frozen guard */
};

static inline struct attachment *guard_attachment(const hd_guard *guard)
{
    return (struct attachment *)guard->extra[EXTRA_ATTACHMENT];
}

int attachment_check_values(const struct attachment *attachment, uint64_t reference);

/* A guard that closes with the block, if it was opened. */
#define GUARD(name) CLEANUP(hd_guard_close) hd_guard name = {0}
