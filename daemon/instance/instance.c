#include "daemon/instance/instance.h"

#include "daemon/arenas/budget.h"
#include "daemon/arenas/slots.h"
#include "daemon/arenas/state_pages.h"
#include "daemon/instance/layers.h"
#include "daemon/instance/recover.h"
#include "daemon/lifetimes/receipts.h"

#include <errno.h>

#define STATE_FIXED_BYTES offsetof(struct state, sessions)

static int refuse_damaged(struct core *core, const struct file *file, const char *fault)
{
    return REFUSE(core, EUCLEAN,
                  "%s is damaged: %s. Nothing was changed; to drop the instance and start afresh, "
                  "run `handled --purge` with the same --instance",
                  FILE_NAME(core, file), fault);
}

static int check_version(struct core *core, const struct file *file, uint32_t version)
{
    uint32_t newest = file->kind == FILE_STATE ? STATE_VERSION : LAYOUT_VERSION;

    if (version == 0)
        return refuse_damaged(core, file, "it has no layout version");
    if (version <= newest)
        return 0;
    return REFUSE(core, EPROTONOSUPPORT,
                  "%s has layout version %u, newer than this daemon's %u. Nothing was changed; run "
                  "the newer daemon, or drop the instance with `handled --purge` and the same "
                  "--instance",
                  FILE_NAME(core, file), version, newest);
}

static int make_file(struct core *core, struct file *file, uint64_t bytes, uint64_t mapped_bytes,
                     uint64_t reserved_bytes)
{
    struct backing *backing = core->backing;

    backing->close(backing, file);
    file->bytes = bytes;
    int r = backing->create(backing, file);
    if (r == 0)
        r = backing->map(backing, file, mapped_bytes);
    if (r == 0)
        r = backing->reserve(backing, file, 0, reserved_bytes);
    return r < 0 ? core_explain(core, r, file) : 0;
}

static void fill_directory(struct core *core)
{
    const struct core_config *config = &core->config;
    struct directory *directory = core->directory;

    directory->magic = DIRECTORY_MAGIC;
    directory->layout_version = LAYOUT_VERSION;
    directory->instance_id = core->state->instance_id;
    for (uint32_t id = 1; id < SEGMENT_IDS; id++) {
        if (config->usable_ids != 0 && id > config->usable_ids)
            directory->entries[id] = entry_make(GENERATION_RETIRED, 0, 0);
        else if (config->first_generation != 0)
            directory->entries[id] = entry_make(config->first_generation, 0, 0);
    }
}

static uint64_t state_magic(const struct core *core)
{
    return core->config.is_restoring ? STATE_MAGIC_RESTORING : STATE_MAGIC;
}

static int create_instance(struct core *core)
{
    struct backing *backing = core->backing;

    backing->remove(backing, &core->directory_file);
    int r = make_file(core, &core->state_file, STATE_FILE_MIN_BYTES, sizeof(struct state),
                      STATE_FIXED_BYTES);
    if (r == 0) {
        core->state = core->state_file.base;
        persist_u64(&core->state->magic, STATE_MAGIC_UNBORN);
        r = make_file(core, &core->directory_file, sizeof(struct directory),
                      sizeof(struct directory), sizeof(struct directory));
    }
    if (r < 0) {
        backing->remove(backing, &core->directory_file);
        backing->remove(backing, &core->state_file);
        return r;
    }

    core->directory = core->directory_file.base;
    core->state->layout_version = STATE_VERSION;
    core->state->membarrier = core->config.membarrier;
    core->state->instance_id = backing->random(backing) | 1;
    fill_directory(core);
    persist_u64(&core->state->magic, state_magic(core));
    return 0;
}

/* The start of both files, which every layout version keeps. */
struct signature {
    uint64_t magic;
    uint32_t layout_version;
};

static int read_signature(struct core *core, struct file *file, struct signature *out)
{
    int r = core->backing->open(core->backing, file);

    if (r < 0 || core->backing->read(core->backing, file, 0, out, sizeof(*out)) < 0)
        *out = (struct signature){0};
    return r < 0 && r != -ENOENT ? core_explain(core, r, file) : 0;
}

static int map_existing(struct core *core, struct file *file, struct signature signature,
                        uint64_t magic, uint64_t bytes, uint64_t mapped_bytes)
{
    if (!file->is_open)
        return refuse_damaged(core, file, "it is missing");
    if (signature.magic != magic)
        return refuse_damaged(core, file, "it does not start as it should");
    int r = check_version(core, file, signature.layout_version);
    if (r < 0)
        return r;
    if (file->bytes < bytes ||
        file->bytes > (file->kind == FILE_STATE ? STATE_FILE_MAX_BYTES : bytes))
        return refuse_damaged(core, file, "it has been truncated or extended");
    r = core->backing->map(core->backing, file, mapped_bytes);
    return r < 0 ? core_explain(core, r, file) : 0;
}

static int open_files(struct core *core)
{
    struct signature state;
    struct signature directory;
    int r = read_signature(core, &core->state_file, &state);
    if (r == 0)
        r = read_signature(core, &core->directory_file, &directory);
    if (r < 0)
        return r;
    if (state.magic == STATE_MAGIC_UNBORN || (state.magic == 0 && !core->directory_file.is_open))
        return create_instance(core);

    r = map_existing(core, &core->state_file, state, state_magic(core), STATE_FILE_MIN_BYTES,
                     sizeof(struct state));
    if (r == 0)
        r = map_existing(core, &core->directory_file, directory, DIRECTORY_MAGIC,
                         sizeof(struct directory), sizeof(struct directory));
    core->state = core->state_file.base;
    core->directory = core->directory_file.base;
    return r;
}

