#include "daemon/bytes/bytes.h"

#include "daemon/arenas/slots.h"
#include "daemon/bytes/frees.h"
#include "daemon/bytes/objects.h"
#include "daemon/bytes/stock.h"
#include "daemon/bytes/verify.h"
#include "daemon/store/blocks.h"
#include "shm/stock.h"

static int create(struct core *core, struct arena *arena)
{
    (void)core;
    arena->kind_state = must_calloc(sizeof(struct arena_bytes));
    return 0;
}

/* We cannot tell which free pages the last daemon had reserved. Giving them all back leaves exactly
 * the pages in use reserved. */
static void recover_residency(struct core *core, struct arena *arena)
{
    struct heap *heap = &arena->contents.heap;
    uint32_t first = CURSOR_PAGES;
    uint32_t free_from = first;
    uint32_t span = system_page_span(core->backing);

    for (uint32_t page = first; page <= heap->page_count; page += span) {
        bool is_end = page == heap->page_count;
        if (!is_end && pages_are_free(heap, page, span))
            continue;
        uint32_t free_to = is_end ? heap->page_limit : page;
        if (free_from < free_to)
            core->backing->discard(core->backing, &arena->data_file,
                                   (uint64_t)free_from * PAGE_BYTES,
                                   (uint64_t)(free_to - free_from) * PAGE_BYTES);
        if (!is_end)
            heap_set_resident(heap, page, span, true);
        free_from = page + span;
    }
}

static void recover_objects(struct core *core, struct arena *arena)
{
    create(core, arena);
    stock_recover_lanes(core, arena);
    for (uint32_t index = 0; index < arena->slot_count; index++) {
        uint64_t word = arena->words[index];
        if (word_is_held(word))
            reclaim_add(core,
                        &(uint64_t){table_handle(arena->table, index, word_generation(word) - 1)},
                        1, 0);
        else if (word_is_live(word) && (arena->metas[index] & META_STOCK))
            stock_recover_object(arena, index);
        else if (word_is_live(word))
            object_tie(core, arena, index);
    }
    if (arena->contents.tally.held_objects > 0)
        reclaim_later(core, arena);
    recover_residency(core, arena);

    /* The first release kept no top for byte arenas. */
    if (arena->table->top_pages == 0)
        persist_u32(&arena->table->top_pages, arena->contents.heap.page_count);
}

static void close_arena(struct arena *arena)
{
    VECTOR_FREE(&bytes_of(arena)->lanes);
    free(arena->kind_state);
}

static void revoke_slot(struct core *core, struct arena *arena, uint32_t index)
{
    object_revoke(core, arena, index, slot_handle(arena, index));
}

/* A named object belongs to no client, so that it outlives the one that named it. */
static void journal_naming(struct core *core, struct arena *arena, uint32_t index)
{
    object_set_owner(core, arena, index, NULL, META_NAMED);
}

static bool has_held_objects(struct core *core, struct arena *arena)
{
    (void)core;
    return arena->contents.tally.held_objects > 0;
}

static void holds_dropped(struct core *core, struct arena *arena)
{
    if (has_held_objects(core, arena))
        reclaim_later(core, arena);
}

static void note_hold(struct core *core, struct arena *arena, uint64_t hold,
                      enum hold_region region)
{
    uint32_t index;

    if (slot_index(core, arena, hold, &index) && word_holds(arena->words[index], hold))
        reclaim_note_pinned(core, hold, region);
}

static struct kind_counts count(struct core *core, struct arena *arena)
{
    struct stock_count stock = stock_count_arena(core, arena);
    return (struct kind_counts){.stock_objects = stock.objects, .stock_bytes = stock.bytes};
}

static uint64_t bytes_held_by(const struct core *core, const struct arena *arena, uint64_t hold)
{
    uint32_t index;

    if (!slot_index(core, arena, hold, &index) || !word_holds(arena->words[index], hold))
        return 0;
    return meta_block_bytes(arena->metas[index]);
}

const struct arena_kind bytes_kind = {
    .name = "bytes",
    .interface = "<handled/handled.h>",
    .max_bytes = ARENA_MAX_BYTES,
    .space_factor = 1,
    .skipped_pages = CURSOR_PAGES,
    .has_metas = true,
    .recycles_files = true,
    .surveyor = &bytes_surveyor,

    .create = create,
    .recover = recover_objects,
    .begin_destroy = stock_forget_arena,
    .close = close_arena,
    .find = slot_find,
    .revoke = revoke_slot,
    .journal_naming = journal_naming,
    .holds_dropped = holds_dropped,
    .begin_scan = has_held_objects,
    .note_hold = note_hold,
    .release = objects_release,
    .count = count,
    .bytes_held_by = bytes_held_by,
};

static void open_session(struct core *core, struct session *session)
{
    (void)core;
    session->bytes = must_calloc(sizeof(*session->bytes));
}

static void finish_request(struct core *core, struct session *session)
{
    if (session->bytes->reservation.arena)
        reservation_cancel(core, &session->bytes->reservation);
}

static void close_session(struct session *session)
{
    stock_forget_session(session);
    map_free(&session->bytes->foreign);
    VECTOR_FREE(&session->bytes->reservation.locations);
    free(session->bytes);
}

const struct layer bytes_layer = {
    .audit = held_objects_fault,
    .open_session = open_session,
    .finish_request = finish_request,
    .end_session = stock_close_one,
    .close_session = close_session,
};
