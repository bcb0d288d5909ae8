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

/* As attachment_for_arena(), and fails unless the arena holds values. */
int find_value_arena(hd_client *client, hd_arena arena, struct attachment **attachment);

/* The view of a slot under a frozen guard. */
hd_view snapshot_follow(const hd_guard *frozen, uint32_t index);

/* A guard that closes with the block, if it was opened. */
#define GUARD(name) CLEANUP(hd_guard_close) hd_guard name = {0}
