/* show: where an arena's memory is, and who keeps it there. */
#include "client/handlectl/accounts.h"
#include "client/handlectl/commands.h"
#include "client/handlectl/contents.h"
#include "client/handlectl/parse.h"
#include "client/handlectl/resolve.h"

#define DEFAULT_LIMIT 20U
#define OCCUPANCY_COLUMNS 60U
#define HISTOGRAM_COLUMNS 30U

/* The resident memory is made of these. */
struct part {
    const char *name;
    char mark;
    bool has_objects;
    enum tone tone;
    struct amount amount;
    const char *meaning;
};

/* Sections stand apart for people. */
static void close_section(struct table *table)
{
    if (table->rows.count > 0)
        print("\n");
    table_close(table, NULL);
}

static char *describe_lifetime(const struct snapshot *snapshot, const struct hd_arena_info *info)
{
    AUTO_FREE char *creator = client_label(snapshot, info->creator);

    if (info->destroyed)
        return copy_text("destroyed; its memory goes with the last pin");
    if (info->creator != 0)
        return format_text("ends with %s", creator);
    return copy_text(info->flags & HD_ARENA_UNTIL_EMPTY ? "persistent, until it is empty"
                                                        : "persistent");
}

static void print_identity(const struct snapshot *snapshot, const struct hd_arena_info *info)
{
    AUTO_FREE char *title =
        format_text("%s (id %u)", info->name ? info->name : "unnamed", hd_arena_id(info->arena));
    AUTO_FREE char *lifetime = describe_lifetime(snapshot, info);
    AUTO_FREE char *access =
        format_text("%s:%s, mode %04o", user_name(info->uid), group_name(info->gid), info->mode);
    AUTO_FREE char *limits =
        format_text("%s, %" PRIu64 " objects", SIZE_TEXT(info->max_bytes), info->max_objects);

    record_print_fields(RECORD(TEXT(NULL, "arena", title), TEXT(NULL, "holds", arena_kind(info)),
                               MESSAGE(NULL, "damaged", info->damage, .tone = TONE_BAD)));
    if (!info->damage)
        record_print_fields(
            RECORD(TEXT(NULL, "lifetime", lifetime, .tone = tone_if(info->destroyed, TONE_WARNING)),
                   TEXT(NULL, "access", access), TEXT(NULL, "limits", limits)));
}

/* Whatever is not empty gets a mark, however small it is. */
static void print_occupancy(const struct part *parts, size_t count, uint64_t total)
{
    size_t spare = OCCUPANCY_COLUMNS;
    uint64_t sum = 0, drawn = 0;

    for (size_t i = 0; i < count; i++)
        spare -= parts[i].amount.bytes > 0;
    print_toned(TONE_HEADING, "occupancy");
    print("      [");
    for (size_t i = 0; i < count; i++) {
        char marks[OCCUPANCY_COLUMNS + 1] = "";
        sum = smaller(sum + parts[i].amount.bytes, total);
        uint64_t end = (sum * spare + total / 2) / total;
        memset(marks, parts[i].mark, end - drawn + (parts[i].amount.bytes > 0));
        print_toned(parts[i].tone, marks);
        drawn = end;
    }
    print("]\n");
}

static void add_part(struct table *table, const struct part *part)
{
    AUTO_FREE char *name = format_text("%c %s", part->mark, part->name);

    table_add(table, RECORD(TEXT(NULL, "MEMORY", name, .tone = part->tone),
                            {part->has_objects ? FIELD_COUNT : FIELD_ID, NULL, "OBJECTS",
                             .number = part->amount.objects},
                            FIELD(BYTES, NULL, "BYTES", part->amount.bytes),
                            TEXT(NULL, "MEANING", part->meaning), ));
}

static void print_memory(const struct hd_arena_info *info, const struct contents *contents)
{
    AUTO_FREE char *about_free =
        format_text("%s can be trimmed; fragmentation %" PRIu64 "%%", SIZE_TEXT(info->idle_bytes),
                    arena_fragmentation_percent(info));
    AUTO_FREE char *about_resident =
        format_text("all of the above; its tables take %s more", SIZE_TEXT(info->table_bytes));
    const struct part parts[] = {
        {"live", '#', true, TONE_GOOD, {info->objects, info->bytes}, "in use, as rounded up"},
        {"stock",
         '+',
         true,
         TONE_NOTICE,
         {info->stock_objects, info->stock_bytes},
         "allocated ahead for clients"},
        {"held",
         '!',
         true,
         TONE_WARNING,
         {info->held_objects, info->held_bytes},
         "freed, but kept for pins and guards"},
        {"free", '.', false, TONE_PLAIN, {0, arena_free_bytes(info)}, about_free},
    };
    const struct part totals[] = {
        {"resident", ' ', false, TONE_HEADING, {0, info->resident_bytes}, about_resident},
        {"pinned", ' ', true, TONE_PLAIN, contents->pinned, "live or held, with a pin or retain"},
        {"unclaimed", ' ', true, TONE_PLAIN, contents->unclaimed,
         "live, with no owner or name; stays until freed"},
    };
    struct table table;

    if (info->resident_bytes > 0)
        print_occupancy(parts, COUNT_OF(parts), info->resident_bytes);
    table_open(&table, NULL);
    for (size_t i = 0; i < COUNT_OF(parts); i++)
        add_part(&table, &parts[i]);
    for (size_t i = 0; i < COUNT_OF(totals) - (info->flags & HD_ARENA_VALUES ? 1 : 0); i++)
        add_part(&table, &totals[i]);
    close_section(&table);
}

