#include "daemon/lifetimes/reclaim.h"

#include "daemon/lifetimes/session.h"

#include <string.h>

/* Costs and weights are in the units of SLICE_ITEMS: about what releasing one object takes. */
#define COST_OF_READ 64U
#define WEIGHT_BYTES 256U
#define SCAN_MIN_WEIGHT 1024U
#define SCAN_WEIGHT_PER_COST 2U /* so that scans add at most half to the cost of a free */

#define SCAN_DELAY_NS (10 * NS_PER_MS)
#define SCAN_DELAY_PER_COST_NS 1000U /* keeps timed scans to a small share of the time */
#define POLL_MAX_INTERVAL_NS (500 * NS_PER_MS)

void reclaim_init(struct reclaim *reclaim)
{
    list_init(&reclaim->holding_arenas);
    reclaim->due_ns = NEVER;
}

void reclaim_free(struct reclaim *reclaim)
{
    VECTOR_FREE(&reclaim->freed);
    VECTOR_FREE(&reclaim->batch);
    sparse_set_free(&reclaim->pinned);
}

static void schedule(struct core *core, uint64_t delay_ns)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;
    delay_ns += reclaim->last_cost * SCAN_DELAY_PER_COST_NS;
    reclaim->due_ns = min_u64(reclaim->due_ns, core->now_ns + delay_ns);
}

void reclaim_add(struct core *core, const uint64_t *handles, size_t count, uint64_t bytes)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;

    if (reclaim->freed.count == 0) {
        reclaim->poll_interval_ns = 0;
        schedule(core, SCAN_DELAY_NS);
    }
    must(VECTOR_RESERVE(&reclaim->freed, count));
    memcpy(reclaim->freed.items + reclaim->freed.count, handles, count * sizeof(*handles));
    reclaim->freed.count += count;
    reclaim->freed_weight += count + bytes / WEIGHT_BYTES;
}

void reclaim_hasten(struct core *core, uint64_t weight)
{
    core->lifetimes->reclaim.freed_weight += weight;
}

void reclaim_later(struct core *core, struct arena *arena)
{
    list_include(&core->lifetimes->reclaim.holding_arenas, &arena->life->holding_link);
    core->lifetimes->reclaim.poll_interval_ns = 0;
    schedule(core, SCAN_DELAY_NS);
}

static void poll_again(struct core *core)
{
    schedule(core, SCAN_DELAY_NS + core->lifetimes->reclaim.poll_interval_ns);
}

void reclaim_poll(struct core *core, struct arena *arena)
{
    list_include(&core->lifetimes->reclaim.holding_arenas, &arena->life->holding_link);
    poll_again(core);
}

uint64_t reclaim_now(struct core *core)
{
    return core->lifetimes->reclaim.wanted = core->lifetimes->reclaim.begun + 1;
}

bool reclaim_has_finished(const struct core *core, uint64_t ticket)
{
    return core->lifetimes->reclaim.finished >= ticket;
}

uint64_t reclaim_due_ns(const struct core *core)
{
    const struct reclaim *reclaim = &core->lifetimes->reclaim;
    bool now = reclaim->finished < max_u64(reclaim->wanted, reclaim->begun) ||
               reclaim->freed_weight >=
                   max_u64(SCAN_MIN_WEIGHT, SCAN_WEIGHT_PER_COST * reclaim->last_cost);
    return now ? 0 : reclaim->due_ns;
}

static void read_header(struct core *core, struct session *session, struct holds_cursor *cursor)
{
    struct holds_header *header = &cursor->header;

    if (core->backing->read(core->backing, &session->holds_file, 0, header, sizeof(*header)) < 0)
        *header = (struct holds_header){0};
    for (size_t i = 0; i < HOLD_REGIONS; i++)
        header->blocks[i] = min_u32(header->blocks[i], HOLD_REGION_BLOCKS);
    cursor->has_header = true;
}

