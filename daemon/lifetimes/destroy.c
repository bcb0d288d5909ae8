/* The end of an arena, in slices: free every object, wait for the pins, give the memory back. */
#include "daemon/core/events.h"
#include "daemon/core/lookups.h"
#include "daemon/core/objects.h"
#include "daemon/core/session.h"
#include "daemon/core/slots.h"
#include "daemon/core/stock.h"
#include "daemon/core/ties.h"
#include "daemon/values/values.h"
#include "shm/cell.h"

void arena_continue_destroy(struct core *core, struct arena *arena)
{
    arena->destroyed = true;
    arena->ending = ENDING_REVOKING;
    arena->ending_number = core->endings++;
    arena->ending_cursor = 0;
    list_append(&core->ending_arenas, &arena->ending_link);
    if (arena->values)
        values_begin_destroy(arena);
}

void arena_begin_destroy(struct core *core, struct arena *arena)
{
    if (arena->destroyed)
        return;
    persist_u32(&arena->table->destroyed, 1);
    if (arena->name.text.length > 0)
        text_index_remove(&core->arena_names, &arena->name);
    if (arena->table->identity.creator != 0)
        core->sessions[arena->table->identity.creator]->created_arenas--;
    stock_forget_arena(arena);
    arena_continue_destroy(core, arena);
}

/* A publisher that finds its arena gone starts over, so a document's arena may go whenever it is
 * empty. */
void arena_abandon(struct core *core, struct arena *arena)
{
    bool is_empty = arena->contents.tally.objects == (arena->values ? IMMORTALS : 0);

    if (arena->table->for_document && arena->values)
        values_end_once_empty(core, arena);
    else if (!arena->table->was_opened && is_empty)
        arena_begin_destroy(core, arena);
}

void arena_unheld(struct core *core, struct arena *arena)
{
    if (arena->ending != ENDING_HELD)
        return;
    arena->ending = ENDING_DISCARDING;
    arena->ending_cursor = 0;
    list_append(&core->ending_arenas, &arena->ending_link);
}

static void revoke_slice(struct core *core, struct arena *arena)
{
    uint32_t end = min_u32(arena->ending_cursor + SLICE_ITEMS, arena->slot_count);

    for (uint32_t index = arena->ending_cursor; index < end; index++) {
        if (!word_is_live(arena->words[index]))
            continue;
        if (arena->values)
            value_revoke(core, arena, index);
        else
            object_revoke(core, arena, index, slot_handle(arena, index));
    }
    arena->ending_cursor = end;
    if (end < arena->slot_count)
        return;

    arena->ending = ENDING_HELD;
    list_remove(&arena->ending_link);
    if (arena->contents.tally.held_objects == 0 && !arena->values) {
        arena_unheld(core, arena);
    } else {
        reclaim_later(core, arena);
        arena->ending_scan = reclaim_now(core);
    }
}

static void remove_files(struct core *core, struct arena *arena)
{
    core->backing->remove(core->backing, &arena->table_file);
    core->backing->remove(core->backing, &arena->data_file);
    persist_u32(&core->state->unsettled_id, 0);
    persist_u64(&core->directory->arenas_ended, core->directory->arenas_ended + 1);
    arena_free(core, arena);
}

static void finish(struct core *core, struct arena *arena)
{
    const struct table *table = arena->table;

    arena->table_file.discard_from = lookups_close(core, arena);
    for (uint32_t id = 0;
         (id = bits_find(table->attached, id + 1, SESSION_IDS, true)) < SESSION_IDS;)
        if (core->sessions[id])
            tie_drop(core->sessions[id], arena->id);

    /* The first segment goes last: until then, recovery finds the arena and carries on. */
    persist_u32(&core->state->unsettled_id, arena->id);
    for (uint32_t number = table->segment_count; number-- > 0;) {
        uint32_t id = table->segments[number];
        segment_release(core, id, core->segments[id].top_generation);
    }
    remove_files(core, arena);
}

/* The table stays whole for now: clients may still check handles against it. */
static void discard_slice(struct core *core, struct arena *arena)
{
    const struct heap *heap = &arena->contents.heap;
    uint32_t first = bits_find(heap->resident, arena->ending_cursor, heap->page_count, true);

    if (arena->reservations > 0) {
        list_append(&core->ending_arenas, &arena->ending_link);
    } else if (first < heap->page_count) {
        arena->ending_cursor = min_u32(first + 2 * SLICE_PAGES, heap->page_count);
        arena_discard_pages(core, arena, first, arena->ending_cursor - first);
    } else {
        finish(core, arena);
    }
}

void arenas_step(struct core *core)
{
    struct arena *arena = LIST_FIRST(&core->ending_arenas, struct arena, ending_link);
    if (!arena)
        return;

    /* In turns, so that a small arena does not wait for a huge one. */
    list_append(&core->ending_arenas, &arena->ending_link);
    if (arena->ending == ENDING_REVOKING)
        revoke_slice(core, arena);
    else
        discard_slice(core, arena);
}

/* Nobody knows which generations it issued, so its ids are never used again. */
static void drop_damaged(struct core *core, struct arena *arena)
{
    names_drop_damaged(core, arena);
    persist_u32(&core->state->unsettled_id, arena->id);
    for (uint32_t id = 1; id < SEGMENT_IDS; id++)
        if (core->segments[id].arena == arena && id != arena->id)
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
        int r = arena_check_right(core, arena, session, RIGHT_DESTROY);
        if (r < 0)
            return r;
        if (arena->damage) {
            drop_damaged(core, arena);
            return 0;
        }
        arena_begin_destroy(core, arena);
    }
    bool is_pinned = arena->ending == ENDING_HELD && reclaim_has_finished(core, arena->ending_scan);
    return is_pinned ? 0 : CORE_AGAIN;
}
