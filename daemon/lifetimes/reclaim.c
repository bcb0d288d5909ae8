#include "daemon/lifetimes/reclaim.h"

#include "daemon/lifetimes/session.h"

#include <string.h>

/* Costs and weights are in the units of SLICE_ITEMS: about what releasing one object takes. */
#define COST_OF_READ 64U
#define COST_OF_HEADER 4U /* as part of a read */
#define COST_OF_BLOCK 64U
#define SCAN_MIN_WEIGHT 1024U
#define SCAN_WEIGHT_PER_COST 2U /* so that scans add at most half to the cost of a free */

#define HASTENED_READING_COST (8 * SLICE_ITEMS)
#define GROUP_SESSIONS (SLICE_ITEMS / COST_OF_READ)
_Static_assert(GROUP_SESSIONS <= READ_EACH_MAX_FILES, "a group is read at once");

#define SCAN_DELAY_NS (10 * NS_PER_MS)
#define SCAN_DELAY_PER_COST_NS 1000U /* keeps timed scans to a small share of the time */
#define POLL_MAX_INTERVAL_NS (500 * NS_PER_MS)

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
    reclaim->freed_weight += count + bytes / SCAN_WEIGHT_BYTES;
}

void reclaim_hasten(struct core *core, uint64_t weight)
{
    core->lifetimes->reclaim.freed_weight += weight;
    core->lifetimes->reclaim.is_hastened |= weight > 0;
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
    reclaim->phase = RECLAIM_READING_GROUPS;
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

static bool block_is_empty(const uint64_t *holds)
{
    static const uint64_t empty[HOLD_BLOCK_SLOTS];
    return memcmp(holds, empty, sizeof(empty)) == 0;
}

static void note_holds(struct core *core, const struct session *session, enum hold_region region,
                       const uint64_t *holds, size_t count)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;

    reclaim->cost += count / HOLD_BLOCK_SLOTS * COST_OF_BLOCK;
    if (count == HOLD_BLOCK_SLOTS && block_is_empty(holds))
        return;
    for (size_t i = 0; i < count; i++) {
        struct arena *arena = holds[i] != 0 ? hold_arena(core, session, holds[i]) : NULL;

        if (!arena)
            continue;
        reclaim->cost++;
        arena->kind->note_hold(core, arena, holds[i], region);
    }
}

/* Comes between reading a client's header and reading its holds. A scan needs it only once. */
static void fence_for(struct core *core, const struct holds_header *header)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;

    if (!reclaim->fenced && (header->blocks[HOLD_PINS] | header->blocks[HOLD_RETAINS])) {
        core->backing->fence_clients(core->backing);
        reclaim->fenced = true;
    }
}

/* The first client from `session_id` on that is still to be read, or NULL. */
static struct session *find_unread(struct core *core)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;
    uint32_t end = core->state->session_count;

    while ((reclaim->session_id = bits_find(reclaim->sessions, reclaim->session_id, end, true)) <
           end) {
        struct session *session = session_at(core, reclaim->session_id);
        if (session && !session->ending)
            return session;
        reclaim->session_id++;
        reclaim->cursor = (struct holds_cursor){0};
    }
    return NULL;
}

static void read_each(struct core *core, struct file *const *files, uint32_t count, uint64_t offset,
                      void *out, size_t bytes)
{
    core->lifetimes->reclaim.cost +=
        (uint64_t)COST_OF_READ *
        core->backing->read_each(core->backing, files, count, offset, out, bytes);
}

/* Reads the headers of the next clients, and then the holds of those that have just one block of
 * pins. Those with more stay unread. False if no client was left. */
static bool read_group(struct core *core)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;
    struct holds_header headers[GROUP_SESSIONS];
    struct file *files[GROUP_SESSIONS];
    uint32_t count = 0;
    uint32_t pinning = 0;

    for (struct session *session; count < GROUP_SESSIONS && (session = find_unread(core));
         reclaim->session_id++)
        files[count++] = &session->holds_file;
    if (count == 0)
        return false;
    read_each(core, files, count, 0, headers, sizeof(*headers));
    reclaim->cost += (uint64_t)count * COST_OF_HEADER;

    for (uint32_t i = 0; i < count; i++) {
        uint32_t id = CONTAINER_OF(files[i], struct session, holds_file)->id;
        if (headers[i].blocks[HOLD_PINS] > 1 || headers[i].blocks[HOLD_RETAINS] > 0)
            continue;
        bits_assign(reclaim->sessions, id, id + 1, false);
        fence_for(core, &headers[i]);
        if (headers[i].blocks[HOLD_PINS] == 1)
            files[pinning++] = files[i];
    }

    read_each(core, files, pinning, hold_block_offset(HOLD_PINS, 0), reclaim->first_blocks,
              HOLD_BLOCK_BYTES);
    for (uint32_t i = 0; i < pinning; i++)
        note_holds(core, CONTAINER_OF(files[i], struct session, holds_file), HOLD_PINS,
                   reclaim->first_blocks[i], HOLD_BLOCK_SLOTS);
    return true;
}

/* Reads one piece of one client's holds. False if no client was left. */
static bool read_piece(struct core *core)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;
    struct holds_cursor *cursor = &reclaim->cursor;
    struct holds_piece *piece = &reclaim->piece;
    struct session *session = find_unread(core);

    if (!session)
        return false;
    reclaim->cost += COST_OF_READ;
    if (!cursor->has_header)
        read_header(core, session, cursor);
    fence_for(core, &cursor->header);
    if (holds_read(core, session, cursor, piece)) {
        note_holds(core, session, piece->region, piece->holds, piece->count);
    } else {
        reclaim->session_id++;
        *cursor = (struct holds_cursor){0};
    }
    return true;
}

static void finish_reading(struct core *core)
{
    struct reclaim *reclaim = &core->lifetimes->reclaim;

    for (struct save_hooks *save = core->saves; save; save = save->next)
        save->note_holds(save);
    reclaim->phase = RECLAIM_RELEASING;
    reclaim->is_hastened = false;
    LIST_FOR_EACH (struct arena_life, life, &reclaim->holding_arenas, holding_link)
        if (life->arena->kind->end_scan)
            life->arena->kind->end_scan(core, life->arena);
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

    /* Reading gets a short slice, so that a busy client's stock outlasts it. But after
     * reclaim_hasten() it gets a longer one: writers of values are waiting to reuse pages, and
     * until the scan ends each of their requests takes new ones. */
    uint64_t cost_limit =
        reclaim->cost + allowance / 2 + (reclaim->is_hastened ? HASTENED_READING_COST : 0);
    while (reclaim->phase == RECLAIM_READING_GROUPS && reclaim->cost < cost_limit) {
        if (!read_group(core)) {
            reclaim->phase = RECLAIM_READING_OTHERS;
            reclaim->session_id = 0;
        }
    }
    while (reclaim->phase == RECLAIM_READING_OTHERS && reclaim->cost < cost_limit)
        if (!read_piece(core))
            finish_reading(core);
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
