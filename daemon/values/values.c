#include "daemon/values/values.h"

#include "daemon/values/build.h"
#include "daemon/values/collect.h"
#include "daemon/values/graph.h"
#include "daemon/values/lifecycle.h"
#include "daemon/values/pace.h"
#include "daemon/values/verify.h"
#include "shm/lookup.h"

static void end_once_empty(struct core *core, struct arena *arena)
{
    persist_u32(&arena->table->was_used, 1);
    values_roots_changed(core, arena);
}

static void journal_naming(struct core *core, struct arena *arena, uint32_t index)
{
    (void)index;
    values_journal_use(core, arena);
}

static struct kind_counts count(struct core *core, struct arena *arena)
{
    (void)core;
    return (struct kind_counts){.collections = values_of(arena)->rounds_finished};
}

static uint64_t bytes_held_by(const struct core *core, const struct arena *arena, uint64_t hold)
{
    (void)core;
    return hold_is_guard(hold) || arena->destroyed ? arena->contents.tally.held_bytes : 0;
}

const struct arena_kind values_kind = {
    .name = "values",
    .interface = "<handled/value.h> or `handlectl json`",
    .flag = ARENA_VALUES,
    .own_flags = ARENA_UNTIL_EMPTY | ARENA_COLLECT_ALWAYS,
    .max_bytes = VALUE_ARENA_MAX_BYTES,
    .space_factor = 2,
    .skipped_pages = CHUNK_PAGES,
    .builtin_objects = IMMORTALS,
    .lookup_offset = offsetof(struct lookup_ends, values),
    .daemon_writes_data = true,
    .surveyor = &values_surveyor,

    .create = values_create,
    .recover = values_recover,
    .add_slots = values_add_slots,
    .end_once_empty = end_once_empty,
    .begin_destroy = values_begin_destroy,
    .close = values_free,
    .find = value_find,
    .revoke = value_revoke,
    .journal_naming = journal_naming,
    .named = value_anchor,
    .unnamed = value_unanchor,
    .holds_dropped = values_roots_changed,
    .begin_scan = values_begin_scan,
    .note_hold = values_note_hold,
    .end_scan = values_end_scan,
    .collect = values_collect,
    .has_collected = values_has_collected,
    .count = count,
    .bytes_held_by = bytes_held_by,
};

static void open_layer(struct core *core)
{
    core->values = must_calloc(sizeof(*core->values));
    list_init(&core->values->collecting_arenas);
    list_init(&core->values->history_readers);
}

static int recover(struct core *core)
{
    LIST_FOR_EACH (struct arena, arena, &core->arenas->all, link)
        if (arena_holds_values(arena) && !arena->table->destroyed)
            values_resume(core, arena);
    return 0;
}

static uint64_t due_ns(const struct core *core)
{
    return list_is_empty(&core->values->collecting_arenas) ? NEVER : 0;
}

static void close_layer(struct core *core)
{
    free(core->values);
}

static void retain_dropped(struct core *core, struct session *session, uint64_t handle)
{
    if (handle == session->record->fresh_value)
        values_drop_fresh(core, session);
}

static void detach_session(struct core *core, struct session *session)
{
    values_abandon_build(core, session);
    history_end_all(core, session);
}

static uint32_t end_session(struct core *core, struct session *session)
{
    values_drop_fresh(core, session);
    return 0;
}

const struct layer values_layer = {
    .open = open_layer,
    .recover = recover,
    .step = values_step,
    .due_ns = due_ns,
    .close = close_layer,
    .finish_request = values_finish_request,
    .retain_dropped = retain_dropped,
    .detach_session = detach_session,
    .end_session = end_session,
};