bool holds_read(struct core *core, struct session *session, struct holds_cursor *cursor,
                struct holds_piece *piece)
{
    if (!cursor->has_header)
        read_header(core, session, cursor);
    while (cursor->region < HOLD_REGIONS &&
           cursor->block >= cursor->header.blocks[cursor->region]) {
        cursor->region++;
        cursor->block = 0;
    }
    if (cursor->region >= HOLD_REGIONS)
        return false;

    uint32_t blocks =
        min_u32(cursor->header.blocks[cursor->region] - cursor->block, HOLDS_READ_BLOCKS);
    uint64_t offset = hold_block_offset(cursor->region, cursor->block);
    piece->region = cursor->region;
    piece->count = (size_t)blocks * HOLD_BLOCK_SLOTS;
    cursor->block += blocks;
    return core->backing->read(core->backing, &session->holds_file, offset, piece->holds,
                               blocks * HOLD_BLOCK_BYTES) == 0;
}

struct arena *hold_arena(const struct core *core, const struct session *session, uint64_t hold)
{
    struct arena *arena = core->arenas->segments[handle_id(hold)].arena;
    return arena && !arena->damage && bit_test(arena->table->attached, session->id) ? arena : NULL;
}

static void take_batch(struct reclaim *reclaim)
{
    if (reclaim->batch.count == 0) {
        u64_vector empty = reclaim->batch;
        reclaim->batch = reclaim->freed;
        reclaim->freed = empty;
    } else {
        for (size_t i = 0; i < reclaim->freed.count; i++)
            must(VECTOR_PUSH(&reclaim->batch, reclaim->freed.items[i]));
    }
    reclaim->freed.count = reclaim->freed_weight = 0;
    reclaim->released = reclaim->kept = 0;
}

static void begin_scan(struct core *core)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;
    uint32_t words = (core->state->session_count + 63) / 64;

    take_batch(reclaim);
    memset(reclaim->sessions, 0, sizeof(reclaim->sessions));
    LIST_FOR_EACH (struct arena_life, life, &reclaim->holding_arenas, holding_link) {
        struct arena *arena = life->arena;
        if (arena->kind->begin_scan(core, arena)) {
            for (uint32_t i = 0; i < words; i++)
                reclaim->sessions[i] |= arena->table->attached[i];
        } else {
            list_remove(&arena->life->holding_link);
        }
    }

    /* Pairs with the fence after a client raises its block count. */
    atomic_thread_fence(memory_order_seq_cst);
    reclaim->phase = RECLAIM_READING;
    reclaim->begun++;
    reclaim->session_id = 0;
    reclaim->cursor = (struct holds_cursor){0};
    reclaim->fenced = reclaim->must_poll = false;
    reclaim->cost = 0;
    reclaim->due_ns = NEVER;
}

void reclaim_note_pinned(struct core *core, uint64_t handle, enum hold_region region)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;

    must(sparse_set_add(&reclaim->pinned, (uint32_t)handle));
    reclaim->must_poll |= region == HOLD_PINS;
    reclaim->cost += 4;
}

static void note_holds(struct core *core, const struct session *session)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;
    const struct holds_piece *piece = &reclaim->piece;

    for (size_t i = 0; i < piece->count; i++) {
        uint64_t hold = piece->holds[i];
        struct arena *arena = hold != 0 ? hold_arena(core, session, hold) : NULL;

        if (!arena)
            continue;
        reclaim->cost++;
        arena->kind->note_hold(core, arena, hold, piece->region);
    }
}

/* Most clients have no more than one block of pins, which follows the header. Once the scan has had
 * its fence, one read gets both. False if this client has more. */
