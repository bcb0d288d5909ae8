#include "daemon/saving/restore.h"

#include "daemon/arenas/budget.h"
#include "daemon/arenas/state_pages.h"
#include "daemon/instance/instance.h"
#include "daemon/lifetimes/create.h"
#include "daemon/saving/restorer.h"
#include "daemon/values/values.h"

#include <errno.h>

bool restorer_check(struct restorer *restorer, int result)
{
    const struct core *core = restorer->core;

    if (LIKELY(result >= 0))
        return restorer->parts->error == 0;
    if (result == -ENOSPC && core->short_of_memory)
        parts_refuse(restorer->parts, ENOSPC, "it does not fit: %s", core->error);
    else
        parts_refuse(restorer->parts, -result, "%s", core->error);
    return false;
}

static void restore_summary(void *context, const struct saved_summary *summary)
{
    struct restorer *restorer = context;

    for (uint32_t id = 1; id < SEGMENT_IDS; id++)
        restorer->core->directory->entries[id] = entry_make(summary->floors[id], 0, 0);
}

static struct arena_spec spec_of(const struct saved_arena *saved)
{
    return (struct arena_spec){
        .name = saved->name[0] ? text_of(saved->name) : (struct text){0},
        .max_bytes = saved->max_bytes,
        .max_objects = saved->max_objects,
        .flags = ARENA_PERSISTENT | (saved->flags & SAVED_VALUES ? ARENA_VALUES : 0) |
                 (saved->flags & SAVED_UNTIL_EMPTY ? ARENA_UNTIL_EMPTY : 0) |
                 (saved->flags & SAVED_COLLECT_ALWAYS ? ARENA_COLLECT_ALWAYS : 0),
        .mode = saved->mode,
        .gid = saved->gid,
        .for_document = saved->flags & SAVED_FOR_DOCUMENT,
    };
}

/* Root pays while the arena is filled: as at a restart, an owner keeps what is above a quota that
 * has been lowered. The arena's further ids are made the only idle ones, so it grows into them. */
static void restore_arena(void *context, const struct saved_arena *saved)
{
    struct restorer *restorer = context;
    struct core *core = restorer->core;
    struct arena_spec spec = spec_of(saved);
    uint32_t id = saved->segments[0];

    if (!restorer_require(restorer,
                          !spec.name.bytes || !text_index_find(&core->arenas->by_name, spec.name),
                          "a second arena of one name"))
        return;
    core->arenas->idle_count = 0;
    for (uint32_t i = 1; i < saved->segment_count; i++)
        id_give(core, saved->segments[i]);

    struct arena *arena = restorer->arena = arena_life_new(core, id);
    arena->user = user_of(core, 0);
    restorer->queue.number = restorer->free_slot_cursor = 0;
    if (!restorer_check(
            restorer, arena_build(core, arena, &spec, 0, &(struct credentials){.uid = saved->uid})))
        return;
    arena->table->was_opened = true;
    arena->table->was_used = (saved->flags & SAVED_WAS_USED) != 0;
    segment_assign(core, arena, id, 0);
    core->directory->entries[id] = entry_make(handle_generation(arena->reference), id, 0);
}

static void restore_type(void *context, const char *name)
{
    struct restorer *restorer = context;
    struct arena *arena = restorer->arena;
    uint64_t bytes = arena->table->type_count * sizeof(struct type_record);

    if (restorer_check(restorer, budget_extend(restorer->core, arena, &arena->table_file,
                                               offsetof(struct table, types), bytes,
                                               bytes + sizeof(struct type_record))))
        memcpy(arena->table->types[arena->table->type_count++].name, name, strlen(name));
}

/* The table grows as the records come, so a file cannot ask for more slots than it has. */
static void restore_slot(void *context, const struct saved_slot *slot)
{
    struct restorer *restorer = context;
    struct arena *arena = restorer->arena;

    if (UNLIKELY(slot->index == arena->slot_count) &&
        !restorer_check(restorer,
                        slots_grow(restorer->core, arena, arena->contents.free_slots.count + 1)))
        return;
    if (slot->kind == SAVED_FREE)
        arena->words[slot->index] = word_free(slot->generation);
    else if (arena_holds_values(arena))
        restore_value(restorer, slot);
    else
        restore_object(restorer, slot);
}

static void restore_payload(void *context, const uint8_t *bytes, size_t count)
{
    struct restorer *restorer = context;

    if (restorer->destination)
        restorer->destination = mempcpy(restorer->destination, bytes, count);
    else
        restore_large_payload(restorer, bytes, count);
}

static void end_slots(void *context)
{
    struct restorer *restorer = context;

    if (arena_holds_values(restorer->arena))
        restore_finish_values(restorer);
    else
        restore_flush_slabs(restorer);
}

static void restore_name(void *context, const struct saved_name *name)
{
    struct restorer *restorer = context;
    struct state *state = restorer->core->state;
    uint64_t bytes = state->name_count * sizeof(struct name_record);

    if (!restorer_require(restorer, state->name_count < INSTANCE_MAX_NAMES,
                          "the number of names") ||
        !restorer_check(restorer, state_pages_extend(restorer->core, offsetof(struct state, names),
                                                     bytes, bytes + sizeof(struct name_record))))
        return;
    struct name_record *record = &state->names[state->name_count++];
    record->handle = slot_handle(restorer->arena, name->index);
    record->uid = name->uid;
    record->length = (uint32_t)strlen(name->text);
    memcpy(record->text, name->text, record->length);
}

static const struct saved_visitor visitor = {
    .summary = restore_summary,
    .arena = restore_arena,
    .type = restore_type,
    .slot = restore_slot,
    .payload = restore_payload,
    .end_slots = end_slots,
    .queue = restore_queue,
    .message = restore_message,
    .name = restore_name,
};

/* Recovery sets a faulty arena aside, and drops a faulty name. A restore must have neither. */
static void check_recovered(struct restorer *restorer)
{
    const struct core *core = restorer->core;

    restorer_require(restorer, core->arenas->damaged_count == 0, "an arena's content");
    restorer_require(restorer, core->lifetimes->names.count == core->state->name_count, "a name");
}

int core_restore(struct core *core, struct backing *backing, const struct core_config *config,
                 struct part_reader *parts)
{
    struct restorer restorer = {.core = core, .parts = parts};
    struct core_config restoring = *config;
    uint64_t now_ns = core->now_ns;

    restoring.is_restoring = true;
    if (restorer_check(&restorer, core_open(core, backing, &restoring)))
        saved_read(parts, &visitor, &restorer);
    for (size_t i = 0; i < SIZE_CLASSES; i++)
        free(restorer.slabs[i]);
    if (parts->error != 0)
        return parts->error;

    core_close(core);
    memset(core, 0, sizeof(*core));
    core->now_ns = now_ns;
    if (restorer_check(&restorer, core_open(core, backing, &restoring)))
        check_recovered(&restorer);
    if (parts->error == 0)
        persist_u64(&core->state->magic, STATE_MAGIC);
    return parts->error;
}
