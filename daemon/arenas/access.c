/* Who may do what to an arena. */
#include "daemon/core/arena.h"
#include "daemon/core/budget.h"
#include "daemon/core/session.h"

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

bool arena_allows(const struct arena *arena, const struct session *session, enum right right)
{
    if (session->read_only && right > RIGHT_READ)
        return false;
    if (session->is_admin || right == RIGHT_NONE)
        return true;
    if (arena->damage)
        return false;

    const struct table *table = arena->table;
    bool is_owner = table->uid == session->credentials.uid;
    uint32_t mode = is_owner                                       ? table->mode >> 6
                    : is_member(&session->credentials, table->gid) ? table->mode >> 3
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

int arena_check_right(struct core *core, const struct arena *arena, const struct session *session,
                      enum right right)
{
    if (LIKELY(arena_allows(arena, session, right)))
        return 0;
    if (!arena_allows(arena, session, RIGHT_READ))
        return REFUSE(core, EACCES,
                      "permission denied: user %u has no access to arena %u; its owner can grant "
                      "it with `handlectl chmod`",
                      session->credentials.uid, arena->id);
    if (session->read_only)
        return session_check_writer(core, session);
    if (right == RIGHT_OWN)
        return REFUSE(core, EACCES, "permission denied: only the owner of %s may do that",
                      LABEL(arena));
    return REFUSE(core, EACCES,
                  "permission denied: user %u may only read %s; its owner can change that with "
                  "`handlectl chmod`",
                  session->credentials.uid, LABEL(arena));
}

int access_check_settings(struct core *core, const struct session *session, uint32_t gid,
                          uint32_t mode)
{
    if (mode != ACCESS_UNCHANGED && mode > 0777)
        return REFUSE(core, EINVAL, "mode 0%o has bits beyond 0777", mode);
    if (gid != ACCESS_UNCHANGED && !session->is_admin && !is_member(&session->credentials, gid))
        return REFUSE(core, EACCES, "permission denied: user %u is not in group %u",
                      session->credentials.uid, gid);
    return session_check_writer(core, session);
}

static void transfer_charges(struct arena *arena, struct user *user)
{
    arena->user->used.bytes -= arena->charged_bytes;
    arena->user->used.arenas -= arena->charged_ids;
    arena->user = user;
    user->used.bytes += arena->charged_bytes;
    user->used.arenas += arena->charged_ids;
}

int arena_set_access(struct core *core, struct session *session, struct arena *arena, uint32_t uid,
                     uint32_t gid, uint32_t mode)
{
    struct table *table = arena->table;
    int r = access_check_settings(core, session, gid == table->gid ? ACCESS_UNCHANGED : gid, mode);
    if (r < 0)
        return r;

    if (uid != ACCESS_UNCHANGED && uid != table->uid) {
        if (!session->is_admin)
            return REFUSE(core, EACCES,
                          "permission denied: only an administrator may give an arena away");
        journal_u32(core, &arena->table_file, &table->uid, uid);
        transfer_charges(arena, user_of(core, uid));
    }
    if (gid != ACCESS_UNCHANGED)
        journal_u32(core, &arena->table_file, &table->gid, gid);
    if (mode != ACCESS_UNCHANGED)
        journal_u32(core, &arena->table_file, &table->mode, mode);
    journal_commit(core, session);
    names_ring_all(core);
    return 0;
}
