/* Who has how much: the daemon's own limit on shared memory, and each user's quota.
 *
 * Work that gives memory back may need some first. It sets `core->arenas->overdraft_bytes` while it
 * reserves, and may then pass a limit, until that much is overdrawn in all. Whatever an arena gives
 * back pays the overdraft off. */
#pragma once

#include "daemon/arenas/arenas.h"

struct user {
    uint32_t uid;
    uint32_t watches;
    struct quota used, limit;
    uint64_t overdrawn_bytes;
};

struct user *user_of(struct core *core, uint32_t uid);
bool uid_is_admin(const struct core *core, uint32_t uid);

/* -EDQUOT unless the user can have one more of `what`, which names a field of struct quota. The
 * caller counts it. */
int user_check_quota(struct core *core, const struct user *user, const char *what, uint64_t used,
                     uint64_t limit);

/* In all of these, the arena's owner pays too, unless `arena` is NULL. */
int budget_check(struct core *core, const struct arena *arena, uint64_t bytes);
void budget_charge(struct core *core, struct arena *arena, uint64_t bytes);
void budget_refund(struct core *core, struct arena *arena, uint64_t bytes);

/* How much more the arena can reserve without overdrawing. */
uint64_t budget_room(const struct core *core, const struct arena *arena);

/* Checks, reserves and charges whole system pages. */
int budget_reserve(struct core *core, struct arena *arena, struct file *file, uint64_t offset,
                   uint64_t bytes);

/* The same, for an array at `offset` that grows from `old_bytes` to `new_bytes`. The array must
 * start on a system page, or in one that always stays reserved. */
int budget_extend(struct core *core, struct arena *arena, struct file *file, uint64_t offset,
                  uint64_t old_bytes, uint64_t new_bytes);