static bool read_small_holds(struct core *core, struct session *session)
{
    struct holds_piece *piece = &core->lifetimes->reclaim.piece;
    struct holds_header header;

    if (core->backing->read(core->backing, &session->holds_file, 0, piece->holds,
                            hold_block_offset(HOLD_PINS, 1)) < 0)
        return false;
    memcpy(&header, piece->holds, sizeof(header));
    if (header.blocks[HOLD_PINS] > 1 || header.blocks[HOLD_RETAINS] > 0)
        return false;

    piece->region = HOLD_PINS;
    piece->count = (size_t)header.blocks[HOLD_PINS] * HOLD_BLOCK_SLOTS;
    memcpy(piece->holds, piece->holds + HOLD_BLOCK_SLOTS, HOLD_BLOCK_BYTES);
    note_holds(core, session);
    core->lifetimes->reclaim.cost += 2 * COST_OF_READ;
    return true;
}

/* Reads one piece. False when every client has been read. */
static bool read_next(struct core *core)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;
    struct holds_cursor *cursor = &reclaim->cursor;
    uint32_t end = core->state->session_count;

    reclaim->session_id = bits_find(reclaim->sessions, reclaim->session_id, end, true);
    if (reclaim->session_id == end)
        return false;

    struct session *session = session_at(core, reclaim->session_id);
    if (session && !session->ending &&
        !(reclaim->fenced && !cursor->has_header && read_small_holds(core, session))) {
        reclaim->cost += COST_OF_READ;
        if (!cursor->has_header)
            read_header(core, session, cursor);
        if (!reclaim->fenced &&
            (cursor->header.blocks[HOLD_PINS] | cursor->header.blocks[HOLD_RETAINS])) {
            core->backing->fence_clients(core->backing);
            reclaim->fenced = true;
        }
        if (holds_read(core, session, cursor, &reclaim->piece)) {
            reclaim->cost += reclaim->piece.count / 8;
            note_holds(core, session);
            return true;
        }
    }
    reclaim->session_id++;
    *cursor = (struct holds_cursor){0};
    return true;
}

static void finish_scan(struct core *core)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;

    reclaim->batch.count = reclaim->kept;
    if (reclaim->kept == 0 && reclaim->batch.capacity > 16 * (size_t)SLICE_ITEMS)
        VECTOR_FREE(&reclaim->batch);
    sparse_set_free(&reclaim->pinned);
    reclaim->phase = RECLAIM_IDLE;
    reclaim->finished++;
    reclaim->last_cost = reclaim->cost;
    reclaim->poll_interval_ns =
        min_u64(reclaim->poll_interval_ns * 2 + SCAN_DELAY_NS, POLL_MAX_INTERVAL_NS);
    if (reclaim->must_poll)
        poll_again(core);
}

void reclaim_step(struct core *core)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;

    /* Each slice also does as much work as was freed since the last one. Otherwise busy clients
     * could free faster than we release, and the backlog would grow for ever. */
    size_t allowance = SLICE_ITEMS + reclaim->freed.count - reclaim->freed_at_last_step;

    if (reclaim->phase == RECLAIM_IDLE && core->now_ns >= reclaim_due_ns(core))
        begin_scan(core);
    reclaim->freed_at_last_step = reclaim->freed.count;

    uint64_t cost_limit = reclaim->cost + 2 * allowance;
    while (reclaim->phase == RECLAIM_READING && reclaim->cost < cost_limit) {
        if (!read_next(core)) {
            for (struct save_hooks *save = core->saves; save; save = save->next)
                save->note_holds(save);
            reclaim->phase = RECLAIM_RELEASING;
            LIST_FOR_EACH (struct arena_life, life, &reclaim->holding_arenas, holding_link)
                if (life->arena->kind->end_scan)
                    life->arena->kind->end_scan(core, life->arena);
        }
    }
    if (reclaim->phase != RECLAIM_RELEASING)
        return;

    size_t end = min_u64(reclaim->released + allowance, reclaim->batch.count);
    while (reclaim->released < end) {
        const uint64_t *handles = reclaim->batch.items + reclaim->released;
        const struct arena_kind *kind = core->arenas->segments[handle_id(*handles)].arena->kind;
        reclaim->released += kind->release(core, handles, end - reclaim->released);
    }
    if (reclaim->released == reclaim->batch.count)
        finish_scan(core);
}
