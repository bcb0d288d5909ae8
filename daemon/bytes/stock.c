#include "daemon/bytes/stock.h"

#include "daemon/arenas/budget.h"
#include "daemon/arenas/slots.h"
#include "daemon/bytes/objects.h"
#include "shm/lookup.h"
#include "shm/stock.h"

#include <errno.h>

#define REFILL_MAX_BYTES (1 * MIB)
#define COST_OF_CLOSING 64U

static struct lane_record *record_of(const struct lane *lane)
{
    return &lane->arena->table->lanes[lane->number];
}

static bool is_large(const struct lane *lane)
{
    return lane->block_bytes > SMALL_MAX_BYTES;
}

static void lane_count(struct lane *lane, uint64_t change)
{
    struct session_bytes *session = lane->session->bytes;

    session->stock_objects += change;
    *(is_large(lane) ? &session->large_stock_bytes : &session->small_stock_bytes) +=
        change * lane->block_bytes;
    bytes_of(lane->arena)->stock_objects += change;
    bytes_of(lane->arena)->stock_bytes += change * lane->block_bytes;
}

static void lane_new(struct session *session, struct arena *arena, uint32_t number)
{
    struct lane *lane = must_calloc(sizeof(*lane));
    *lane = (struct lane){.session = session, .arena = arena, .number = number};
    bytes_of(arena)->lanes.items[number] = lane;
    must_put(&session->bytes->lanes, record_of(lane)->key)->pointer = lane;
}

static void lane_free(struct lane *lane)
{
    struct arena *arena = lane->arena;

    lane_count(lane, -lane->handles.count);
    map_remove(&lane->session->bytes->lanes, record_of(lane)->key);
    bytes_of(arena)->lanes.items[lane->number] = NULL;
    bytes_of(arena)->lowest_free_lane = min_u32(bytes_of(arena)->lowest_free_lane, lane->number);
    VECTOR_FREE(&lane->handles);
    free(lane);
}

static int add_lane_record(struct core *core, struct arena *arena)
{
    uint64_t count = bytes_of(arena)->lanes.count;
    uint64_t charged = arena->charged_bytes;

    int r = budget_extend(core, arena, &arena->data_file, 0, count * CURSOR_STRIDE_BYTES,
                          (count + 1) * CURSOR_STRIDE_BYTES);
    if (r < 0)
        return r;
    uint64_t cursor_bytes = arena->charged_bytes - charged;
    r = budget_extend(core, arena, &arena->table_file, offsetof(struct table, lanes),
                      count * sizeof(struct lane_record), (count + 1) * sizeof(struct lane_record));
    if (r < 0) {
        core->backing->discard(core->backing, &arena->data_file, cursor_offset((uint32_t)count),
                               cursor_bytes);
        budget_refund(core, arena, cursor_bytes);
        return r;
    }
    must(VECTOR_PUSH(&bytes_of(arena)->lanes, NULL));
    persist_u32(&arena->table->lane_count, (uint32_t)count + 1);
    return 0;
}

static int lane_open(struct core *core, struct session *session, struct arena *arena,
                     const struct refill_spec *spec, struct lane **out)
{
    uint32_t number = bytes_of(arena)->lowest_free_lane;
    while (number < bytes_of(arena)->lanes.count && bytes_of(arena)->lanes.items[number])
        number++;
    bytes_of(arena)->lowest_free_lane = number;

    if (session->bytes->lanes.count == SESSION_MAX_LANES || number == ARENA_MAX_LANES)
        return REFUSE(core, ENOSPC, "a connection may have %u stocks, and an arena %u",
                      SESSION_MAX_LANES, ARENA_MAX_LANES);
    int r = number == bytes_of(arena)->lanes.count ? add_lane_record(core, arena) : 0;
    if (r < 0)
        return r;
    r = core->backing->write(core->backing, &arena->data_file, cursor_offset(number), &spec->cursor,
                             sizeof(spec->cursor));
    if (r < 0)
        return core_explain(core, r, &arena->data_file);

    struct lane_record *record = &arena->table->lanes[number];
    session_attach(session, arena);
    record->key = spec->key;
    record->owned = spec->objects.owned;
    persist_u32(&record->session, session->id);
    lane_new(session, arena, number);
    *out = bytes_of(arena)->lanes.items[number];
    return 0;
}

