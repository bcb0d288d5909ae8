#include "client/handlectl/resolve.h"

#include "client/handlectl/describe.h"
#include "client/handlectl/parse.h"

static hd_arena listed_with_name(const char *name)
{
    AUTO_SNAPSHOT snapshot = {0};

    must(snapshot_add_arenas(&snapshot));
    for (size_t i = 0; i < snapshot.arenas.count; i++) {
        const struct hd_arena_info *info = &snapshot.arenas.items[i];
        if (info->name && !info->destroyed && strcmp(info->name, name) == 0)
            return info->arena;
    }
    return (hd_arena){0};
}

/* No arena is no failure if `may_miss`. */
static hd_arena arena_by_name(const char *name, bool may_miss)
{
    hd_arena arena;

    int r = hd_arena_open(connection(), name, &arena);
    if (r == 0)
        return arena;
    if (r != -ENOENT && r != -EACCES && r != -EUCLEAN)
        must(r);

    AUTO_FREE char *refusal = copy_text(hd_last_error());
    arena = listed_with_name(name);
    if (arena.raw == 0 && !may_miss)
        fail("%s", refusal);
    return arena;
}

hd_arena resolve_arena(const struct arguments *arguments, const char *text)
{
    uint64_t id;
    hd_arena numbered = {0}, named = {0};
    bool is_number = !arguments->options[OPTION_BY_NAME] && parse_decimal(text, &id);

    if (!arguments->options[OPTION_BY_NUMBER])
        named = arena_by_name(text, is_number);
    else if (!is_number)
        fail_usage("\"%s\" is not an arena's id, which is a number from 1 to 65535", text);
    if (is_number && id <= UINT16_MAX)
        (void)hd_arena_by_id(connection(), (uint32_t)id, &numbered);

    if (named.raw == 0 && numbered.raw == 0)
        fail("no arena has the id %s\"%s\"; `handlectl list` shows them",
             arguments->options[OPTION_BY_NUMBER] ? "" : "or the name ", text);
    if (named.raw != 0 && numbered.raw != 0 && named.raw != numbered.raw)
        fail("\"%s\" is ambiguous: it is the name of arena %u and the id of another; add --by-name "
             "or --by-number",
             text, hd_arena_id(named));
    return named.raw != 0 ? named : numbered;
}

static bool was_issued(hd_handle handle)
{
    enum hd_state state;

    must(hd_explain(connection(), handle, &state));
    return state != HD_STATE_NULL && state != HD_STATE_NEVER_ISSUED;
}

hd_handle resolve_handle(const struct arguments *arguments, const char *text)
{
    hd_handle number = HD_NULL, named = HD_NULL;
    bool by_name = arguments->options[OPTION_BY_NAME];
    bool by_number = arguments->options[OPTION_BY_NUMBER];
    bool is_number = !by_name && parse_handle(text, &number);

    /* What handlectl prints as a handle is read back as one, whatever names anybody binds. */
    if (is_number && (by_number || strncasecmp(text, "0x", 2) == 0))
        return number;

    int r = by_number ? -ENOENT : hd_name_lookup(connection(), text, &named);
    if (r == -ENOENT && is_number)
        return number;
    if (r == -ENOENT && (by_number || (!by_name && looks_like_number(text))))
        fail_usage("\"%s\" is not a handle: that is 0x and up to 16 hex digits, or a signed or "
                   "unsigned decimal of 64 bits",
                   text);
    must(r);
    if (is_number && number != named && was_issued(number))
        fail("\"%s\" is ambiguous: it is a handle, and the name of " HANDLE_FORMAT
             "; add --by-name or --by-number",
             text, named);
    return named;
}

hd_handle resolve_queue(const struct arguments *arguments, const char *text)
{
    struct object object;

    must(object_inspect(resolve_handle(arguments, text), &object));
    free(object.type);
    if (!(object.flags & HD_OBJECT_QUEUE))
        fail("\"%s\" is not a queue; `handlectl queues` lists them", text);
    return object.handle;
}
