#include "daemon/lifetimes/spares.h"

#include "daemon/arenas/budget.h"
#include "daemon/arenas/slots.h"
#include "shm/stock.h"

#include <string.h>

/* What the first page of each array holds, so that a spare is small and quick to wipe. */
#define SPARE_MAX_SLOTS 512U
#define SPARE_MAX_LANES (PAGE_BYTES / CURSOR_STRIDE_BYTES)

/* Longer than the second for which the library leaves a dead arena's addresses alone. */
#define SPARE_LIFE_NS (2 * NS_PER_SECOND)
#define PAUSE_NS (1 * NS_PER_SECOND)

struct spare {
    uint64_t dead_arena, key;
    struct session *session; /* NULL: its connection has closed */
    struct user *user;
    uint64_t charged_bytes;
    struct file table_file, data_file;
    uint64_t due_ns;
    struct list link, session_link;
};

struct core_spares {
    struct list all; /* the first that is due comes first */
    uint32_t count;
    uint64_t connections; /* counted, to number them */
    uint64_t paused_until_ns;
};

void spares_allow(struct arena *arena, const struct session *creator, uint64_t key)
{
    arena->life->recycler = (struct recycler){creator->id, creator->connection_number, key};
}

void spares_note_holder(struct arena *arena, const struct session *session)
{
    if (arena->life->recycler.connection_number != session->connection_number)
        arena->life->recycler.key = 0;
}

/* The creator, if it alone has the files and still pays for them. */
static struct session *sole_holder(const struct core *core, const struct arena *arena)
{
    const struct recycler *recycler = &arena->life->recycler;
    struct session *session = recycler->key != 0 ? session_at(core, recycler->session_id) : NULL;

    if (!session || session->connection_number != recycler->connection_number)
        return NULL;
    return session->caller.user == arena->user ? session : NULL;
}

static bool is_worth_keeping(const struct arena *arena)
{
    /* A growth that failed half way has backed more words than there are slots. */
    return arena->kind->recycles_files && arena->slot_count <= SPARE_MAX_SLOTS &&
           arena->slots_reserved[0] == arena->slot_count &&
           arena->table->lane_count <= SPARE_MAX_LANES && arena->contents.heap.resident_pages == 0;
}

static bool has_room(const struct core *core, const struct session *session)
{
    return session->spare_count < SESSION_MAX_SPARES && core->spares->count < INSTANCE_MAX_SPARES &&
           core->now_ns >= core->spares->paused_until_ns;
}

static struct file take_file(struct file *file)
{
    struct file taken = *file;

    file->is_open = false;
    file->base = NULL;
    return taken;
}

bool spare_keep(struct core *core, struct arena *arena)
{
    struct session *session = sole_holder(core, arena);
    uint32_t floor = core->arenas->segments[arena->id].top_generation;

    /* A save reads the data on a thread of its own. */
    if (!session || !is_worth_keeping(arena) || !has_room(core, session) || core->saves ||
        floor == GENERATION_RETIRED)
        return false;

    persist_u64(&core->directory->entries[arena->id], entry_make_spare(floor));
    core->arenas->segments[arena->id] = (struct segment){0};

    struct spare *spare = must_calloc(sizeof(*spare));
    *spare = (struct spare){
        .dead_arena = arena->reference,
        .key = arena->life->recycler.key,
        .session = session,
        .user = arena->user,
        .charged_bytes = arena->charged_bytes,
        .table_file = take_file(&arena->table_file),
        .data_file = take_file(&arena->data_file),
        .due_ns = core->now_ns + SPARE_LIFE_NS,
    };
    arena->charged_bytes = arena->charged_ids = 0;
    core->arenas->spare_charges += spare->charged_bytes + 1;
    list_init(&spare->link);
    list_init(&spare->session_link);
    list_append(&core->spares->all, &spare->link);
    list_append(&session->spares, &spare->session_link);
    core->spares->count++;
    session->spare_count++;
    return true;
}

/* Shared memory stays as it is. */
static void spare_free(struct core *core, struct spare *spare)
{
    core->backing->close(core->backing, &spare->table_file);
    core->backing->close(core->backing, &spare->data_file);
    budget_refund(core, NULL, spare->charged_bytes);
    spare->user->used.bytes -= spare->charged_bytes;
    spare->user->used.arenas--;
    core->arenas->spare_charges -= spare->charged_bytes + 1;
    list_remove(&spare->link);
    list_remove(&spare->session_link);
    core->spares->count--;
    if (spare->session)
        spare->session->spare_count--;
    free(spare);
}

/* The mark goes last: until then, recovery finds it and removes the files. */
static void remove_files(struct core *core, uint32_t id)
{
    uint64_t *entry = &core->directory->entries[id];

    core->backing->remove(core->backing, &(struct file){.kind = FILE_TABLE, .number = id});
    core->backing->remove(core->backing, &(struct file){.kind = FILE_DATA, .number = id});
    persist_u64(entry, entry_make(entry_floor(*entry), 0, 0));
}

static void spare_remove(struct core *core, struct spare *spare)
{
    uint32_t id = handle_id(spare->dead_arena);

    remove_files(core, id);
    id_give(core, id);
    spare_free(core, spare);
}