static inline void settle(struct lane *lane, uint32_t index, uint32_t owner)
{
    struct arena *arena = lane->arena;

    slot_before_change(arena, index);
    persist_u64(&arena->metas[index], meta_with_owner(arena->metas[index], owner));
    if (owner != 0)
        session_count_owned(lane->session, arena, index, meta_block_bytes(arena->metas[index]), 1);
}

static uint32_t owner_of(const struct lane *lane)
{
    return record_of(lane)->owned ? lane->session->id : 0;
}

void stock_settle_object(struct arena *arena, uint32_t index)
{
    struct lane *lane = bytes_of(arena)->lanes.items[meta_holder(arena->metas[index])];
    settle(lane, index, owner_of(lane));
}

/* Settles the objects before the cursor, which the client has issued. Of the others, frees those at
 * or after position `*keep_before`, unless that pointer is NULL. */
static void lane_review(struct core *core, struct lane *lane, uint32_t cursor,
                        const uint32_t *keep_before)
{
    struct arena *arena = lane->arena;
    uint32_t owner = owner_of(lane);
    size_t kept = 0;

    for (size_t i = 0; i < lane->handles.count; i++) {
        uint64_t handle = lane->handles.items[i];
        uint32_t index;
        if (!slot_is_live(core, arena, handle, &index) || !(arena->metas[index] & META_STOCK))
            continue;

        uint32_t position = tag_detail(arena->tags[index]);
        if (position_is_before(position, cursor))
            settle(lane, index, owner);
        else if (!keep_before || position_is_before(position, *keep_before))
            lane->handles.items[kept++] = handle;
        else
            object_revoke(core, arena, index, handle);
    }
    lane_count(lane, kept - lane->handles.count);
    lane->handles.count = kept;
}

/* For a refill that follows on from the last: there is nothing to take back, so the review can stop
 * at the first object that is not issued. */
static void lane_settle_issued(struct core *core, struct lane *lane, uint32_t cursor)
{
    struct arena *arena = lane->arena;
    u64_vector *handles = &lane->handles;
    uint32_t owner = owner_of(lane);
    size_t done = 0;

    /* Copies, which the loop need not load again after each of its atomic stores. */
    const struct segment *segments = core->arenas->segments;
    const uint64_t *items = handles->items, *words = arena->words;
    uint64_t *metas = arena->metas;
    const uint32_t *tags = arena->tags;
    uint32_t slot_count = arena->slot_count;
    bool is_plain = owner == 0 && !arena->observers;

    for (size_t count = handles->count; done < count; done++) {
        uint32_t index = segments[handle_id(items[done])].first_index + handle_slot(items[done]);
        if (index >= slot_count || !word_matches(words[index], items[done]) ||
            !(metas[index] & META_STOCK))
            continue;
        if (!position_is_before(tag_detail(tags[index]), cursor))
            break;
        if (LIKELY(is_plain))
            persist_u64(&metas[index], meta_with_owner(metas[index], 0));
        else
            settle(lane, index, owner);
    }
    if (done == 0)
        return;
    lane_count(lane, -done);
    handles->count -= done;
    memmove(handles->items, handles->items + done, handles->count * sizeof(uint64_t));
}

static void lane_close(struct core *core, struct lane *lane, uint32_t cursor)
{
    lane_review(core, lane, cursor, &cursor);
    persist_u32(&record_of(lane)->session, 0);
    lane_free(lane);
}

/* Reads how far the client has issued its stock. If a writer has truncated the file, that is 0, as
 * it will be when the file is extended again. False: the file cannot be opened just now, for want
 * of a descriptor. */
static bool read_cursor(struct core *core, struct lane *lane, uint32_t *cursor)
{
    int r = core->backing->read(core->backing, &lane->arena->data_file, cursor_offset(lane->number),
                                cursor, sizeof(*cursor));
    if (r < 0)
        *cursor = 0;
    return r != -EMFILE && r != -ENFILE && r != -ENOMEM;
}

static uint64_t session_allowance(const struct lane *lane)
{
    const struct session_bytes *session = lane->session->bytes;

    if (is_large(lane))
        return min_u64(LARGE_REFILL_MAX_BYTES,
                       saturating_sub(SESSION_LARGE_STOCK_MAX_BYTES, session->large_stock_bytes));
    return min_u64(REFILL_MAX_BYTES,
                   saturating_sub(SESSION_STOCK_MAX_BYTES, session->small_stock_bytes) /
                       STOCK_HEADROOM_SHARE);
}

