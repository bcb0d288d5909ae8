#include "daemon/bytes/allocate.h"

#include "daemon/arenas/budget.h"
#include "daemon/arenas/slots.h"
#include "daemon/arenas/trim.h"
#include "daemon/lifetimes/lookups.h"
#include "daemon/lifetimes/receipts.h"
#include "daemon/store/blocks.h"
#include "shm/stock.h"

#include <errno.h>
#include <string.h>

/* From this size on, it pays to find out first whether a reservation can succeed at all. */
#define PRECHECK_BYTES (4 * MIB)
#define TOP_STEP_PAGES 16U

int arena_check_holds_bytes(struct core *core, const struct arena *arena)
{
    if (!arena_holds_bytes(arena))
        return REFUSE(core, EINVAL, "%s holds %s, not bytes; use %s", LABEL(arena),
                      arena->kind->name, arena->kind->interface);
    return 0;
}

static int type_number(struct core *core, struct arena *arena, struct text type, uint32_t *number)
{
    struct table *table = arena->table;
    uint32_t count = table->type_count;

    if (type.length > TYPE_MAX_BYTES || memchr(type.bytes, 0, type.length))
        return REFUSE(core, EINVAL, "the type tag %s has a NUL or more than %u bytes", QUOTED(type),
                      TYPE_MAX_BYTES);
    for (*number = 1; *number <= count; (*number)++) {
        const char *name = table->types[*number - 1].name;
        if (name[type.length] == 0 && memcmp(name, type.bytes, type.length) == 0)
            return 0;
    }

    if (count == ARENA_MAX_TYPES)
        return REFUSE(core, ENOSPC, "%s has %u type tags, which is the limit", LABEL(arena), count);
    int r = budget_extend(core, arena, &arena->table_file, offsetof(struct table, types),
                          count * sizeof(struct type_record), *number * sizeof(struct type_record));
    if (r < 0)
        return r;
    table->types[count] = (struct type_record){0};
    memcpy(table->types[count].name, type.bytes, type.length);
    persist_u32(&table->type_count, *number);
    return 0;
}

int object_shape_of(struct core *core, struct arena *arena, const struct object_spec *spec,
                    struct object_shape *out)
{
    int r = arena_check_holds_bytes(core, arena);
    if (r < 0)
        return r;
    if (spec->count > BATCH_MAX_HANDLES)
        return REFUSE(core, ERANGE, "one request allocates at most %u objects", BATCH_MAX_HANDLES);
    if (spec->alignment > ALIGNMENT_MAX_BYTES || (spec->alignment & (spec->alignment - 1)))
        return REFUSE(core, EINVAL, "alignment %u is not a power of two up to %u", spec->alignment,
                      ALIGNMENT_MAX_BYTES);
    if (spec->size > ARENA_MAX_BYTES)
        return arena_check_room(core, arena, 0, spec->size);

    *out = (struct object_shape){.alignment = max_u32(spec->alignment, BLOCK_UNIT_BYTES)};
    out->block_bytes = block_bytes_for(spec->size, out->alignment);
    return spec->type.length > 0 ? type_number(core, arena, spec->type, &out->type) : 0;
}

/* Failing early keeps a hopeless request from filling the file system for everybody else. */
static int precheck(struct core *core, struct arena *arena, uint64_t bytes)
{
    uint64_t resident = (uint64_t)arena->contents.heap.resident_pages * PAGE_BYTES;
    uint64_t in_use = arena->contents.tally.bytes + arena->contents.tally.held_bytes;
    uint64_t missing = saturating_sub(bytes, saturating_sub(resident, in_use));

    int r = budget_check(core, arena, missing);
    if (r == 0 && missing > core->backing->available_bytes(core->backing))
        return core_explain(core, -ENOSPC, &arena->data_file);
    return r;
}

static int take_blocks(struct core *core, struct reservation *reservation, struct arena *arena,
                       uint64_t block_bytes, uint32_t count)
{
    int r = arena_check_room(core, arena, count, block_bytes * count);
    if (r == 0 && block_bytes * count >= PRECHECK_BYTES)
        r = precheck(core, arena, block_bytes * count);
    if (r < 0)
        return r;

    u32_vector *locations = &reservation->locations;
    must(VECTOR_RESERVE(locations, count));
    locations->count = blocks_take(&arena->contents.heap, block_bytes, count, locations->items);
    reservation->arena = arena;
    reservation->block_bytes = block_bytes;
    reservation->backed = reservation->zeroed_bytes = 0;
    arena->reservations++;
    arena->unpublished_bytes += block_bytes * locations->count;
    arena->contents.tally.bytes += block_bytes * locations->count;
    return locations->count == count ? 0 : arena_refuse_fragmented(core, arena);
}

