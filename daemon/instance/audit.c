#include "daemon/instance/audit.h"

#include "daemon/instance/verify.h"
#include "daemon/lifetimes/observers.h"

#include <stdio.h>
#include <string.h>

#define COST_OF_ARENA 256U
#define NAMES_PER_SLICE (SLICE_ITEMS / 8)

/* In this order. */
enum audit_stage {
    AUDIT_ARENAS,
    AUDIT_NAMES,
    AUDIT_REST,
};

struct audit {
    struct core *core;
    enum audit_stage stage;
    byte_vector problems; /* each ends with a NUL */

    /* The arena at hand. Being observed, it stays in the list of all, and so leads to the next. */
    struct arena *arena;
    struct slot_observer observer;
    struct verifier verifier;
    struct contents found;

    uint32_t name_record;
};

static void note(struct audit *audit, const struct file *file, const char *fault)
{
    char line[CORE_ERROR_BYTES];

    if (!fault)
        return;
    if (file) {
        snprintf(line, sizeof(line), "%s: %s", FILE_NAME(audit->core, file), fault);
        fault = line;
    }
    must(bytes_append(&audit->problems, fault, strlen(fault) + 1));
}

/* ---- The arenas ---- */

static void before_change(struct slot_observer *observer, uint32_t index)
{
    verifier_before_change(&CONTAINER_OF(observer, struct audit, observer)->verifier, index);
}

/* Takes up the first arena after this place in the list that is not damaged. */
static void enter_arena_after(struct audit *audit, const struct list *link)
{
    while ((link = link->next) != &audit->core->arenas->all) {
        struct arena *arena = CONTAINER_OF(link, struct arena, link);
        note(audit, NULL, arena->damage);
        if (arena->damage)
            continue;

        uint32_t cost = audit->verifier.survey.cost;
        audit->arena = arena;
        arena->audits++;
        arena_observe(arena, &audit->observer);
        verifier_begin(&audit->verifier, audit->core, arena, &audit->found, true);
        audit->verifier.survey.cost = cost + COST_OF_ARENA;
        return;
    }
    audit->stage = AUDIT_NAMES;
}

static struct arena *leave_arena(struct audit *audit)
{
    struct arena *arena = audit->arena;

    audit->arena = NULL;
    arena->audits--;
    arena_unobserve(audit->core, arena, &audit->observer);
    return arena;
}

static void audit_arenas(struct audit *audit)
{
    audit->verifier.survey.cost = 0;
    while (audit->arena && verifier_step(&audit->verifier)) {
        note(audit, &audit->arena->table_file, audit->verifier.fault);
        enter_arena_after(audit, &leave_arena(audit)->link);
    }
}

/* ---- The state file and the directory ---- */

static const char *state_header_fault(const struct core *core)
{
    const struct names *names = &core->lifetimes->names;

    if (core->state->magic != STATE_MAGIC)
        return "it does not start as it should";
    if (core->state->name_count > INSTANCE_MAX_NAMES)
        return "it counts too many names";
    return core->state->name_count == names->count + names->unused_records.count
               ? NULL
               : "the names are miscounted";
}

static void audit_names(struct audit *audit)
{
    const struct core *core = audit->core;
    uint32_t end = min_u32(audit->name_record + NAMES_PER_SLICE, core->state->name_count);
    const char *fault = state_header_fault(core);

    while (!fault && audit->name_record < end)
        fault = name_binding_fault(core, audit->name_record++);
    note(audit, &core->state_file, fault);
    if (fault || end == core->state->name_count)
        audit->stage = AUDIT_REST;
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

static void audit_rest(struct audit *audit)
{
    struct core *core = audit->core;

    note(audit, &core->directory_file, directory_fault(core));
    LAYERS_FOR_EACH (layer, core, audit)
        note(audit, NULL, layer->audit(core));
}

/* ---- Running it ---- */

struct audit *audit_new(struct core *core)
{
    struct audit *audit = must_calloc(sizeof(*audit));

    audit->core = core;
    audit->observer.before_change = before_change;
    enter_arena_after(audit, &core->arenas->all);
    return audit;
}

bool audit_step(struct audit *audit, audit_reporter *report, void *context)
{
    if (audit->stage != AUDIT_REST) {
        (audit->stage == AUDIT_ARENAS ? audit_arenas : audit_names)(audit);
        return false;
    }
    audit_rest(audit);

    const char *problems = (const char *)audit->problems.items;
    for (size_t at = 0; at < audit->problems.count; at += strlen(problems + at) + 1)
        report(context, problems + at);
    return true;
}

void audit_free(struct audit *audit)
{
    if (audit->arena) {
        verifier_cancel(&audit->verifier);
        leave_arena(audit);
    }
    VECTOR_FREE(&audit->problems);
    free(audit);
}

void core_audit(struct core *core, audit_reporter *report, void *context)
{
    struct audit *audit = audit_new(core);

    while (!audit_step(audit, report, context))
        continue;
    audit_free(audit);
}

/* Audits take turns. Writers of values wait while one is in their arena, so audits that overlapped
 * could keep them waiting for ever. */
int audit_for_session(struct core *core, struct session *session, audit_reporter *report,
                      void *context)
{
    if (!session->audit) {
        if (core->has_auditor)
            return CORE_AGAIN;
        core->has_auditor = true;
        session->audit = audit_new(core);
    }
    return audit_step(session->audit, report, context) ? 0 : CORE_AGAIN;
}

static void drop_audit(struct core *core, struct session *session)
{
    if (!session->audit)
        return;
    audit_free(session->audit);
    session->audit = NULL;
    core->has_auditor = false;
}

const struct layer audit_layer = {
    .finish_request = drop_audit,
};
