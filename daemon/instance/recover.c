/* Brings arenas back from shared memory. Nothing is written to an arena until it has been verified,
 * and a crash after any write leaves a state that the next daemon can recover. */
#include "daemon/instance/recover.h"

#include "daemon/arenas/budget.h"
#include "daemon/arenas/slots.h"
#include "daemon/instance/verify.h"
#include "daemon/lifetimes/ties.h"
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
    arena->kind = &unloaded_kind;
    core->arenas->damaged_count++;
}

/* A missing or truncated file marks the arena as damaged, and returns 0. Any other failure, such as
 * a lack of descriptors, is returned, since the arena may be sound. */
static int open_file(struct core *core, struct arena *arena, struct file *file, uint64_t min_bytes)
{
    int r = core->backing->open(core->backing, file);

    if (r == -ENOENT || r == -EACCES || (r == 0 && file->bytes < min_bytes)) {
        set_aside(core, arena, file, r ? "it is missing, or not ours" : "it has been truncated");
        return 0;
    }
    return r < 0 ? core_explain(core, r, file) : 0;
}

static int map_file(struct core *core, struct file *file, uint64_t bytes)
{
    int r = core->backing->map(core->backing, file, bytes);
    return r < 0 ? core_explain(core, r, file) : 0;
}

/* Maps the table at its greatest size, so that it can grow in place. If the header fails its
 * checksum, that size is unknown, and only the fixed part is mapped. */
static int map_table(struct core *core, struct file *file)
{
    struct {
        struct table_identity identity;
        uint64_t checksum;
    } stored;
    int r = core->backing->read(core->backing, file, offsetof(struct table, identity), &stored,
                                sizeof(stored));

    if (r < 0)
        return core_explain(core, r, file);
    bool is_sound = stored.checksum == identity_checksum(&stored.identity);
    return map_file(core, file, table_bytes(is_sound ? stored.identity.slot_capacity : 0));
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

static void recover_segments(struct core *core, struct arena *arena)
{
    struct table *table = arena->table;

    arena->slot_count = slots_confirmed(core, arena);
    persist_u32(&table->slot_count, arena->slot_count);
    persist_u32(&table->segment_count, segments_confirmed(core, arena));
    for (size_t i = 0; i < COUNT_OF(arena->slots_reserved); i++)
        arena->slots_reserved[i] = arena->slot_count;

    for (uint32_t number = 0; number < table->segment_count; number++) {
        struct segment *segment = &core->arenas->segments[table->segments[number]];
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
        tie_of(session_at(core, id++), arena->id);
    if (table->identity.creator != 0 && !table->destroyed)
        session_at(core, table->identity.creator)->created_arenas++;

    arena->kind->recover(core, arena);
    budget_charge(core, arena, backed_bytes(core, arena));
}

static int recover_arena(struct core *core, uint32_t id)
{
    struct arena *arena = arena_life_new(core, id);

    int r = open_file(core, arena, &arena->table_file, sizeof(struct table));
    if (r == 0 && !arena->damage)
        r = map_table(core, &arena->table_file);
    if (r < 0 || arena->damage)
        return r;
    const char *fault = identity_fault(core, arena);
    if (!fault) {
        arena_bind_table(core, arena);

        /* Data that clients can write is not mapped: they could truncate it under the daemon. */
        const struct table_identity *identity = &arena->table->identity;
        bool is_mapped = arena->kind->daemon_writes_data;
        r = open_file(core, arena, &arena->data_file,
                      is_mapped ? PAGE_BYTES : identity->data_bytes);
        if (r == 0 && !arena->damage && is_mapped)
            r = map_file(core, &arena->data_file, identity->data_bytes);
        if (r < 0 || arena->damage)
            return r;
        fault = arena_verify(core, arena, &arena->contents);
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

    LIST_FOR_EACH (struct arena, arena, &core->arenas->all, link)
        core->arenas->segments[arena->id].arena = arena;
    for (uint32_t step = 1; step <= SEGMENT_IDS; step++) {
        uint32_t id = (core->state->last_id + step) % SEGMENT_IDS;
        uint64_t entry = directory_entry(core->directory, id);
        struct arena *arena = core->arenas->segments[entry_arena_id(entry)].arena;

        if (id != 0 && entry_arena_id(entry) == 0 && entry_floor(entry) != GENERATION_RETIRED)
            id_give(core, id);
        else if (id != 0 && arena && arena->damage)
            core->arenas->segments[id].arena = arena;
    }
    return 0;
}