static bool fits(const struct spare *spare, const struct table_identity *wanted)
{
    const struct table_identity *old = &((const struct table *)spare->table_file.base)->identity;

    return old->data_bytes == wanted->data_bytes && old->slot_capacity == wanted->slot_capacity &&
           ((old->flags ^ wanted->flags) & ~(uint32_t)ARENA_PERSISTENT) == 0;
}

struct spare *spare_find(struct core *core, struct session *session, uint64_t dead_arena,
                         uint64_t key, const struct table_identity *wanted)
{
    LIST_FOR_EACH (struct spare, spare, &session->spares, session_link) {
        if (spare->dead_arena != dead_arena)
            continue;
        if (spare->key == key && fits(spare, wanted))
            return spare;
        spare_remove(core, spare); /* a client asks only once */
        break;
    }
    return NULL;
}

/* The next arena may have readers that the dead one had not, so nothing of that may remain. */
static void wipe_table(struct core *core, struct arena *arena)
{
    struct table *table = arena->table_file.base;
    char *base = arena->table_file.base;
    uint32_t capacity = table->identity.slot_capacity;
    uint32_t slots = table->slot_count;
    uint32_t lanes = table->lane_count;
    uint64_t type_bytes =
        whole_system_pages(core->backing, table->type_count * sizeof(struct type_record));

    memset(table, 0, PAGE_BYTES);
    memset(table->lanes, 0, lanes * sizeof(struct lane_record));
    memset(table->words, 0, slots * sizeof(uint64_t));
    memset(base + table_metas_offset(capacity), 0, slots * sizeof(uint64_t));
    memset(base + table_tags_offset(capacity), 0, slots * sizeof(uint32_t));
    table->slot_count = slots;
    table->lane_count = lanes;
    if (type_bytes > 0) {
        core->backing->discard(core->backing, &arena->table_file, offsetof(struct table, types),
                               type_bytes);
        budget_refund(core, arena, type_bytes);
    }
}

struct arena *spare_recycle(struct core *core, struct spare *spare)
{
    static const char zeroes[PAGE_BYTES];
    const struct table *table = spare->table_file.base;

    if (core->backing->write(core->backing, &spare->data_file, 0, zeroes,
                             cursor_offset(table->lane_count)) < 0) {
        spare_remove(core, spare);
        return NULL;
    }

    struct arena *arena = arena_life_new(core, handle_id(spare->dead_arena));
    arena->user = spare->user;
    arena->table_file = take_file(&spare->table_file);
    arena->data_file = take_file(&spare->data_file);
    budget_charge(core, arena, spare->charged_bytes);
    spare_free(core, spare);
    wipe_table(core, arena);
    return arena;
}

static struct spare *first_spare(const struct core *core)
{
    return LIST_FIRST(&core->spares->all, struct spare, link);
}

bool spares_give_up(struct core *core)
{
    core->spares->paused_until_ns = core->now_ns + PAUSE_NS;
    if (first_spare(core))
        spare_remove(core, first_spare(core));
    return core->spares->count == 0;
}

static void open_layer(struct core *core)
{
    core->spares = must_calloc(sizeof(*core->spares));
    list_init(&core->spares->all);
}

/* Nobody knows any more who has the files. */
static int recover(struct core *core)
{
    for (uint32_t id = 1; id < SEGMENT_IDS; id++)
        if (entry_is_spare(directory_entry(core->directory, id)))
            remove_files(core, id);
    return 0;
}

static uint64_t due_ns(const struct core *core)
{
    return first_spare(core) ? first_spare(core)->due_ns : NEVER;
}

static void step(struct core *core)
{
    if (due_ns(core) <= core->now_ns)
        spare_remove(core, first_spare(core));
}

static const char *audit(const struct core *core)
{
    LIST_FOR_EACH (struct spare, spare, &core->spares->all, link)
        if (!entry_is_spare(directory_entry(core->directory, handle_id(spare->dead_arena))))
            return "the directory does not mark a spare's id";
    return NULL;
}

static void close_layer(struct core *core)
{
    LIST_FOR_EACH (struct spare, spare, &core->spares->all, link)
        spare_free(core, spare);
    free(core->spares);
}

static void open_session(struct core *core, struct session *session)
{
    session->connection_number = ++core->spares->connections;
    list_init(&session->spares);
}

/* The session may come back as another user, or in another process. */
static void detach_session(struct core *core, struct session *session)
{
    struct list due;

    list_init(&due);
    LIST_FOR_EACH (struct spare, spare, &session->spares, session_link) {
        spare->session = NULL;
        spare->due_ns = 0;
        list_remove(&spare->session_link);
        list_append(&due, &spare->link);
    }
    list_prepend_all(&core->spares->all, &due);
    session->spare_count = 0;
    session->connection_number = ++core->spares->connections;
}

const struct layer spares_layer = {
    .open = open_layer,
    .recover = recover,
    .step = step,
    .due_ns = due_ns,
    .audit = audit,
    .close = close_layer,
    .open_session = open_session,
    .detach_session = detach_session,
};
