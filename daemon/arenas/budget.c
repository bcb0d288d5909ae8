#include "daemon/arenas/budget.h"

#include "daemon/arenas/arena.h"

#include <errno.h>

bool uid_is_admin(const struct core *core, uint32_t uid)
{
    return uid == 0 || uid == core->config.admin_uid;
}

struct user *user_of(struct core *core, uint32_t uid)
{
    static const struct quota unlimited = {UINT64_MAX, UINT64_MAX, UINT64_MAX, UINT64_MAX};
    struct map_entry *entry = must_put(&core->arenas->users, (uint64_t)uid + 1);

    if (!entry->pointer) {
        struct user *user = must_calloc(sizeof(*user));
        user->uid = uid;
        user->limit = uid_is_admin(core, uid) ? unlimited : core->config.user_quota;
        entry->pointer = user;
    }
    return entry->pointer;
}

static int over_quota(struct core *core, const struct user *user, const char *what, uint64_t limit)
{
    return REFUSE(core, EDQUOT,
                  "user %u would exceed the quota of %" PRIu64 " %s; release some, or raise the "
                  "daemon's --user-%s",
                  user->uid, limit, what, what);
}

int user_check_quota(struct core *core, const struct user *user, const char *what, uint64_t used,
                     uint64_t limit)
{
    return used < limit ? 0 : over_quota(core, user, what, limit);
}

static uint64_t room_of_user(const struct user *user)
{
    return saturating_sub(user->limit.bytes, user->used.bytes);
}

static uint64_t room_of_daemon(const struct core *core)
{
    return saturating_sub(core->config.max_bytes, core->arenas->reserved_bytes);
}

uint64_t budget_room(const struct core *core, const struct arena *arena)
{
    return min_u64(room_of_user(arena->user), room_of_daemon(core));
}

static bool can_afford(const struct core *core, uint64_t bytes, uint64_t room, uint64_t overdrawn)
{
    return bytes <= room || span_fits(overdrawn, bytes - room, core->arenas->overdraft_bytes);
}

int budget_check(struct core *core, const struct arena *arena, uint64_t bytes)
{
    const struct user *user = arena ? arena->user : NULL;

    if (user && !can_afford(core, bytes, room_of_user(user), user->overdrawn_bytes)) {
        core->short_of_memory = true;
        return over_quota(core, user, "bytes", user->limit.bytes);
    }
    if (!can_afford(core, bytes, room_of_daemon(core), core->arenas->overdrawn_bytes)) {
        core->short_of_memory = true;
        return REFUSE(core, ENOSPC,
                      "the daemon has reserved %" PRIu64 " of its %" PRIu64 " bytes and needs "
                      "%" PRIu64 " more; free something, or raise its --max-bytes",
                      core->arenas->reserved_bytes, core->config.max_bytes, bytes);
    }
    return 0;
}

void budget_charge(struct core *core, struct arena *arena, uint64_t bytes)
{
    core->arenas->reserved_bytes += bytes;
    if (arena) {
        arena->charged_bytes += bytes;
        arena->user->used.bytes += bytes;
    }
}

void budget_refund(struct core *core, struct arena *arena, uint64_t bytes)
{
    budget_charge(core, arena, -bytes);
    if (arena) {
        core->arenas->overdrawn_bytes = saturating_sub(core->arenas->overdrawn_bytes, bytes);
        arena->user->overdrawn_bytes = saturating_sub(arena->user->overdrawn_bytes, bytes);
    }
}

int budget_reserve(struct core *core, struct arena *arena, struct file *file, uint64_t offset,
                   uint64_t bytes)
{
    int r = budget_check(core, arena, bytes);
    if (r < 0)
        return r;
    r = core->backing->reserve(core->backing, file, offset, bytes);
    if (r < 0)
        return core_explain(core, r, file);
    if (arena) {
        core->arenas->overdrawn_bytes += saturating_sub(bytes, room_of_daemon(core));
        arena->user->overdrawn_bytes += saturating_sub(bytes, room_of_user(arena->user));
    }
    budget_charge(core, arena, bytes);
    return 0;
}

int budget_extend(struct core *core, struct arena *arena, struct file *file, uint64_t offset,
                  uint64_t old_bytes, uint64_t new_bytes)
{
    uint64_t from = whole_system_pages(core->backing, offset + old_bytes);
    uint64_t to = whole_system_pages(core->backing, offset + new_bytes);
    return to > from ? budget_reserve(core, arena, file, from, to - from) : 0;
}
