#include "daemon/instance/audit.h"

#include "daemon/arenas/slots.h"
#include "daemon/instance/verify.h"
#include "daemon/lifetimes/lifetimes.h"

#include <stdio.h>
#include <string.h>

struct audit {
    struct core *core;
    audit_reporter *report;
    void *context;
    size_t problems;
};

static void note(struct audit *audit, const struct file *file, const char *fault)
{
    char line[CORE_ERROR_BYTES];

    if (!fault)
        return;
    if (file)
        snprintf(line, sizeof(line), "%s: %s", FILE_NAME(audit->core, file), fault);
    audit->report(audit->context, file ? line : fault);
    audit->problems++;
}

static const char *contents_fault(struct core *core, const struct arena *arena,
                                  struct contents *found)
{
    const struct contents *believed = &arena->contents;

    if (arena->slot_count != slots_confirmed(core, arena) ||
        believed->free_slots.count != found->free_slots.count ||
        (arena->slot_count > 0 &&
         memcmp(believed->free_slots.bits, found->free_slots.bits, arena->slot_count / 8) != 0))
        return "the free slots are not those that the daemon has listed";
    return arena->kind->audit(core, arena, found);
}

static void audit_arena(struct audit *audit, const struct arena *arena)
{
    struct contents found = {0};
    const char *fault = identity_fault(audit->core, arena);

    if (!fault)
        fault = arena_verify(audit->core, arena, &found);
    if (!fault)
        fault = contents_fault(audit->core, arena, &found);
    note(audit, &arena->table_file, fault);
    contents_free(&found);
}

static const char *bindings_fault(const struct core *core)
{
    uint32_t count = 0;

    for (uint32_t i = 0; i < core->state->name_count; i++) {
        const struct name_record *record = &core->state->names[i];
        if (record->handle == 0)
            continue;
        const struct arena *arena = arena_at(core, record->handle);
        struct text_entry *entry = text_index_find(&core->lifetimes->names.index,
                                                   (struct text){record->text, record->length});
        uint32_t index;
        if (!arena || (!arena->damage && !slot_is_live(core, arena, record->handle, &index)))
            return "a name stands for a stale handle";
        if (!entry || CONTAINER_OF(entry, struct name, entry)->handle != record->handle)
            return "a name is not in the daemon's index";
        count++;
    }
    return count == core->lifetimes->names.count ? NULL : "the names are miscounted";
}

static const char *directory_fault(const struct core *core)
{
    if (core->directory->magic != DIRECTORY_MAGIC ||
        core->directory->instance_id != core->state->instance_id)
        return "it does not start as it should";
    for (uint32_t id = 1; id < SEGMENT_IDS; id++) {
        const struct arena *arena = core->arenas->segments[id].arena;
        if (entry_arena_id(directory_entry(core->directory, id)) != (arena ? arena->id : 0))
            return "an id is not with the arena that the daemon gave it to";
    }
    return NULL;
}

size_t core_audit(struct core *core, audit_reporter *report, void *context)
{
    struct audit audit = {core, report, context, 0};

    LIST_FOR_EACH (struct arena, arena, &core->arenas->all, link) {
        if (arena->damage)
            note(&audit, NULL, arena->damage);
        else
            audit_arena(&audit, arena);
    }

    const char *fault =
        core->state->magic == STATE_MAGIC ? names_fault(core) : "it does not start as it should";
    note(&audit, &core->state_file, fault ? fault : bindings_fault(core));
    note(&audit, &core->directory_file, directory_fault(core));
    LAYERS_FOR_EACH (layer, core, audit)
        note(&audit, NULL, layer->audit(core));
    return audit.problems;
}