/* Stock takes room that somebody else may need, so it gets only a share of what is left. */
static uint32_t grant(const struct core *core, const struct lane *lane, uint32_t wanted)
{
    const struct arena *arena = lane->arena;
    const struct table_identity *identity = &arena->table->identity;
    const struct tally *tally = &arena->contents.tally;
    uint64_t resident = (uint64_t)arena->contents.heap.resident_pages * PAGE_BYTES;

    uint64_t bytes = budget_room(core, arena);
    bytes = min_u64(bytes + saturating_sub(resident, tally->bytes),
                    saturating_sub(identity->max_bytes, tally->bytes + tally->held_bytes));
    bytes = min_u64(bytes / STOCK_HEADROOM_SHARE, session_allowance(lane));
    bytes = min_u64(bytes, saturating_sub(identity->max_bytes / STOCK_HEADROOM_SHARE,
                                          bytes_of(arena)->stock_bytes));

    uint64_t count = saturating_sub(identity->max_objects, tally->objects + tally->held_objects);
    count = min_u64(count / STOCK_HEADROOM_SHARE, bytes / lane->block_bytes);
    count = min_u64(count, saturating_sub(identity->max_objects / STOCK_HEADROOM_SHARE,
                                          bytes_of(arena)->stock_objects));
    count = min_u64(count,
                    saturating_sub(SESSION_STOCK_MAX_OBJECTS, lane->session->bytes->stock_objects));
    count = min_u64(count, saturating_sub(LANE_MAX_OBJECTS, lane->handles.count));
    return (uint32_t)min_u64(count, wanted);
}

static void publish(struct core *core, struct lane *lane, const struct refill_spec *spec,
                    const struct object_shape *shape)
{
    struct arena *arena = lane->arena;
    struct request *request = &lane->session->request;
    const uint32_t *locations = lane->session->bytes->reservation.locations.items;
    uint32_t count = (uint32_t)lane->session->bytes->reservation.locations.count;
    uint64_t meta = meta_make(shape->block_bytes, shape->alignment, lane->number) | META_STOCK |
                    (spec->trailer ? META_TRAILER : 0);

    must(VECTOR_RESERVE(&lane->handles, count));
    uint64_t *results = request->results.items;
    uint64_t *words = arena->words;
    uint64_t *metas = arena->metas;
    uint32_t *tags = arena->tags;
    uint32_t tag = tag_make(shape->type, spec->first);

    for (uint32_t done = 0; done < count;) {
        struct slot_run run = slots_take_run(core, arena, count - done);
        for (; run.mask != 0; run.mask &= run.mask - 1, done++, tag += tag_make(0, 1)) {
            uint32_t index = run.first_index + lowest_bit(run.mask);
            uint32_t generation = generation_of_next(words[index], run.floor);
            results[done] = handle_make(generation, run.id, index % SEGMENT_SLOTS);
            persist_u64(&metas[index], meta);
            persist_u32(&tags[index], tag);
            persist_u64(&words[index], word_live(generation, locations[done]));
        }
    }
    if (count > 0)
        memcpy(lane->handles.items + lane->handles.count, results, count * sizeof(*results));
    request->results.count = count;
    lane->handles.count += count;
    lane->end_position = spec->first + count;
    lane_count(lane, count);
    reservation_complete(&lane->session->bytes->reservation);
}

