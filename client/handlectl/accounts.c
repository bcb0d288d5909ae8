#include "client/handlectl/accounts.h"

#include "client/handlectl/parse.h"

#include <grp.h>
#include <pwd.h>

struct account {
    bool is_group;
    uint32_t id;
    char *name;
};

/* A look-up may ask a directory server, and a table asks for the same few on every row. */
static VECTOR(struct account) known;

static const char *look_up(bool is_group, uint32_t id)
{
    if (is_group) {
        const struct group *group = getgrgid(id);
        return group ? group->gr_name : NULL;
    }
    const struct passwd *user = getpwuid(id);
    return user ? user->pw_name : NULL;
}

static const char *name_of(bool is_group, uint32_t id)
{
    for (size_t i = 0; i < known.count; i++)
        if (known.items[i].is_group == is_group && known.items[i].id == id)
            return known.items[i].name;

    const char *found = look_up(is_group, id);
    char *name = found ? copy_text(found) : format_text("%u", id);
    APPEND(&known, (struct account){is_group, id, name});
    return name;
}

const char *user_name(uint32_t uid)
{
    return name_of(false, uid);
}

const char *group_name(uint32_t gid)
{
    return name_of(true, gid);
}

static uint32_t parse_number(const char *kind, const char *text)
{
    uint64_t id;

    if (!parse_decimal(text, &id) || id >= HD_UNCHANGED)
        fail_usage("there is no %s \"%s\"; give a name or a number", kind, text);
    return (uint32_t)id;
}

uint32_t parse_user(const char *text)
{
    const struct passwd *user = getpwnam(text);
    return user ? user->pw_uid : parse_number("user", text);
}

uint32_t parse_group(const char *text)
{
    const struct group *group = getgrnam(text);
    return group ? group->gr_gid : parse_number("group", text);
}
