#include "client/handlectl/snapshot.h"

static int keep_status(void *context, const struct hd_status_info *status)
{
    struct hd_status_info *copy = context;

    *copy = *status;
    copy->version = copy_text(status->version);
    copy->instance = copy_text(status->instance);
    copy->socket_path = copy_text(status->socket_path);
    copy->io = copy_text(status->io);
    return 0;
}

int snapshot_add_status(struct snapshot *snapshot)
{
    return hd_status(connection(), keep_status, &snapshot->status);
}

static int keep_arena(void *context, const struct hd_arena_info *info)
{
    struct snapshot *snapshot = context;
    struct hd_arena_info copy = *info;

    copy.name = copy_text(info->name);
    copy.damage = copy_text(info->damage);
    APPEND(&snapshot->arenas, copy);
    return 0;
}

int snapshot_add_arenas(struct snapshot *snapshot)
{
    return hd_arena_list(connection(), keep_arena, snapshot);
}

int snapshot_add_arena(struct snapshot *snapshot, hd_arena arena)
{
    return hd_arena_inspect(connection(), arena, keep_arena, snapshot);
}

const struct hd_arena_info *snapshot_inspect(struct snapshot *snapshot, hd_arena arena)
{
    must(snapshot_add_arena(snapshot, arena));
    return &snapshot->arenas.items[snapshot->arenas.count - 1];
}