int stock_refill(struct core *core, struct session *session, struct arena *arena,
                 const struct refill_spec *spec, uint32_t *lane_number)
{
    struct lane *lane = map_get(&session->bytes->lanes, spec->key);
    struct object_shape shape = {.block_bytes = BLOCK_UNIT_BYTES};

    if (spec->key == 0 || (lane && lane->arena != arena))
        return REFUSE(core, EINVAL, "a stock needs a key of its own");
    if (spec->objects.count == 0) {
        if (lane)
            lane_close(core, lane, spec->cursor);
        return 0;
    }

    int r = arena_check_right(core, arena, &session->caller, RIGHT_WRITE);
    if (r == 0)
        r = object_shape_of(core, arena, &spec->objects, &shape);
    if (r < 0)
        return r;
    if (!lane && (r = lane_open(core, session, arena, spec, &lane)) < 0)
        return spec->is_needed ? r : 0;
    if (spec->first != 0 && spec->first == lane->end_position)
        lane_settle_issued(core, lane, spec->cursor);
    else
        lane_review(core, lane, spec->cursor, &spec->first);
    if (lane->handles.count > 0 && lane->block_bytes != shape.block_bytes)
        return REFUSE(core, EINVAL, "a stock cannot change its size");
    lane->block_bytes = shape.block_bytes;
    *lane_number = lane->number;

    /* The buffers that were freed last are the warmest, and a scan costs less than a cold one. */
    if (is_large(lane) && reclaim_due_ns(core) == 0)
        reclaim_step(core);

    uint32_t count = max_u32(grant(core, lane, spec->objects.count), spec->is_needed);
    r = reservation_make(core, session, arena, shape.block_bytes, count);
    if (r < 0 && spec->is_needed && count > 1)
        r = reservation_make(core, session, arena, shape.block_bytes, 1);
    if (r == 0)
        publish(core, lane, spec, &shape);
    return r < 0 && !spec->is_needed ? 0 : r;
}

static void count_lane(struct core *core, struct lane *lane, struct stock_count *count)
{
    uint32_t cursor;

    if (lane->handles.count > 0 && read_cursor(core, lane, &cursor))
        lane_review(core, lane, cursor, NULL);
    count->objects += lane->handles.count;
    count->bytes += lane->handles.count * lane->block_bytes;
}

struct stock_count stock_count_arena(struct core *core, struct arena *arena)
{
    struct stock_count count = {0};
    for (size_t i = 0; i < bytes_of(arena)->lanes.count; i++)
        if (bytes_of(arena)->lanes.items[i])
            count_lane(core, bytes_of(arena)->lanes.items[i], &count);
    return count;
}

struct stock_count stock_count_session(struct core *core, struct session *session)
{
    struct stock_count count = {0};
    MAP_FOR_EACH (entry, &session->bytes->lanes)
        count_lane(core, entry->pointer, &count);
    return count;
}

uint32_t stock_close_one(struct core *core, struct session *session)
{
    if (session->bytes->lanes.count == 0)
        return 0;

    struct lane *lane = map_from(&session->bytes->lanes, 0)->pointer;
    uint32_t cost = COST_OF_CLOSING + (uint32_t)lane->handles.count;
    uint32_t cursor;

    if (!read_cursor(core, lane, &cursor)) {
        /* Without the cursor we do not know which objects the client has handed out, so we free
         * none and try again later. Descriptors have run out; closing the dead client's holds file
         * makes one available. But a longer file has ledgers, which are still to be read. */
        if (session->holds_file.bytes <= HOLDS_FILE_BYTES)
            core->backing->close(core->backing, &session->holds_file);
        return SLICE_ITEMS;
    }
    lane_close(core, lane, cursor);
    return cost;
}

void stock_forget_arena(struct arena *arena)
{
    for (size_t i = 0; i < bytes_of(arena)->lanes.count; i++)
        if (bytes_of(arena)->lanes.items[i])
            lane_free(bytes_of(arena)->lanes.items[i]);
}

void stock_forget_session(struct session *session)
{
    while (session->bytes->lanes.count > 0)
        lane_free(map_from(&session->bytes->lanes, 0)->pointer);
    map_free(&session->bytes->lanes);
}

void stock_recover_lanes(struct core *core, struct arena *arena)
{
    for (uint32_t number = 0; number < arena->table->lane_count; number++) {
        const struct lane_record *record = &arena->table->lanes[number];
        must(VECTOR_PUSH(&bytes_of(arena)->lanes, NULL));
        if (record->session != 0 && !arena->table->destroyed)
            lane_new(session_at(core, record->session), arena, number);
    }
}

void stock_recover_object(struct arena *arena, uint32_t index)
{
    struct lane *lane = bytes_of(arena)->lanes.items[meta_holder(arena->metas[index])];

    if (!lane)
        return; /* the arena is being destroyed */
    if (lane->handles.count == 0)
        lane->block_bytes = meta_block_bytes(arena->metas[index]);
    must(VECTOR_PUSH(&lane->handles, slot_handle(arena, index)));
    lane_count(lane, 1);
}
