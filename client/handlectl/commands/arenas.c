/* create, destroy, chmod, chown, trim and gc. */
#include "client/handlectl/accounts.h"
#include "client/handlectl/commands.h"
#include "client/handlectl/describe.h"
#include "client/handlectl/parse.h"
#include "client/handlectl/resolve.h"

#include <handled/value.h>

#define PRIVATE_MODE 0600U

/* To the library, 0 asks for the default. */
static uint64_t limit_of(const struct arguments *arguments, enum option_id id, uint64_t limit)
{
    if (arguments->options[id] && limit == 0)
        fail_usage("%s must be above 0", options[id].name);
    return limit;
}

void run_create(const struct arguments *arguments)
{
    const char *mode = arguments->options[OPTION_MODE];
    const char *group = arguments->options[OPTION_GROUP];
    struct hd_arena_options wanted = {
        .name = operand(arguments, 0),
        .max_bytes =
            limit_of(arguments, OPTION_MAX_BYTES, option_size(arguments, OPTION_MAX_BYTES, 0)),
        .max_objects =
            limit_of(arguments, OPTION_MAX_OBJECTS, option_count(arguments, OPTION_MAX_OBJECTS, 0)),
        .flags = HD_ARENA_PERSISTENT | (group ? HD_ARENA_SET_GROUP : 0) |
                 (arguments->options[OPTION_VALUES] ? HD_ARENA_VALUES : 0),
        .mode = mode ? parse_mode(mode, PRIVATE_MODE) : 0,
        .group = group ? parse_group(group) : 0,
    };
    hd_arena arena;

    must(hd_arena_create(connection(), &wanted, &arena));
    if (mode && wanted.mode == 0)
        must(hd_arena_chmod(connection(), arena, 0));
    report_arena(arena);
}

void run_destroy(const struct arguments *arguments)
{
    AUTO_SNAPSHOT before = {0};
    AUTO_SNAPSHOT after = {0};
    hd_arena arena = resolve_arena(arguments, operand(arguments, 0));
    const char *name = snapshot_inspect(&before, arena)->name;

    must(hd_arena_destroy(connection(), arena));
    bool lingers = snapshot_add_arena(&after, arena) == 0;
    uint64_t held_bytes = lingers ? after.arenas.items[0].held_bytes : 0;

    record_print(RECORD(FIELD(ID, "id", NULL, hd_arena_id(arena)), TEXT("name", NULL, name),
                        FIELD(BYTES, "held_bytes", NULL, held_bytes)));
    if (held_bytes > 0)
        warn_user("the arena is destroyed, but pins still hold %s of it; `handlectl show %u` says "
                  "whose",
                  SIZE_TEXT(held_bytes), hd_arena_id(arena));
}

void run_chmod(const struct arguments *arguments)
{
    AUTO_SNAPSHOT snapshot = {0};
    const char *mode = operand(arguments, 1);

    (void)parse_mode(mode, 0); /* wrong usage comes before any other error */
    hd_arena arena = resolve_arena(arguments, operand(arguments, 0));
    must(hd_arena_chmod(connection(), arena,
                        parse_mode(mode, snapshot_inspect(&snapshot, arena)->mode)));
    report_arena(arena);
}

void run_chown(const struct arguments *arguments)
{
    AUTO_FREE char *user = copy_text(operand(arguments, 1));
    char *colon = strchr(user, ':');

    if (colon)
        *colon = 0;
    uint32_t uid = *user ? parse_user(user) : HD_UNCHANGED;
    uint32_t gid = colon ? parse_group(colon + 1) : HD_UNCHANGED;
    hd_arena arena = resolve_arena(arguments, operand(arguments, 0));
    must(hd_arena_chown(connection(), arena, uid, gid));
    report_arena(arena);
}

/* An arena may end with the collection of its last value. */
static struct record tidied_record(const struct hd_arena_info *before)
{
    AUTO_SNAPSHOT snapshot = {0};

    int r = snapshot_add_arena(&snapshot, before->arena);
    if (r != -ESTALE)
        must(r);
    struct hd_arena_info after = r == 0 ? snapshot.arenas.items[0] : (struct hd_arena_info){0};
    return RECORD(
        FIELD(ID, "id", "ID", hd_arena_id(before->arena)), TEXT("name", "NAME", before->name),
        FIELD(COUNT, "objects", "OBJECTS", after.objects),
        FIELD(COUNT, "collected_objects", "COLLECTED",
              before->flags & HD_ARENA_VALUES ? saturating_sub(before->objects, after.objects) : 0),
        FIELD(BYTES, "resident_bytes", "RESIDENT", after.resident_bytes),
        FIELD(BYTES, "released_bytes", "RELEASED",
              saturating_sub(before->resident_bytes, after.resident_bytes)),
        FIELD(BYTES, "held_bytes", "HELD", after.held_bytes,
              .tone = tone_if(after.held_bytes > 0, TONE_WARNING)), );
}

static int tidy(const struct hd_arena_info *info)
{
    return (info->flags & HD_ARENA_VALUES ? hd_collect : hd_arena_trim)(connection(), info->arena);
}

/* Without an operand, "all" are those with these flags that the caller may change. */
static void tidy_arenas(const struct arguments *arguments, uint32_t flags, const char *if_none)
{
    AUTO_SNAPSHOT snapshot = {0};
    bool all = arguments->count == 0;
    VECTOR(size_t) tidied = {0};
    struct table table;

    must(all ? snapshot_add_arenas(&snapshot)
             : snapshot_add_arena(&snapshot, resolve_arena(arguments, operand(arguments, 0))));
    for (size_t i = 0; i < snapshot.arenas.count; i++) {
        const struct hd_arena_info *info = &snapshot.arenas.items[i];
        if (all && ((info->flags & flags) != flags || info->damage || info->destroyed))
            continue;
        int r = tidy(info);
        if (all && (r == -EACCES || r == -ESTALE))
            continue;
        must(r);
        APPEND(&tidied, i);
    }

    table_open(&table, NULL);
    for (size_t i = 0; i < tidied.count; i++)
        table_add(&table, tidied_record(&snapshot.arenas.items[tidied.items[i]]));
    table_close(&table, if_none);
    free(tidied.items);
}

void run_trim(const struct arguments *arguments)
{
    tidy_arenas(arguments, 0, "no arenas to trim");
}

void run_gc(const struct arguments *arguments)
{
    tidy_arenas(arguments, HD_ARENA_VALUES, "no value arenas to collect");
}
