#include "daemon/arenas/access.h"

#include <errno.h>

#define MODE_READ 04U
#define MODE_WRITE 02U

static bool is_member(const struct credentials *credentials, uint32_t gid)
{
    for (size_t i = 0; i < credentials->groups.count; i++)
        if (credentials->groups.items[i] == gid)
            return true;
    return credentials->gid == gid;
}

bool arena_allows(const struct arena *arena, const struct caller *caller, enum right right)
{
    if (caller->read_only && right > RIGHT_READ)
        return false;
    if (caller->is_admin || right == RIGHT_NONE)
        return true;
    if (arena->damage)
        return false;

    const struct table *table = arena->table;
    bool is_owner = table->uid == caller->credentials.uid;
    uint32_t mode = is_owner                                      ? table->mode >> 6
                    : is_member(&caller->credentials, table->gid) ? table->mode >> 3
                                                                  : table->mode;
    bool may_write = (mode & MODE_READ) && (mode & MODE_WRITE);

    switch (right) {
    case RIGHT_READ:
        return mode & MODE_READ;
    case RIGHT_WRITE:
        return may_write;
    case RIGHT_DESTROY:
        return may_write || is_owner;
    default:
        return is_owner;
    }
}

static int check_writer(struct core *core, const struct caller *caller)
{
    if (caller->read_only)
        return REFUSE(core, EACCES, "permission denied: this connection is read-only");
    return 0;
}

int arena_check_right(struct core *core, const struct arena *arena, const struct caller *caller,
                      enum right right)
{
    if (LIKELY(arena_allows(arena, caller, right)))
        return 0;
    if (!arena_allows(arena, caller, RIGHT_READ))
        return REFUSE(core, EACCES,
                      "permission denied: user %u has no access to arena %u; its owner can grant "
                      "it with `handlectl chmod`",
                      caller->credentials.uid, arena->id);
    if (caller->read_only)
        return check_writer(core, caller);
    if (right == RIGHT_OWN)
        return REFUSE(core, EACCES, "permission denied: only the owner of %s may do that",
                      LABEL(arena));
    return REFUSE(core, EACCES,
                  "permission denied: user %u may only read %s; its owner can change that with "
                  "`handlectl chmod`",
                  caller->credentials.uid, LABEL(arena));
}

int access_check_settings(struct core *core, const struct caller *caller, uint32_t gid,
                          uint32_t mode)
{
    if (mode != ACCESS_UNCHANGED && mode > 0777)
        return REFUSE(core, EINVAL, "mode 0%o has bits beyond 0777", mode);
    if (gid != ACCESS_UNCHANGED && !caller->is_admin && !is_member(&caller->credentials, gid))
        return REFUSE(core, EACCES, "permission denied: user %u is not in group %u",
                      caller->credentials.uid, gid);
    return check_writer(core, caller);
}

int arena_find(struct core *core, const struct caller *caller, uint64_t handle, enum right right,
               struct arena **out)
{
    struct arena *arena = *out = arena_at(core, handle);

    if (arena && arena->damage)
        return REFUSE(core, EUCLEAN, "%s", arena->damage);
    if (arena && !arena->destroyed)
        return arena_check_right(core, arena, caller, right);
    if (handle_slot(handle) == SLOT_OF_ARENA)
        return REFUSE(core, ESTALE, "arena %u has been destroyed, or never existed",
                      handle_id(handle));
    return REFUSE(core, ESTALE, "handle " HANDLE_FORMAT " is stale: its arena does not exist",
                  handle);
}

int arena_find_by_name(struct core *core, const struct caller *caller, struct text name,
                       struct arena **out)
{
    int r = name_check(core, name);
    if (r < 0)
        return r;
    struct text_entry *entry = text_index_find(&core->arenas->by_name, name);
    if (!entry)
        return REFUSE(core, ENOENT, "no arena is named %s; `handlectl list` shows them",
                      QUOTED(name));

    /* The owner of an arena of mode 0 must be able to name it, to change that. */
    struct arena *arena = CONTAINER_OF(entry, struct arena, name);
    enum right right = arena_allows(arena, caller, RIGHT_OWN) ? RIGHT_OWN : RIGHT_READ;
    return arena_find(core, caller, arena->reference, right, out);
}
