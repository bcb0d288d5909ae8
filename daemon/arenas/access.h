/* Who may do what to an arena. */
#pragma once

#include "daemon/arenas/arena.h"

enum right {
    RIGHT_NONE,
    RIGHT_READ,
    RIGHT_WRITE,
    RIGHT_DESTROY, /* a writer or the owner */
    RIGHT_OWN,
};

struct credentials {
    uint32_t uid, gid, pid;
    u32_vector groups;
    char command[16];
};

/* A caller, as far as rights and quotas are concerned. */
struct caller {
    struct credentials credentials; /* after a restart, only the uid until the client is back */
    struct user *user;
    bool is_admin, read_only;
};

#define ACCESS_UNCHANGED UINT32_MAX

bool arena_allows(const struct arena *arena, const struct caller *caller, enum right right);
int arena_check_right(struct core *core, const struct arena *arena, const struct caller *caller,
                      enum right right);
int access_check_settings(struct core *core, const struct caller *caller, uint32_t gid,
                          uint32_t mode);

/* As arena_at(), but the arena must be in working order, and the caller must have the right. */
int arena_find(struct core *core, const struct caller *caller, uint64_t handle, enum right right,
               struct arena **out);
int arena_find_by_name(struct core *core, const struct caller *caller, struct text name,
                       struct arena **out);
