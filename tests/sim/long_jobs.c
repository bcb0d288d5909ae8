/* The jobs that read the core bit by bit while the actors go on changing it: an audit, which must
 * find nothing, and a save's snapshot of a table, which must give the table as it was. */
#include "daemon/instance/audit.h"
#include "daemon/saving/table_snapshot.h"
#include "tests/sim/private_heap.h"
#include "tests/sim/world.h"

/* All of it is in the daemon's private memory, and goes with a crash. */
static struct {
    struct audit *audit;
    uint64_t audited_changes;
    struct table_snapshot snapshot;
    struct slot_arrays expected;
} jobs;

static void report(void *context, const char *problem)
{
    (void)context;
    sim_fail("the audit finds, between changes: %s", problem);
}

static uint64_t audited_changes(void)
{
    LIST_FOR_EACH (struct arena, arena, &world.core->arenas->all, link)
        if (arena->audits > 0)
            return arena->allocations + arena->frees;
    return 0;
}

static void advance_audit(void)
{
    sightings[SAW_CHANGE_IN_AUDIT] += audited_changes() != jobs.audited_changes;
    if (audit_step(jobs.audit, report, NULL)) {
        audit_free(jobs.audit);
        jobs.audit = NULL;
    }
    jobs.audited_changes = audited_changes();
}

static void *duplicate(const void *from, size_t bytes)
{
    return from ? memcpy(must_calloc(bytes + 1), from, bytes) : NULL;
}

static void begin_snapshot(void)
{
    const struct slot_arrays *table = &jobs.snapshot.table;
    uint32_t skipped = below(world.core->arenas->count + 1);

    LIST_FOR_EACH (struct arena, arena, &world.core->arenas->all, link) {
        if (skipped-- != 0)
            continue;
        table_snapshot_begin(&jobs.snapshot, arena, arena->kind->has_metas);
        jobs.expected = (struct slot_arrays){
            duplicate(table->words, arena->slot_count * sizeof(*table->words)),
            duplicate(table->metas, arena->slot_count * sizeof(*table->metas)),
            duplicate(table->tags, arena->slot_count * sizeof(*table->tags)),
        };
    }
}

static void finish_snapshot(void)
{
    const struct slot_arrays *expected = &jobs.expected;
    struct slot_arrays read;

    sightings[SAW_SLOT_UNDONE] += jobs.snapshot.log.count;
    REQUIRE(table_snapshot_read(&jobs.snapshot, &read), "a snapshot cannot be read");
    for (uint32_t i = 0; i < jobs.snapshot.count; i++)
        REQUIRE(read.words[i] == expected->words[i] &&
                    (!read.metas ||
                     (read.metas[i] == expected->metas[i] && read.tags[i] == expected->tags[i])),
                "slot %u has changed without slot_before_change()", i);
    table_snapshot_end(world.core, &jobs.snapshot);
    slot_arrays_free(&read);
    slot_arrays_free(&jobs.expected);
}

void long_jobs_advance(void)
{
    private_heap_is_current = true;
    if (!jobs.audit && one_in(60)) {
        jobs.audit = audit_new(world.core);
        jobs.audited_changes = audited_changes();
    }
    for (uint32_t slices = below(world.profile->crowded ? 32 : 2); slices > 0 && jobs.audit;
         slices--)
        advance_audit();
    if (one_in(40))
        (jobs.snapshot.arena ? finish_snapshot : begin_snapshot)();
    private_heap_is_current = false;
}

void long_jobs_finish(void)
{
    private_heap_is_current = true;
    while (jobs.audit && !one_in(50))
        advance_audit();
    if (jobs.audit)
        audit_free(jobs.audit);
    if (jobs.snapshot.arena)
        finish_snapshot();
    long_jobs_forget();
    private_heap_is_current = false;
}

void long_jobs_forget(void)
{
    memset(&jobs, 0, sizeof(jobs));
}