static const char *state_fault(const struct core *core)
{
    const struct state *state = core->state;

    if (state->instance_id != core->directory->instance_id)
        return "it and the directory are of different instances";
    if (state->session_count > SESSION_IDS || state->unsettled_id >= SEGMENT_IDS)
        return "its counts are impossible";
    for (uint32_t id = 0; id < state->session_count; id++)
        if (state->sessions[id].state > (id == 0 ? SESSION_UNUSED : SESSION_ENDING))
            return "a client's record is impossible";
    return names_fault(core);
}

static const char *directory_fault(const struct directory *directory)
{
    for (uint32_t id = 0; id < SEGMENT_IDS; id++) {
        uint64_t entry = directory->entries[id];
        uint32_t arena_id = entry_arena_id(entry);
        if (entry_floor(entry) == 0 || (id == 0 && entry != 0) ||
            (arena_id != 0 && directory_arena(directory, arena_id) == 0))
            return "an entry is impossible";
    }
    return NULL;
}

static int check_files(struct core *core)
{
    const char *fault = state_fault(core);
    if (fault)
        return refuse_damaged(core, &core->state_file, fault);
    fault = directory_fault(core->directory);
    return fault ? refuse_damaged(core, &core->directory_file, fault) : 0;
}

static int recover_sessions(struct core *core)
{
    for (uint32_t id = 1; id < core->state->session_count; id++) {
        if (core->state->sessions[id].state == SESSION_UNUSED)
            continue;
        struct session *session = session_new(core, id);
        int r = core->backing->open(core->backing, &session->holds_file);
        if (r < 0 && r != -ENOENT && r != -EACCES)
            return core_explain(core, r, &session->holds_file);
    }
    if (core->state->membarrier && !core->config.membarrier && core->lifetimes->session_count > 0)
        return REFUSE(core, ENOSYS,
                      "the instance's clients rely on membarrier(), which this daemon may not "
                      "call; allow it, or drop the instance with `handled --purge`");
    if (core->lifetimes->session_count == 0)
        persist_u32(&core->state->membarrier, core->config.membarrier);
    return 0;
}

static void remove_unsettled_arena(struct core *core)
{
    uint32_t id = core->state->unsettled_id;

    if (id != 0 && directory_arena(core->directory, id) == 0) {
        core->backing->remove(core->backing, &(struct file){.kind = FILE_TABLE, .number = id});
        core->backing->remove(core->backing, &(struct file){.kind = FILE_DATA, .number = id});
        segment_discard_doomed(core, id);
    }
    persist_u32(&core->state->unsettled_id, 0);
}

static void charge_own_files(struct core *core)
{
    const struct state *state = core->state;

    budget_charge(core, NULL, whole_system_pages(core->backing, sizeof(struct directory)));
    state_pages_adopt(core, 0, STATE_FIXED_BYTES);
    state_pages_adopt(core, offsetof(struct state, sessions),
                      state->session_count * sizeof(struct session_record));
    state_pages_adopt(core, offsetof(struct state, names),
                      state->name_count * sizeof(struct name_record));
    receipts_recover(core);
}

static int recover(struct core *core)
{
    struct state *state = core->state;

    int r = check_files(core);
    if (r == 0 && state->journal_count != 0) {
        r = journal_recover(core);
        if (r == -EUCLEAN)
            return refuse_damaged(core, &core->state_file, "its journal is impossible");
        if (r == 0)
            r = check_files(core);
    }
    if (r == 0)
        r = recover_sessions(core);
    if (r < 0)
        return r;

    /* Before any arena is migrated: from here on, an older daemon must refuse the instance. */
    persist_u32(&state->layout_version, STATE_VERSION);
    r = arenas_recover(core);
    if (r < 0)
        return r;
    charge_own_files(core);

    remove_unsettled_arena(core);
    LAYERS_FOR_EACH (layer, core, recover) {
        r = layer->recover(core);
        if (r < 0)
            return r;
    }
    for (uint32_t id = 1; id < state->session_count; id++) {
        struct session *session = session_at(core, id);
        if (session && (session->record->state == SESSION_ENDING || !session->holds_file.is_open))
            session_end(core, session);
    }
    persist_u64(&state->starts, state->starts + 1);
    return 0;
}

int core_open(struct core *core, struct backing *backing, const struct core_config *config)
{
    core->backing = backing;
    core->config = *config;
    core->state_file.kind = FILE_STATE;
    core->directory_file.kind = FILE_DIRECTORY;
    core->layers = all_layers;
    core->kinds = all_kinds;
    LAYERS_FOR_EACH (layer, core, open)
        layer->open(core);

    int r = open_files(core);
    return r < 0 ? r : recover(core);
}

void core_close(struct core *core)
{
    if (!core->backing)
        return;
    for (uint32_t id = 1; id < SESSION_IDS; id++)
        if (session_at(core, id))
            session_free(core, session_at(core, id));
    LIST_FOR_EACH (struct arena, arena, &core->arenas->all, link)
        arena_life_free(core, arena);
    LAYERS_FOR_EACH (layer, core, close)
        layer->close(core);
    core->backing->close(core->backing, &core->state_file);
    core->backing->close(core->backing, &core->directory_file);
    core->backing = NULL;
}
