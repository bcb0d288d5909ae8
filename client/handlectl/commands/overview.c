/* status, list, clients and check: the instance as a whole. */
#include "client/handlectl/commands.h"
#include "client/handlectl/describe.h"

#define UNLINKED_WARNING \
    "files were removed from /dev/shm; their arenas will not survive a restart of the daemon"

void run_status(const struct arguments *arguments)
{
    AUTO_SNAPSHOT snapshot = {0};
    const struct hd_status_info *status = &snapshot.status;

    (void)arguments;
    must(snapshot_add_status(&snapshot));
    AUTO_FREE char *memory =
        format_text("%s of %s", SIZE_TEXT(status->reserved_bytes), SIZE_TEXT(status->max_bytes));
    AUTO_FREE char *damaged =
        format_text("%" PRIu64 "; `handlectl check` says why", status->damaged_arenas);

    record_print(RECORD(
        TEXT("version", "version", status->version), TEXT("instance", "instance", status->instance),
        FIELD(HANDLE, "instance_id", "instance id", status->instance_id),
        TEXT("socket", "socket", status->socket_path), FIELD(ID, "pid", "pid", status->pid),
        TEXT("io", "io", status->io), FIELD(DURATION, "uptime_ms", "uptime", status->uptime_ms),
        FIELD(COUNT, "starts", "starts", status->starts), TEXT(NULL, "memory", memory),
        FIELD(BYTES, "reserved_bytes", NULL, status->reserved_bytes),
        FIELD(BYTES, "max_bytes", NULL, status->max_bytes),
        FIELD(COUNT, "arenas", "arenas", status->arenas),
        FIELD(COUNT, "damaged_arenas", NULL, status->damaged_arenas),
        TEXT(NULL, "damaged", status->damaged_arenas ? damaged : NULL, .tone = TONE_BAD),
        FIELD(COUNT, "clients", "clients", other_clients(status)),
        FIELD(COUNT, "names", "names", status->names),
        FIELD(COUNT, "requests", "requests", status->requests),
        FIELD(FLAG, "unlinked", NULL, status->unlinked),
        TEXT(NULL, "warning", status->unlinked ? UNLINKED_WARNING : NULL, .tone = TONE_BAD), ));
}

void run_list(const struct arguments *arguments)
{
    AUTO_SNAPSHOT snapshot = {0};
    bool is_quiet = arguments->options[OPTION_QUIET];
    struct table table;

    arguments_exclude(arguments, OPTION_QUIET, OPTION_JSON);
    must(snapshot_add_arenas(&snapshot));
    table_open(&table, NULL);
    for (size_t i = 0; i < snapshot.arenas.count; i++) {
        const struct hd_arena_info *info = &snapshot.arenas.items[i];
        if (!is_quiet) {
            table_add(&table, arena_record(info));
        } else if (info->name && !info->destroyed) {
            print_escaped(info->name, ESCAPE_NAME);
            print("\n");
        }
    }
    table_close(&table, is_quiet ? NULL : "no arenas");
}

static struct record client_record(const struct client *client)
{
    const struct hd_client_info *info = &client->info;

    return RECORD(FIELD(ID, "id", "ID", info->id), FIELD(ID, "pid", "PID", info->pid),
                  TEXT("user", "USER", client_user(client)),
                  TEXT("command", "COMMAND", info->command),
                  FIELD(COUNT, "arenas", "ARENAS", info->arenas),
                  FIELD(BYTES, "arena_bytes", "IN ARENAS", client->arena_bytes),
                  FIELD(COUNT, "owned_objects", "OBJECTS", info->owned_objects),
                  FIELD(BYTES, "owned_bytes", "OWNED", info->owned_bytes),
                  FIELD(COUNT, "stock_objects", NULL, info->stock_objects),
                  FIELD(BYTES, "stock_bytes", "STOCK", info->stock_bytes), HOLD_FIELDS(client),
                  FIELD(COUNT, "requests", NULL, info->requests),
                  FIELD(FLAG, "connected", NULL, info->connected), );
}

/* Those who hold memory back come first, then those who have the most. */
static int compare_by_memory(const void *left, const void *right)
{
    const struct client *a = left, *b = right;
    int order = compare(b->held_bytes, a->held_bytes);

    if (order == 0)
        order = compare(b->arena_bytes + b->info.owned_bytes, a->arena_bytes + a->info.owned_bytes);
    return order != 0 ? order : compare(a->info.id, b->info.id);
}

void run_clients(const struct arguments *arguments)
{
    AUTO_SNAPSHOT snapshot = {0};
    struct table table;

    (void)arguments;
    must(snapshot_add_arenas(&snapshot));
    must(snapshot_add_clients(&snapshot, (hd_arena){0}));
    SORT(&snapshot.clients, compare_by_memory);
    table_open(&table, NULL);
    for (size_t i = 0; i < snapshot.clients.count; i++)
        table_add(&table, client_record(&snapshot.clients.items[i]));
    table_close(&table, "no other clients");
}

typedef VECTOR(char *) problem_vector;

static int keep_problem(void *context, const char *problem)
{
    problem_vector *problems = context;

    APPEND(problems, copy_text(problem));
    return 0;
}

void run_check(const struct arguments *arguments)
{
    problem_vector problems = {0};

    (void)arguments;
    must(hd_check(connection(), keep_problem, &problems));
    size_t count = problems.count;
    if (json_wanted) {
        json_open_object(NULL);
        record_print_fields(RECORD(FIELD(FLAG, "ok", NULL, count == 0)));
        json_open_array("problems");
        for (size_t i = 0; i < count; i++)
            json_text(NULL, problems.items[i]);
        json_close();
        json_close();
    } else if (count == 0) {
        print_toned(TONE_GOOD, "ok");
        print(": the daemon's state and shared memory agree\n");
    }
    for (size_t i = 0; !json_wanted && i < count; i++) {
        print_escaped(problems.items[i], ESCAPE_MESSAGE);
        print("\n");
    }
    if (count > 0)
        fail("the audit found %zu %s", count, count == 1 ? "inconsistency" : "inconsistencies");
}
