#include "daemon/core/audit.h"

#include "daemon/core/blocks.h"
#include "daemon/core/budget.h"
#include "daemon/core/census.h"
#include "daemon/core/objects.h"
#include "daemon/core/slots.h"
#include "daemon/core/ties.h"
#include "daemon/values/values.h"
#include "shm/stock.h"

#include <stdio.h>
#include <string.h>

struct audit {
    struct core *core;
    audit_reporter *report;
    void *context;
    size_t problems;
    uint64_t held_objects;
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

/* Blocks that a request has taken are in no slot yet. */
static const char *add_reservations(const struct core *core, const struct arena *arena,
                                    struct contents *found)
{
    for (uint32_t id = 1; id < core->state->session_count; id++) {
        const struct session *session = core->sessions[id];
        if (!session || session->request.reservation.arena != arena)
            continue;
        const struct reservation *reservation = &session->request.reservation;
        for (size_t i = 0; i < reservation->locations.count; i++) {
            if (!block_claim(&found->heap, reservation->locations.items[i],
                             reservation->block_bytes))
                return "a block that is being allocated overlaps an object";
            found->tally.bytes += reservation->block_bytes;
        }
    }
    return NULL;
}

static const char *residency_fault(const struct heap *believed, const struct heap *found)
{
    for (uint32_t page = CURSOR_PAGES; page < found->page_count; page++)
        if (!page_is_free(found, page) &&
            (page >= believed->page_count || !bit_test(believed->resident, page)))
            return "an object's memory is not reserved";
    return NULL;
}

static bool same_slab(const struct slab *a, const struct slab *b)
{
    if (!a || !b)
        return a == b;
    return a->size_class == b->size_class && a->used_count == b->used_count &&
           memcmp(a->free_blocks, b->free_blocks, round_up(a->block_count, 64) / 8) == 0;
}

static const char *heap_fault(const struct heap *believed, const struct heap *found)
{
    uint32_t common = min_u32(believed->page_count, found->page_count);
    const struct heap *larger = believed->page_count > common ? believed : found;

    if (memcmp(believed->used, found->used, common / 8) != 0 ||
        bits_find(larger->used, common, larger->page_count, true) != larger->page_count)
        return "the pages in use are not those of its objects";
    for (uint32_t i = 0; i < common / CHUNK_PAGES; i++)
        if (!same_slab(believed->chunks[i].slab, found->chunks[i].slab))
            return "the blocks in use are not those of its objects";
    return NULL;
}

static const char *clones_fault(const struct map *believed, const struct map *found)
{
    MAP_FOR_EACH (entry, found) {
        const struct map_entry *other = map_find(believed, entry->key);
        if (!other || other->number != entry->number)
            return "a cloned object's handles are miscounted";
    }
    return believed->count == found->count ? NULL : "a clone is counted that does not exist";
}

static bool is_tied(const struct core *core, const struct arena *arena, uint32_t id, uint32_t index,
                    enum tie_reason reason)
{
    const struct tie *tie = map_get(&core->sessions[id]->ties, arena->id);
    return tie && tie_has(tie, index, reason);
}

static const char *owners_fault(const struct core *core, const struct arena *arena)
{
    uint64_t found = 0;
    uint64_t believed = 0;
    bool is_right = true;

    for (uint32_t index = 0; index < arena->slot_count; index++) {
        uint64_t meta = arena->metas[index];
        if (word_is_live(arena->words[index]) && !(meta & META_STOCK) && meta_holder(meta) != 0) {
            is_right &= is_tied(core, arena, meta_holder(meta), index, TIE_OWNER);
            found++;
        }
        if (word_is_foreign(arena->words[index])) {
            is_right &= is_tied(core, arena, tag_detail(arena->tags[index]), index, TIE_MAKER);
            found++;
        }
    }
    for (uint32_t id = 1; id < core->state->session_count; id++) {
        if (!bit_test(arena->table->attached, id))
            continue;
        const struct tie *tie = map_get(&core->sessions[id]->ties, arena->id);
        is_right &= tie != NULL;
        believed += tie ? tie_count(tie) : 0;
    }
    return is_right && believed == found ? NULL : "a client's objects are miscounted";
}

static const char *contents_fault(struct core *core, const struct arena *arena,
                                  struct contents *found)
{
    const struct contents *believed = &arena->contents;
    const char *fault = NULL;