static void print_clients(const struct snapshot *snapshot, const struct contents *contents)
{
    struct table table;

    table_open(&table, "clients");
    for (size_t i = 0; i < snapshot->clients.count; i++) {
        const struct client *client = &snapshot->clients.items[i];
        if (contents->owned[i].objects + client->pins + client->retains + client->guards == 0)
            continue;
        table_add(&table,
                  RECORD(FIELD(ID, "id", "CLIENT", client->info.id),
                         FIELD(ID, "pid", "PID", client->info.pid),
                         TEXT("user", "USER", client_user(client)),
                         TEXT("command", "COMMAND", client->info.command),
                         FIELD(COUNT, "owned_objects", "OBJECTS", contents->owned[i].objects),
                         FIELD(BYTES, "owned_bytes", "OWNED", contents->owned[i].bytes),
                         HOLD_FIELDS(client), ));
    }
    close_section(&table);
}

static void print_histogram(const struct contents *contents)
{
    uint64_t most = 1;
    struct table table;

    for (size_t i = 0; i < SIZE_BUCKETS; i++)
        most = max_u64(most, contents->sizes[i].objects);
    table_open(&table, "sizes");
    for (size_t i = 0; i < SIZE_BUCKETS; i++) {
        const struct amount *bucket = &contents->sizes[i];
        char bar[HISTOGRAM_COLUMNS + 1] = "";
        if (bucket->objects == 0)
            continue;
        memset(bar, '#', (bucket->objects * HISTOGRAM_COLUMNS + most - 1) / most);
        table_add(&table, RECORD(FIELD(BYTES, "up_to", "SIZE UP TO", size_bucket_limit(i)),
                                 FIELD(COUNT, "objects", "OBJECTS", bucket->objects),
                                 FIELD(BYTES, "bytes", "BYTES", bucket->bytes),
                                 TEXT(NULL, "HISTOGRAM", bar, .tone = TONE_GOOD), ));
    }
    close_section(&table);
}

static const char *object_state(const struct object *object)
{
    if (object->is_freed)
        return "freed";
    if (object->flags & HD_OBJECT_FOREIGN)
        return "foreign";
    return object->flags & HD_OBJECT_CLONED ? "cloned" : "live";
}

static void add_object(struct table *table, const struct snapshot *snapshot,
                       const struct object *object)
{
    AUTO_FREE char *owner = object->owner ? client_label(snapshot, object->owner) : NULL;
    AUTO_FREE char *names = object_names(snapshot, object->handle);
    AUTO_FREE char *holders = object_holders(snapshot, object->handle);
    enum tone tone = tone_if(object->is_freed, TONE_WARNING);
    struct record record =
        RECORD(FIELD(HANDLE, "handle", "HANDLE", object->handle),
               FIELD(BYTES, "size", "SIZE", object->size),
               TEXT("state", "STATE", object_state(object), .tone = tone),
               TEXT("type", "TYPE", object->type), FIELD(ID, "owner", NULL, object->owner),
               TEXT(NULL, "OWNER", owner), TEXT(NULL, "NAMES", names),
               TEXT(NULL, "HELD BY", holders, .tone = tone), );

    if (!json_wanted) {
        table_add(table, record);
        return;
    }
    json_open_object(NULL);
    record_print_fields(record);
    object_print_references(snapshot, object->handle);
    json_close();
}

static void print_details(const struct snapshot *snapshot, const struct contents *contents)
{
    struct table table;

    print_clients(snapshot, contents);
    print_histogram(contents);
    table_open(&table, "handles");
    for (size_t i = 0; i < contents->listed.count; i++)
        add_object(&table, snapshot, &contents->listed.items[i]);
    close_section(&table);
}

static void print_as_json(const struct snapshot *snapshot, const struct contents *contents)
{
    json_open_object(NULL);
    record_print_fields(arena_record(&snapshot->arenas.items[0]));
    json_number("pinned_objects", contents->pinned.objects);
    json_number("pinned_bytes", contents->pinned.bytes);
    json_number("unclaimed_objects", contents->unclaimed.objects);
    json_number("unclaimed_bytes", contents->unclaimed.bytes);
    print_details(snapshot, contents);
    json_number("handles_omitted", contents->omitted);
    json_close();
}

static void print_for_people(const struct snapshot *snapshot, const struct contents *contents)
{
    const struct hd_arena_info *info = &snapshot->arenas.items[0];

    print_identity(snapshot, info);
    if (info->damage)
        return;
    print_memory(info, contents);
    print_details(snapshot, contents);
    if (contents->omitted > 0 && contents->listed.count > 0)
        print("... and %" PRIu64 " more; --all lists them\n", contents->omitted);
}

void run_show(const struct arguments *arguments)
{
    AUTO_SNAPSHOT snapshot = {0};
    bool all = json_wanted || arguments->options[OPTION_ALL];
    uint64_t limit = option_count(arguments, OPTION_LIMIT, all ? UINT64_MAX : DEFAULT_LIMIT);
    struct contents contents;

    arguments_exclude(arguments, OPTION_LIMIT, OPTION_ALL);
    hd_arena arena = resolve_arena(arguments, operand(arguments, 0));
    if (!snapshot_inspect(&snapshot, arena)->damage) {
        must(snapshot_add_clients(&snapshot, arena));
        must(snapshot_add_names(&snapshot));
    }
    contents_gather(&contents, &snapshot, limit);
    (json_wanted ? print_as_json : print_for_people)(&snapshot, &contents);
    contents_free(&contents);
}
