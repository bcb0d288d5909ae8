#include "client/handlectl/describe.h"

#include "client/handlectl/accounts.h"

const char *arena_kind(const struct hd_arena_info *info)
{
    if (info->damage)
        return NULL;
    return info->flags & HD_ARENA_VALUES ? "values" : "bytes";
}

static const char *arena_state(const struct hd_arena_info *info)
{
    if (info->damage)
        return "damaged";
    if (info->destroyed)
        return "destroyed";
    return info->flags & HD_ARENA_PERSISTENT ? "persistent" : "temporary";
}

uint64_t arena_free_bytes(const struct hd_arena_info *info)
{
    return saturating_sub(info->resident_bytes, info->bytes + info->stock_bytes + info->held_bytes);
}

uint64_t arena_fragmentation_percent(const struct hd_arena_info *info)
{
    uint64_t scattered = saturating_sub(arena_free_bytes(info), info->idle_bytes);
    return info->resident_bytes ? scattered * 100 / info->resident_bytes : 0;
}

struct record arena_record(const struct hd_arena_info *info)
{
    return RECORD(
        FIELD(ID, "id", "ID", hd_arena_id(info->arena)), TEXT("name", "NAME", info->name),
        TEXT("kind", "KIND", arena_kind(info)),
        TEXT("state", "STATE", arena_state(info),
             .tone = info->damage ? TONE_BAD : tone_if(info->destroyed, TONE_WARNING)),
        TEXT("user", "USER", info->damage ? NULL : user_name(info->uid)),
        TEXT("group", NULL, info->damage ? NULL : group_name(info->gid)),
        FIELD(MODE, "mode", "MODE", info->mode), FIELD(COUNT, "objects", "OBJECTS", info->objects),
        FIELD(BYTES, "bytes", "LIVE", info->bytes),
        FIELD(BYTES, "held_bytes", "HELD", info->held_bytes,
              .tone = tone_if(info->held_bytes > 0, TONE_WARNING)),
        FIELD(BYTES, "resident_bytes", "RESIDENT", info->resident_bytes),
        FIELD(BYTES, "max_bytes", "LIMIT", info->max_bytes),
        FIELD(COUNT, "max_objects", NULL, info->max_objects),
        FIELD(COUNT, "held_objects", NULL, info->held_objects),
        FIELD(COUNT, "stock_objects", NULL, info->stock_objects),
        FIELD(BYTES, "stock_bytes", NULL, info->stock_bytes),
        FIELD(BYTES, "free_bytes", NULL, arena_free_bytes(info)),
        FIELD(BYTES, "idle_bytes", NULL, info->idle_bytes),
        FIELD(BYTES, "table_bytes", NULL, info->table_bytes),
        FIELD(PERCENT, "fragmentation_percent", NULL, arena_fragmentation_percent(info)),
        FIELD(COUNT, "allocations", NULL, info->allocations),
        FIELD(COUNT, "frees", NULL, info->frees),
        FIELD(COUNT, "collections", NULL, info->collections), FIELD(COUNT, "uid", NULL, info->uid),
        FIELD(COUNT, "gid", NULL, info->gid), FIELD(ID, "creator", NULL, info->creator),
        MESSAGE("damage", NULL, info->damage), );
}

void report_arena(hd_arena arena)
{
    AUTO_SNAPSHOT snapshot = {0};

    if (json_wanted)
        record_print(arena_record(snapshot_inspect(&snapshot, arena)));
}

const char *client_user(const struct client *client)
{
    return client->info.command ? user_name(client->info.uid) : NULL;
}

char *client_label(const struct snapshot *snapshot, uint32_t id)
{
    const struct client *client = snapshot_find_client(snapshot, id);

    if (client && client->info.command && client->info.pid != 0)
        return format_text("%s[%u]", client->info.command, client->info.pid);
    return format_text("client %u", id);
}

static int keep_object(void *context, const struct hd_object_info *info)
{
    *(struct object *)context = (struct object){
        info->handle, info->arena, info->size, copy_text(info->type),
        info->flags,  info->owner, false,
    };
    return 0;
}

int object_inspect(hd_handle handle, struct object *out)
{
    *out = (struct object){.handle = handle};
    return hd_object_inspect(connection(), handle, keep_object, out);
}

const char *object_kind(const struct object *object)
{
    if (object->flags & HD_OBJECT_FOREIGN)
        return "foreign";
    if (object->flags & HD_OBJECT_QUEUE)
        return "queue";
    return object->flags & HD_OBJECT_VALUE ? "value" : "bytes";
}

void extend_list(char **list, size_t position, const char *item)
{
    AUTO_FREE char *old = *list;

    if (position == 0)
        *list = copy_text(item);
    else
        *list = format_text("%s, %s", old, position < LISTED_MAX ? item : "...");
}

char *object_names(const struct snapshot *snapshot, hd_handle handle)
{
    struct range range = snapshot_names_of(snapshot, handle);
    char *list = NULL;

    for (size_t i = 0; i <= LISTED_MAX && range.first + i < range.end; i++)
        extend_list(&list, i, snapshot->names.items[range.first + i].name);
    return list;
}

/* Takes all of the next client's holds off the range. 0: there are no more. */
static uint32_t next_holder(const struct snapshot *snapshot, struct range *range)
{
    uint32_t id = range->first < range->end ? snapshot->holds.items[range->first].client : 0;

    while (range->first < range->end && snapshot->holds.items[range->first].client == id)
        range->first++;
    return id;
}

char *object_holders(const struct snapshot *snapshot, hd_handle handle)
{
    struct range range = snapshot_holds_on(snapshot, handle);
    char *list = NULL;

    for (uint32_t i = 0, id; i <= LISTED_MAX && (id = next_holder(snapshot, &range)) != 0; i++) {
        AUTO_FREE char *label = client_label(snapshot, id);
        extend_list(&list, i, label);
    }
    return list;
}

void object_print_references(const struct snapshot *snapshot, hd_handle handle)
{
    struct range range = snapshot_names_of(snapshot, handle);

    json_open_array("names");
    for (size_t i = range.first; i < range.end; i++)
        json_text(NULL, snapshot->names.items[i].name);
    json_close();

    range = snapshot_holds_on(snapshot, handle);
    json_open_array("holders");
    for (uint32_t id; (id = next_holder(snapshot, &range)) != 0;)
        json_number(NULL, id);
    json_close();
}
