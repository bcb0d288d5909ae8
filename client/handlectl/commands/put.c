/* put. The object is owned until it is complete, so a put that fails or is killed leaves nothing.
 */
#include "client/handlectl/commands.h"
#include "client/handlectl/output/record.h"
#include "client/handlectl/payload.h"
#include "client/handlectl/resolve.h"
#include "client/handlectl/snapshot.h"

/* Refuses what is bound to fail before a pipe is used up. Returns the most that could fit. */
static uint64_t check_destination(hd_arena arena, const char *name)
{
    AUTO_SNAPSHOT snapshot = {0};
    const struct hd_arena_info *info = snapshot_inspect(&snapshot, arena);
    hd_handle handle;

    if (name && hd_name_lookup(connection(), name, &handle) == 0)
        fail("the name \"%s\" exists already: it stands for " HANDLE_FORMAT
             "; put without --name, then `handlectl bind --replace`",
             name, handle);
    if (info->damage)
        fail("%s", info->damage);
    if (info->flags & HD_ARENA_VALUES)
        fail("arena %u holds values, not bytes; use `handlectl json load`", hd_arena_id(arena));
    must(snapshot_add_status(&snapshot));
    return smaller(info->max_bytes, snapshot.status.max_bytes);
}

static hd_handle store(hd_arena arena, const struct source *source, const char *type)
{
    struct hd_alloc_options owned = {.type = type, .flags = HD_ALLOC_OWNED};
    hd_handle handle;
    void *object;

    must(hd_alloc_with(connection(), arena, source->size, 1, &owned, &handle));
    must(hd_retain(connection(), handle, &object)); /* never write into another's object */
    source_copy(source, object);
    must(hd_release(connection(), handle));
    return handle;
}

void run_put(const struct arguments *arguments)
{
    const char *name = arguments->options[OPTION_NAME];
    hd_arena arena = resolve_arena(arguments, operand(arguments, 0));
    uint64_t limit = check_destination(arena, name);
    struct source source = source_measure(input_open(operand(arguments, 1)), limit);

    hd_handle handle = store(arena, &source, arguments->options[OPTION_TYPE]);
    free(source.head);
    must(name ? hd_name_bind(connection(), name, handle) : hd_disown(connection(), handle));

    if (json_wanted)
        record_print(RECORD(FIELD(HANDLE, "handle", NULL, handle),
                            FIELD(ID, "arena", NULL, hd_arena_id(arena)),
                            FIELD(BYTES, "size", NULL, source.size), TEXT("name", NULL, name)));
    else
        print(HANDLE_FORMAT "\n", handle);

    int error = print_try_flush();
    if (error != 0) {
        (void)hd_free(connection(), handle);
        print_fail(error);
    }
}
