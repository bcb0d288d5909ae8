#include "daemon/lifetimes/destroy.h"

#include "daemon/arenas/slots.h"
#include "daemon/lifetimes/lookups.h"
#include "daemon/lifetimes/spares.h"
#include "daemon/lifetimes/ties.h"

#define COST_OF_LOOKUPS 16U

void arena_continue_destroy(struct core *core, struct arena *arena)
{
    arena->destroyed = true;
    arena->life->ending = ENDING_REVOKING;
    arena->life->ending_number = core->lifetimes->endings++;
    arena->life->ending_cursor = 0;
    list_append(&core->lifetimes->ending_arenas, &arena->life->ending_link);
    arena->kind->begin_destroy(arena);
}

void arena_begin_destroy(struct core *core, struct arena *arena)
{
    if (arena->destroyed)
        return;
    persist_u32(&arena->table->destroyed, 1);
    if (arena->name.text.length > 0)
        text_index_remove(&core->arenas->by_name, &arena->name);
    if (arena->table->identity.creator != 0)
        session_at(core, arena->table->identity.creator)->created_arenas--;
    arena_continue_destroy(core, arena);
}

/* An arena that was made for a document can go as soon as it is empty, even if others have opened
 * it: a publisher that finds its arena gone makes another. */
void arena_abandon(struct core *core, struct arena *arena)
{
    bool is_empty = arena->contents.tally.objects == arena->kind->builtin_objects;

    if (arena->table->for_document && arena->kind->end_once_empty)
        arena->kind->end_once_empty(core, arena);
    else if (!arena->table->was_opened && is_empty)
        arena_begin_destroy(core, arena);
}

void arena_unheld(struct core *core, struct arena *arena)
{
    if (arena->life->ending != ENDING_HELD)
        return;
    arena->life->ending = ENDING_DISCARDING;
    arena->life->ending_cursor = 0;
    list_append(&core->lifetimes->ending_arenas, &arena->life->ending_link);
}

/* In the units of SLICE_ITEMS. Names, clones, foreign handles and watches are in hash tables. */
static uint32_t cost_of_revoking(const struct arena *arena, uint32_t index)
{
    bool is_in_a_table =
        arena->life->watch_count > 0 || word_is_foreign(arena->words[index]) ||
        (arena->kind->has_metas && (arena->metas[index] & (META_NAMED | META_CLONED)));

    return is_in_a_table ? COST_OF_LOOKUPS : 0;
}

static void revoke_slice(struct core *core, struct arena *arena)
{
    uint32_t index = arena->life->ending_cursor;

    for (uint32_t cost = 0; cost < SLICE_ITEMS && index < arena->slot_count; index++, cost++) {
        if (!word_is_live(arena->words[index]))
            continue;
        cost += cost_of_revoking(arena, index);
        arena->kind->revoke(core, arena, index);
    }
    arena->life->ending_cursor = index;
    if (index < arena->slot_count)
        return;

    arena->life->ending = ENDING_HELD;
    list_remove(&arena->life->ending_link);
    if (arena->contents.tally.held_objects == 0) {
        arena_unheld(core, arena);
    } else {
        reclaim_later(core, arena);
        arena->life->ending_scan = reclaim_now(core);
    }
}

void arena_destroy_promptly(struct core *core, struct arena *arena)
{
    arena_begin_destroy(core, arena);
    revoke_slice(core, arena);
}

static void announce_end(struct core *core, struct arena *arena)
{
    persist_u64(&core->directory->arenas_ended, core->directory->arenas_ended + 1);
    arena_life_free(core, arena);
}

static void remove_files(struct core *core, struct arena *arena)
{
    core->backing->remove(core->backing, &arena->table_file);
    core->backing->remove(core->backing, &arena->data_file);
    persist_u32(&core->state->unsettled_id, 0);
    announce_end(core, arena);
}

static void finish(struct core *core, struct arena *arena)
{
    const struct table *table = arena->table;

    arena->table_file.discard_from = lookups_close(core, arena);
    for (uint32_t id = 0;
         (id = bits_find(table->attached, id + 1, SESSION_IDS, true)) < SESSION_IDS;)
        if (session_at(core, id))
            tie_drop(session_at(core, id), arena->id);
    if (spare_keep(core, arena)) {
        announce_end(core, arena);
        return;
    }

    /* The first segment goes last: until then, recovery finds the arena and carries on. */
    persist_u32(&core->state->unsettled_id, arena->id);
    for (uint32_t number = table->segment_count; number-- > 0;) {
        uint32_t id = table->segments[number];
        segment_release(core, id, core->arenas->segments[id].top_generation);
    }
    remove_files(core, arena);
}

/* Gives back a slice of the data's memory. The table is kept until the end, because clients may
 * still check handles against it. */
static void discard_slice(struct core *core, struct arena *arena)
{
    const struct heap *heap = &arena->contents.heap;
    uint32_t first = bits_find(heap->resident, arena->life->ending_cursor, heap->page_count, true);

    if (arena->reservations > 0) {
        list_append(&core->lifetimes->ending_arenas, &arena->life->ending_link);
    } else if (first < heap->page_count) {
        arena->life->ending_cursor = min_u32(first + 2 * SLICE_PAGES, heap->page_count);
        arena_discard_pages(core, arena, first, arena->life->ending_cursor - first);
    } else if (arena->observers) {
        arena->life->ending = ENDING_OBSERVED;
        list_remove(&arena->life->ending_link);
    } else {
        finish(core, arena);
    }
}

void destroy_step(struct core *core)
{
    struct arena_life *life =
        LIST_FIRST(&core->lifetimes->ending_arenas, struct arena_life, ending_link);
    if (!life)
        return;
    struct arena *arena = life->arena;

    /* In turns, so that a small arena does not wait for a huge one. */
    list_append(&core->lifetimes->ending_arenas, &arena->life->ending_link);
    if (arena->life->ending == ENDING_REVOKING)
        revoke_slice(core, arena);
    else
        discard_slice(core, arena);
}

/* We cannot tell which generations a damaged arena has issued. Its ids are therefore retired, so
 * that no handle is issued twice. */
static void drop_damaged(struct core *core, struct arena *arena)
{
    names_drop_damaged(core, arena);
    persist_u32(&core->state->unsettled_id, arena->id);
    for (uint32_t id = 1; id < SEGMENT_IDS; id++)
        if (core->arenas->segments[id].arena == arena && id != arena->id)
            segment_release(core, id, GENERATION_RETIRED);
    segment_release(core, arena->id, GENERATION_RETIRED);
    remove_files(core, arena);
}

int arena_destroy(struct core *core, struct session *session, uint64_t reference)
{
    struct arena *arena =
        handle_slot(reference) == SLOT_OF_ARENA ? arena_at(core, reference) : NULL;
    if (!arena)
        return 0;

    if (!arena->destroyed) {
        int r = arena_check_right(core, arena, &session->caller, RIGHT_DESTROY);
        if (r < 0)
            return r;
        if (arena->damage) {
            drop_damaged(core, arena);
            return 0;
        }
        arena_begin_destroy(core, arena);
    }
    bool is_pinned =
        arena->life->ending == ENDING_HELD && reclaim_has_finished(core, arena->life->ending_scan);
    return is_pinned || arena->life->ending == ENDING_OBSERVED ? 0 : CORE_AGAIN;
}