/* The first of the items whose key is not below `key`. */
static size_t lower_bound(const struct snapshot *snapshot, size_t count, uint64_t key,
                          uint64_t (*key_at)(const struct snapshot *, size_t))
{
    size_t low = 0;

    while (low < count) {
        size_t middle = low + (count - low) / 2;
        if (key_at(snapshot, middle) < key)
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}

static struct range find(const struct snapshot *snapshot, size_t count, uint64_t key,
                         uint64_t (*key_at)(const struct snapshot *, size_t))
{
    struct range range = {.first = lower_bound(snapshot, count, key, key_at)};

    for (range.end = range.first; range.end < count && key_at(snapshot, range.end) == key;)
        range.end++;
    return range;
}

static uint64_t arena_id_at(const struct snapshot *snapshot, size_t index)
{
    return hd_arena_id(snapshot->arenas.items[index].arena);
}

static uint64_t client_id_at(const struct snapshot *snapshot, size_t index)
{
    return snapshot->clients.items[index].info.id;
}

static uint64_t held_handle_at(const struct snapshot *snapshot, size_t index)
{
    return snapshot->holds.items[index].handle;
}

static uint64_t named_handle_at(const struct snapshot *snapshot, size_t index)
{
    return snapshot->names.items[index].handle;
}

const struct hd_arena_info *snapshot_find_arena(const struct snapshot *snapshot, hd_arena arena)
{
    struct range range = find(snapshot, snapshot->arenas.count, hd_arena_id(arena), arena_id_at);
    bool found =
        range.first < range.end && snapshot->arenas.items[range.first].arena.raw == arena.raw;
    return found ? &snapshot->arenas.items[range.first] : NULL;
}

struct client *snapshot_find_client(const struct snapshot *snapshot, uint32_t id)
{
    struct range range = find(snapshot, snapshot->clients.count, id, client_id_at);
    return range.first < range.end ? &snapshot->clients.items[range.first] : NULL;
}

struct range snapshot_holds_on(const struct snapshot *snapshot, hd_handle handle)
{
    return find(snapshot, snapshot->holds.count, handle, held_handle_at);
}

struct range snapshot_names_of(const struct snapshot *snapshot, hd_handle handle)
{
    return find(snapshot, snapshot->names.count, handle, named_handle_at);
}

static int keep_name(void *context, const char *name, hd_handle handle)
{
    struct snapshot *snapshot = context;

    APPEND(&snapshot->names, (struct binding){copy_text(name), handle});
    return 0;
}

static int compare_bindings(const void *left, const void *right)
{
    const struct binding *a = left, *b = right;
    return a->handle != b->handle ? compare(a->handle, b->handle) : strcmp(a->name, b->name);
}

int snapshot_add_names(struct snapshot *snapshot)
{
    int r = hd_name_list(connection(), keep_name, snapshot);
    SORT(&snapshot->names, compare_bindings);
    return r;
}

static int keep_client(void *context, const struct hd_client_info *info)
{
    struct snapshot *snapshot = context;
    struct client client = {.info = *info};

    if (info->id != hd_client_id(connection())) {
        client.info.command = copy_text(info->command);
        APPEND(&snapshot->clients, client);
    }
    return 0;
}

static int keep_hold(void *context, const struct hd_hold_info *info)
{
    struct snapshot *snapshot = context;

    APPEND(&snapshot->holds, *info);
    return 0;
}

static int compare_clients(const void *left, const void *right)
{
    const struct client *a = left, *b = right;
    return compare(a->info.id, b->info.id);
}

static int compare_by_client(const void *left, const void *right)
{
    const struct hd_hold_info *a = left, *b = right;

    if (a->client != b->client)
        return compare(a->client, b->client);
    return a->arena.raw != b->arena.raw ? compare(a->arena.raw, b->arena.raw)
                                        : compare(a->handle, b->handle);
}

static int compare_by_handle(const void *left, const void *right)
{
    const struct hd_hold_info *a = left, *b = right;
    return a->handle != b->handle ? compare(a->handle, b->handle) : compare(a->client, b->client);
}

static struct client *holder_of(struct snapshot *snapshot, const struct hd_hold_info *hold)
{
    struct range known = find(snapshot, snapshot->clients.count, hold->client, client_id_at);

    if (known.first == known.end) {
        APPEND(&snapshot->clients,
               (struct client){.info = {.id = hold->client, .connected = true}});
        SORT(&snapshot->clients, compare_clients);
    }
    return snapshot_find_client(snapshot, hold->client);
}

/* A client may pin one object many times. In a value arena each hold reports all the garbage. */
static bool holds_same_bytes(const struct snapshot *snapshot, const struct hd_hold_info *a,
                             const struct hd_hold_info *b)
{
    const struct hd_arena_info *arena = snapshot_find_arena(snapshot, a->arena);
    return a->client == b->client && a->arena.raw == b->arena.raw &&
           (a->handle == b->handle || (arena && (arena->flags & HD_ARENA_VALUES)));
}

static void count_holds(struct snapshot *snapshot)
{
    const struct hd_hold_info *counted = NULL;

    SORT(&snapshot->holds, compare_by_client);
    for (size_t i = 0; i < snapshot->holds.count; i++) {
        const struct hd_hold_info *hold = &snapshot->holds.items[i];
        struct client *client = holder_of(snapshot, hold);

        client->pins += hold->kind == HD_HOLD_PIN;
        client->retains += hold->kind == HD_HOLD_RETAIN;
        client->guards += hold->kind == HD_HOLD_GUARD;
        if (hold->held_bytes > 0 && !(counted && holds_same_bytes(snapshot, hold, counted))) {
            client->held_bytes += hold->held_bytes;
            counted = hold;
        }
    }
    SORT(&snapshot->holds, compare_by_handle);
}

int snapshot_add_clients(struct snapshot *snapshot, hd_arena arena)
{
    int r = hd_client_list(connection(), keep_client, snapshot);
    if (r == 0)
        r = hd_hold_list(connection(), arena, keep_hold, snapshot);
    count_holds(snapshot);
    for (size_t i = 0; i < snapshot->arenas.count; i++) {
        const struct hd_arena_info *info = &snapshot->arenas.items[i];
        struct client *creator = snapshot_find_client(snapshot, info->creator);
        if (creator && !info->destroyed)
            creator->arena_bytes += info->resident_bytes;
    }
    return r;
}

static void free_text(const char *text)
{
    free((char *)text);
}

void snapshot_free(struct snapshot *snapshot)
{
    free_text(snapshot->status.version);
    free_text(snapshot->status.instance);
    free_text(snapshot->status.socket_path);
    free_text(snapshot->status.io);
    for (size_t i = 0; i < snapshot->arenas.count; i++) {
        free_text(snapshot->arenas.items[i].name);
        free_text(snapshot->arenas.items[i].damage);
    }
    for (size_t i = 0; i < snapshot->clients.count; i++)
        free_text(snapshot->clients.items[i].info.command);
    for (size_t i = 0; i < snapshot->names.count; i++)
        free(snapshot->names.items[i].name);
    free(snapshot->arenas.items);
    free(snapshot->clients.items);
    free(snapshot->holds.items);
    free(snapshot->names.items);
    *snapshot = (struct snapshot){0};
}
