/* names, bind, unbind and wait. */
#include "client/handlectl/commands.h"
#include "client/handlectl/describe.h"
#include "client/handlectl/parse.h"
#include "client/handlectl/resolve.h"

static int compare_names(const void *left, const void *right)
{
    const struct binding *a = left, *b = right;
    return strverscmp(a->name, b->name);
}

static void add_name(struct table *table, const struct snapshot *snapshot,
                     const struct binding *binding)
{
    struct object object;

    /* An object that went a moment ago, or is in a damaged arena, is listed without details. */
    (void)object_inspect(binding->handle, &object);
    const struct hd_arena_info *arena = snapshot_find_arena(snapshot, object.arena);
    table_add(table, RECORD(TEXT("name", "NAME", binding->name),
                            FIELD(HANDLE, "handle", "HANDLE", binding->handle),
                            FIELD(ID, "arena", "ID", hd_arena_id(object.arena)),
                            TEXT("arena_name", "ARENA", arena ? arena->name : NULL),
                            TEXT("kind", "KIND", arena ? object_kind(&object) : NULL),
                            FIELD(BYTES, "size", "SIZE", object.size),
                            TEXT("type", "TYPE", object.type), ));
    free(object.type);
}

void run_names(const struct arguments *arguments)
{
    AUTO_SNAPSHOT snapshot = {0};
    bool is_quiet = arguments->options[OPTION_QUIET];
    const char *prefix = arguments->count > 0 ? operand(arguments, 0) : "";
    struct table table;

    arguments_exclude(arguments, OPTION_QUIET, OPTION_JSON);
    must(snapshot_add_names(&snapshot));
    must(snapshot_add_arenas(&snapshot));
    SORT(&snapshot.names, compare_names);
    table_open(&table, NULL);
    for (size_t i = 0; i < snapshot.names.count; i++) {
        if (strncmp(snapshot.names.items[i].name, prefix, strlen(prefix)) != 0)
            continue;
        if (is_quiet) {
            print_escaped(snapshot.names.items[i].name, ESCAPE_NAME);
            print("\n");
        } else {
            add_name(&table, &snapshot, &snapshot.names.items[i]);
        }
    }
    table_close(&table, is_quiet ? NULL : *prefix ? "no names with that prefix" : "no names");
}

static void report_change(const char *name, hd_handle handle, hd_handle previous)
{
    record_print(RECORD(TEXT("name", NULL, name), FIELD(HANDLE, "handle", NULL, handle),
                        FIELD(HANDLE, "previous", NULL, previous)));
}

static int replace_expected(const struct arguments *arguments, hd_handle handle,
                            hd_handle *previous)
{
    hd_handle expected = resolve_handle(arguments, arguments->options[OPTION_EXPECT]);
    return hd_name_replace(connection(), operand(arguments, 0), expected, handle, previous);
}

void run_bind(const struct arguments *arguments)
{
    const char *name = operand(arguments, 0);
    hd_handle previous = HD_NULL;

    arguments_exclude(arguments, OPTION_REPLACE, OPTION_EXPECT);
    hd_handle handle = resolve_handle(arguments, operand(arguments, 1));
    if (handle == HD_NULL)
        fail("the null handle cannot have a name; `handlectl unbind` removes one");

    int r = arguments->options[OPTION_EXPECT] ? replace_expected(arguments, handle, &previous)
            : arguments->options[OPTION_REPLACE]
                ? hd_name_set(connection(), name, handle, &previous)
                : hd_name_bind(connection(), name, handle);
    if (r == -EEXIST)
        fail("%s; --replace rebinds it", hd_last_error());
    must(r);
    report_change(name, handle, previous);
}

void run_unbind(const struct arguments *arguments)
{
    const char *name = operand(arguments, 0);
    hd_handle previous;

    must(arguments->options[OPTION_EXPECT] ? replace_expected(arguments, HD_NULL, &previous)
                                           : hd_name_unbind(connection(), name, &previous));
    report_change(name, HD_NULL, previous);
}

void run_wait(const struct arguments *arguments)
{
    const char *name = operand(arguments, 0);
    int timeout_ms = option_milliseconds(arguments, OPTION_TIMEOUT, -1);
    hd_handle handle;

    must(hd_name_wait(connection(), name, timeout_ms, &handle));
    if (json_wanted)
        record_print(RECORD(TEXT("name", NULL, name), FIELD(HANDLE, "handle", NULL, handle)));
    else
        print(HANDLE_FORMAT "\n", handle);
}
