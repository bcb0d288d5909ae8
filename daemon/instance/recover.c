/* Brings arenas back from shared memory. Nothing is written to one before it has passed its census,
 * and every write leaves a state that recovers again. */
#include "daemon/core/recover.h"

#include "daemon/core/blocks.h"
#include "daemon/core/budget.h"
#include "daemon/core/census.h"
#include "daemon/core/objects.h"
#include "daemon/core/slots.h"
#include "daemon/core/stock.h"
#include "daemon/core/ties.h"
#include "daemon/values/values.h"
#include "shm/stock.h"

#include <errno.h>
#include <stdio.h>

static void set_aside(struct core *core, struct arena *arena, const struct file *file,
                      const char *fault)
{
    must(asprintf(&arena->damage,
                  "arena %u is damaged and is not served: %s: %s. Drop it with `handlectl destroy "
                  "%u`, or drop everything with `handled --purge`",
                  arena->id, FILE_NAME(core, file), fault, arena->id) >= 0);
    contents_free(&arena->contents);
    arena->contents = (struct contents){0};
    core->damaged_count++;
}

/* Sets the arena aside if the file is at fault, and fails if the machine is. */
static int open_file(struct core *core, struct arena *arena, struct file *file, uint64_t min_bytes)
{
    int r = core->backing->open(core->backing, file);

    if (r == -ENOENT || r == -EACCES || (r == 0 && file->bytes < min_bytes)) {
        set_aside(core, arena, file, r ? "it is missing, or not ours" : "it has been truncated");
        return 0;
    }
    return r < 0 ? budget_explain(core, r, file) : 0;
}

static int map_file(struct core *core, struct file *file, uint64_t bytes)
{
    int r = core->backing->map(core->backing, file, bytes);
    return r < 0 ? budget_explain(core, r, file) : 0;
}

/* With room for the file to grow, if the identity can be trusted to say how much. */
static int map_table(struct core *core, struct file *file)
{
    struct {
        struct table_identity identity;
        uint64_t checksum;
    } stored;
    int r = core->backing->read(core->backing, file, offsetof(struct table, identity), &stored,
                                sizeof(stored));

    if (r < 0)
        return budget_explain(core, r, file);
    bool is_sound = stored.checksum == identity_checksum(&stored.identity);
    return map_file(core, file, table_bytes(is_sound ? stored.identity.slot_capacity : 0));
}

/* Which free pages the last daemon had reserved is not known, so none of them stays. */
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

static uint64_t backed_bytes(const struct core *core, const struct arena *arena)
{
    const struct backing *backing = core->backing;
    const struct table *table = arena->table;
    uint64_t header = offsetof(struct table, segments) + table->segment_count * sizeof(uint16_t);

    return whole_system_pages(backing, header) +
           whole_system_pages(backing, table->type_count * sizeof(struct type_record)) +
           whole_system_pages(backing, table->lane_count * sizeof(struct lane_record)) +
           whole_system_pages(backing, cursor_offset(table->lane_count)) +
           slots_bytes(core, arena) + (uint64_t)arena->contents.heap.resident_pages * PAGE_BYTES;
}

static void recover_objects(struct core *core, struct arena *arena)
{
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

static void recover_segments(struct core *core, struct arena *arena)
{
    struct table *table = arena->table;

    arena->slot_count = census_slots(core, arena);
    persist_u32(&table->slot_count, arena->slot_count);
    persist_u32(&table->segment_count, census_segments(core, arena));
    for (size_t i = 0; i < COUNT_OF(arena->slots_reserved); i++)
        arena->slots_reserved[i] = arena->slot_count;

    for (uint32_t number = 0; number < table->segment_count; number++) {
        struct segment *segment = &core->segments[table->segments[number]];
        uint32_t end = min_u32((number + 1) * SEGMENT_SLOTS, arena->slot_count);

        segment_assign(core, arena, table->segments[number], number);
        for (uint32_t index = number * SEGMENT_SLOTS; index < end; index++)
            segment->top_generation =
                max_u32(segment->top_generation, word_generation(arena->words[index]));
    }
}

static void adopt(struct core *core, struct arena *arena)
{
    const struct table *table = arena->table;

    arena->user = user_of(core, table->uid);
    recover_segments(core, arena);
    for (uint32_t id = 0; (id = bits_find(table->attached, id, SESSION_IDS, true)) < SESSION_IDS;)
        tie_of(core->sessions[id++], arena->id);
    if (table->identity.creator != 0 && !table->destroyed)
        core->sessions[table->identity.creator]->created_arenas++;

    if (table->identity.flags & ARENA_VALUES)
        values_recover(core, arena);
    else
        recover_objects(core, arena);
    budget_charge(core, arena, backed_bytes(core, arena));
}

static int recover_arena(struct core *core, uint32_t id)
{
    struct arena *arena = arena_new(core, id);

    int r = open_file(core, arena, &arena->table_file, sizeof(struct table));
    if (r == 0 && !arena->damage)
        r = map_table(core, &arena->table_file);
    if (r < 0 || arena->damage)
        return r;
    const char *fault = identity_fault(core, arena);
    if (!fault) {
        arena_bind_table(core, arena);

        /* Only values are mapped: a writer can truncate bytes under the daemon. */
        const struct table_identity *identity = &arena->table->identity;
        bool values = identity->flags & ARENA_VALUES;
        r = open_file(core, arena, &arena->data_file, values ? PAGE_BYTES : identity->data_bytes);
        if (r == 0 && !arena->damage && values)
            r = map_file(core, &arena->data_file, identity->data_bytes);
        if (r < 0 || arena->damage)
            return r;
        fault = census_take(core, arena, &arena->contents);
    }
    if (fault)
        set_aside(core, arena, &arena->table_file, fault);
    else
        adopt(core, arena);
    return 0;
}

int arenas_recover(struct core *core)
{
    for (uint32_t id = 1; id < SEGMENT_IDS; id++) {
        int r = directory_arena(core->directory, id) != 0 ? recover_arena(core, id) : 0;
        if (r < 0)
            return r;
    }

    LIST_FOR_EACH (struct arena, arena, &core->arenas, link)
        core->segments[arena->id].arena = arena;
    for (uint32_t step = 1; step <= SEGMENT_IDS; step++) {
        uint32_t id = (core->state->last_id + step) % SEGMENT_IDS;
        uint64_t entry = directory_entry(core->directory, id);
        struct arena *arena = core->segments[entry_arena_id(entry)].arena;

        if (id != 0 && entry_arena_id(entry) == 0 && entry_floor(entry) != GENERATION_RETIRED)
            id_give(core, id);
        else if (id != 0 && arena && arena->damage)
            core->segments[id].arena = arena;
    }
    return 0;
}

void arenas_resume(struct core *core)
{
    LIST_FOR_EACH (struct arena, arena, &core->arenas, link) {
        if (arena->damage)
            continue;
        if (arena->table->destroyed)
            arena_continue_destroy(core, arena);
        else if (arena->values)
            values_resume(core, arena);
    }
}