    if (arena->slot_count != census_slots(core, arena) ||
        believed->free_slots.count != found->free_slots.count ||
        (arena->slot_count > 0 &&
         memcmp(believed->free_slots.bits, found->free_slots.bits, arena->slot_count / 8) != 0))
        return "the free slots are not those that the daemon has listed";
    if (arena->values)
        return values_audit(core, arena, found);

    if ((fault = residency_fault(&believed->heap, &found->heap)) ||
        (fault = add_reservations(core, arena, found)))
        return fault;
    if (memcmp(&believed->tally, &found->tally, sizeof(found->tally)) != 0)
        return "its objects or bytes are miscounted";
    if ((fault = heap_fault(&believed->heap, &found->heap)) ||
        (fault = clones_fault(&believed->clones, &found->clones)))
        return fault;
    return owners_fault(core, arena);
}

static void audit_arena(struct audit *audit, const struct arena *arena)
{
    struct contents found = {0};
    const char *fault = identity_fault(audit->core, arena);

    if (!fault)
        fault = census_take(audit->core, arena, &found);
    if (!fault)
        fault = contents_fault(audit->core, arena, &found);
    note(audit, &arena->table_file, fault);
    contents_free(&found);
    if (!arena->values)
        audit->held_objects += arena->contents.tally.held_objects;
}

static const char *bindings_fault(const struct core *core)
{
    uint32_t count = 0;

    for (uint32_t i = 0; i < core->state->name_count; i++) {
        const struct name_record *record = &core->state->names[i];
        if (record->handle == 0)
            continue;
        const struct arena *arena = arena_at(core, record->handle);
        struct text_entry *entry =
            text_index_find(&core->names.index, (struct text){record->text, record->length});
        uint32_t index;
        if (!arena || (!arena->damage && !slot_is_live(core, arena, record->handle, &index)))
            return "a name stands for a stale handle";
        if (!entry || CONTAINER_OF(entry, struct name, entry)->handle != record->handle)
            return "a name is not in the daemon's index";
        count++;
    }
    return count == core->names.count ? NULL : "the names are miscounted";
}

static const char *directory_fault(const struct core *core)
{
    if (core->directory->magic != DIRECTORY_MAGIC ||
        core->directory->instance_id != core->state->instance_id)
        return "it does not start as it should";
    for (uint32_t id = 1; id < SEGMENT_IDS; id++) {
        const struct arena *arena = core->segments[id].arena;
        if (entry_arena_id(directory_entry(core->directory, id)) != (arena ? arena->id : 0))
            return "an id is not with the arena that the daemon gave it to";
    }
    return NULL;
}

static const char *charges_fault(const struct core *core)
{
    uint64_t difference = 0;

    LIST_FOR_EACH (struct arena, arena, &core->arenas, link)
        difference += arena->charged_bytes + arena->charged_ids;
    MAP_FOR_EACH (entry, &core->users) {
        const struct user *user = entry->pointer;
        difference -= user->used.bytes + user->used.arenas;
    }
    return difference == 0 ? NULL : "the users' charges are not those of their arenas";
}

size_t core_audit(struct core *core, audit_reporter *report, void *context)
{
    struct audit audit = {core, report, context, 0, 0};
    const struct reclaim *reclaim = &core->reclaim;

    LIST_FOR_EACH (struct arena, arena, &core->arenas, link) {
        if (arena->damage)
            note(&audit, NULL, arena->damage);
        else
            audit_arena(&audit, arena);
    }

    const char *fault =
        core->state->magic == STATE_MAGIC ? names_fault(core) : "it does not start as it should";
    note(&audit, &core->state_file, fault ? fault : bindings_fault(core));
    note(&audit, &core->directory_file, directory_fault(core));
    note(&audit, NULL, charges_fault(core));

    uint64_t queued = reclaim->freed.count + reclaim->batch.count;
    if (reclaim->phase == RECLAIM_RELEASING)
        queued -= reclaim->released - reclaim->kept;
    if (queued != audit.held_objects)
        note(&audit, NULL, "the freed objects are not those that wait to be reclaimed");
    return audit.problems;
}