/* One call to the backing for each stretch of neighbouring pages. */
static int back_blocks(struct core *core, struct request *request, struct reservation *reservation)
{
    const uint32_t *locations = reservation->locations.items;
    size_t count = reservation->locations.count;
    uint32_t last_unit = (uint32_t)(reservation->block_bytes / BLOCK_UNIT_BYTES) - 1;

    /* Fewer pages than other slices take, because a virtual machine is several times slower to get
     * a page that it has not used before, and other clients wait meanwhile. */
    uint32_t allowance = SLICE_PAGES / 4;

    while (reservation->backed < count) {
        size_t next = reservation->backed;
        uint32_t first = locations[next] / PAGE_UNITS;
        uint32_t end = first;
        for (; next < count && locations[next] / PAGE_UNITS - first <= end - first; next++)
            end = max_u32(end, (locations[next] + last_unit) / PAGE_UNITS + 1);

        int r =
            arena_reserve_pages(core, reservation->arena, first, end - first, &allowance,
                                reservation->block_bytes > SMALL_MAX_BYTES, &request->fresh_pages);
        if (r != 0)
            return r;
        reservation->backed = next;
    }
    return 0;
}

/* Raises `top_pages`, the part of the data that clients make accessible, before an object is put
 * above it. Each raise interrupts all clients' inline look-ups, so it grows by half at least. */
static void raise_top(struct core *core, struct arena *arena, uint32_t end_page)
{
    struct table *table = arena->table;

    if (end_page <= bytes_of(arena)->announced_pages)
        return;
    if (end_page > table->top_pages) {
        uint32_t grown =
            table->top_pages + (max_u32(table->top_pages, CURSOR_PAGES) - CURSOR_PAGES) / 2;
        uint64_t top = round_up(max_u32(end_page, grown), TOP_STEP_PAGES);
        persist_u32(&table->top_pages, (uint32_t)min_u64(top, arena->contents.heap.page_limit));
    }
    lookups_clear(core, arena);
    bytes_of(arena)->announced_pages = table->top_pages;
}

static void announce_blocks(struct core *core, const struct reservation *reservation)
{
    struct arena *arena = reservation->arena;
    uint64_t highest = 0;

    if (arena->contents.heap.page_count <= bytes_of(arena)->announced_pages)
        return;
    for (size_t i = 0; i < reservation->locations.count; i++)
        highest = max_u64(highest, reservation->locations.items[i]);
    uint64_t end_bytes = highest * BLOCK_UNIT_BYTES + reservation->block_bytes;
    raise_top(core, arena, (uint32_t)(round_up(end_bytes, PAGE_BYTES) / PAGE_BYTES));
}

int reservation_make(struct core *core, struct session *session, struct arena *arena,
                     uint64_t block_bytes, uint32_t count)
{
    struct request *request = &session->request;
    struct reservation *reservation = &session->bytes->reservation;

    int r = reservation->arena ? 0 : take_blocks(core, reservation, arena, block_bytes, count);
    count = (uint32_t)reservation->locations.count;
    if (r == 0)
        r = back_blocks(core, request, reservation);
    if (r == 0)
        r = slots_ensure(core, arena, count);
    if (r == 0) {
        must(VECTOR_RESERVE(&request->results, count));
        announce_blocks(core, reservation);
    }
    if (r < 0 && reservation->arena) {
        reservation_cancel(core, reservation);
        request->fresh_pages.count = 0;
    }
    return r;
}

void reservation_complete(struct reservation *reservation)
{
    struct arena *arena = reservation->arena;

    arena->contents.tally.objects += reservation->locations.count;
    arena->allocations += reservation->locations.count;
    arena->reservations--;
    arena->unpublished_bytes -= reservation->block_bytes * reservation->locations.count;
    reservation->locations.count = 0;
    reservation->arena = NULL;
}

void reservation_cancel(struct core *core, struct reservation *reservation)
{
    struct arena *arena = reservation->arena;
    u32_vector *locations = &reservation->locations;

    arena->contents.tally.bytes -= reservation->block_bytes * locations->count;
    arena->unpublished_bytes -= reservation->block_bytes * locations->count;
    while (locations->count > 0)
        block_give(&arena->contents.heap, locations->items[--locations->count],
                   reservation->block_bytes);
    trim_now(core, arena);
    reservation_complete(reservation);
}

int objects_allocate(struct core *core, struct session *session, struct arena *arena,
                     const struct object_spec *spec)
{
    struct request *request = &session->request;
    struct object_shape shape = {0};

    int r = object_shape_of(core, arena, spec, &shape);
    if (r == 0)
        r = receipt_prepare(core, session, spec->count);
    if (r == 0)
        r = reservation_make(core, session, arena, shape.block_bytes, spec->count);
    if (r != 0)
        return r;

    session_attach(session, arena);
    for (uint32_t i = 0; i < spec->count; i++) {
        uint32_t index;
        uint64_t handle = slot_take(core, arena, &index);
        persist_u64(&arena->metas[index],
                    meta_make(spec->size, shape.alignment, spec->owned ? session->id : 0));
        persist_u32(&arena->tags[index], tag_make(shape.type, 0));
        journal_u64(
            core, &arena->table_file, &arena->words[index],
            word_live(handle_generation(handle), session->bytes->reservation.locations.items[i]));
        request->results.items[request->results.count++] = handle;
        if (spec->owned)
            session_count_owned(session, arena, index, shape.block_bytes, 1);
    }
    request_commit(core, session);
    reservation_complete(&session->bytes->reservation);
    return 0;
}
