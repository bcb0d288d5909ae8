#include "daemon/core/census.h"

#include "daemon/core/blocks.h"
#include "daemon/core/objects.h"
#include "daemon/values/values.h"
#include "shm/stock.h"

#include <string.h>

const char *identity_fault(const struct core *core, const struct arena *arena)
{
    const struct table *table = arena->table_file.base;
    const struct table_identity *identity = &table->identity;

    if (table->magic != TABLE_MAGIC)
        return "it does not start like a table";
    if (table->layout_version != LAYOUT_VERSION)
        return "its layout version is not this daemon's";
    if (table->identity_checksum != identity_checksum(identity))
        return "its header fails the checksum";
    if (identity->instance_id != core->state->instance_id || identity->arena != arena->reference)
        return "it belongs to another arena";

    uint32_t segments = identity->slot_capacity / SEGMENT_SLOTS;
    uint64_t max_data =
        identity->flags & ARENA_VALUES ? 2 * VALUE_ARENA_MAX_BYTES : ARENA_MAX_BYTES;
    if (identity->slot_capacity % SEGMENT_SLOTS != 0 || segments - 1 >= TABLE_MAX_SEGMENTS ||
        identity->data_bytes > max_data || identity->name_length > NAME_MAX_BYTES ||
        identity->creator >= SESSION_IDS)
        return "its header is impossible";

    uint64_t max_bytes = table_bytes(identity->slot_capacity);
    uint64_t min_bytes =
        identity->flags & ARENA_VALUES ? table_metas_offset(table->slot_count) : max_bytes;
    if (arena->table_file.bytes < min_bytes || arena->table_file.bytes > max_bytes)
        return "it has been truncated or extended";
    return NULL;
}

uint32_t census_segments(const struct core *core, const struct arena *arena)
{
    uint32_t number = 0;
    for (; number < arena->table->segment_count; number++) {
        uint64_t entry = directory_entry(core->directory, arena->table->segments[number]);
        if (entry_arena_id(entry) != arena->id || entry_segment_number(entry) != number ||
            entry_floor(entry) - 1 >= GENERATION_RETIRED - 1)
            break;
    }
    return number;
}

uint32_t census_slots(const struct core *core, const struct arena *arena)
{
    return min_u32(arena->table->slot_count, census_segments(core, arena) * SEGMENT_SLOTS);
}

static bool is_attached(const struct core *core, const struct arena *arena, uint32_t id)
{
    return id < SESSION_IDS && core->sessions[id] && bit_test(arena->table->attached, id);
}

static const char *lanes_fault(const struct core *core, const struct arena *arena)
{
    for (uint32_t i = 0; i < arena->table->lane_count; i++) {
        const struct lane_record *lane = &arena->table->lanes[i];
        if (lane->session != 0 && (lane->key == 0 || !is_attached(core, arena, lane->session)))
            return "a stock belongs to no client";
    }
    return NULL;
}

static const char *header_fault(const struct core *core, const struct arena *arena)
{
    const struct table *table = arena->table;
    uint32_t count = table->slot_count;

    if (table->segment_count > table->identity.slot_capacity / SEGMENT_SLOTS ||
        table->type_count > ARENA_MAX_TYPES || table->lane_count > ARENA_MAX_LANES ||
        table->destroyed > 1 || table->mode > 0777 ||
        (count % 4096 != 0 && count != 512 && count != 1024 && count != 2048))
        return "its counts are impossible";
    if (census_segments(core, arena) == 0 || table->segments[0] != arena->id ||
        (!table->destroyed && census_slots(core, arena) != count))
        return "its segments are not those of the directory";
    for (uint32_t i = 0; i < table->type_count; i++)
        if (table->types[i].name[TYPE_MAX_BYTES] != 0)
            return "a type tag has no end";
    for (uint32_t id = 0; (id = bits_find(table->attached, id, SESSION_IDS, true)) < SESSION_IDS;)
        if (!core->sessions[id++])
            return "it is attached to a client that does not exist";
    if (table->destroyed)
        return NULL;
    if (table->identity.creator != 0 && !is_attached(core, arena, table->identity.creator))
        return "it has outlived its creator";
    return lanes_fault(core, arena);
}

static const char *holder_fault(const struct core *core, const struct arena *arena, uint32_t index)
{
    const struct table *table = arena->table;
    uint64_t meta = arena->metas[index];
    uint32_t holder = meta_holder(meta);
    bool is_foreign = word_is_foreign(arena->words[index]);

    if (tag_type(arena->tags[index]) > table->type_count)
        return "an object has an unknown type";
    if (is_foreign && !is_attached(core, arena, tag_detail(arena->tags[index])))
        return "a foreign handle has outlived its maker";
    if (!(meta & META_STOCK))
        return holder == 0 || is_attached(core, arena, holder) ? NULL
                                                               : "an object has outlived its owner";
    if (is_foreign || holder >= table->lane_count || table->lanes[holder].session == 0)
        return "an object is in a stock that does not exist";
    return NULL;
}

/* A block's bytes are live while any of its handles is. `blocks` has each cloned one's size. */
static const char *count_block(struct contents *contents, struct map *blocks, uint64_t word,
                               uint64_t meta)
{
    uint32_t location = word_location(word);
    uint64_t bytes = meta_block_bytes(meta);
    uint64_t counts = 0;

    if (location == 0 || meta_alignment(meta) - BLOCK_UNIT_BYTES >= ALIGNMENT_MAX_BYTES ||
        ((meta & META_TRAILER) && meta_size(meta) != bytes))
        return "an object has an impossible size or place";
    if (meta & META_CLONED) {
        struct map_entry *clones = must_put(&contents->clones, location);
        struct map_entry *block = must_put(blocks, location);
        counts = clones->number;
        if (counts != 0 && block->number != bytes)
            return "clones differ in size";
        clones->number += word_is_live(word) ? CLONE_LIVE + 1 : 1;
        block->number = bytes;
    }

    if (counts == 0) {
        if (!block_claim(&contents->heap, location, bytes))
            return "an object is misplaced or overlaps another";
        contents->tally.held_bytes += bytes;
    }
    if (word_is_live(word) && counts < CLONE_LIVE) {
        contents->tally.held_bytes -= bytes;
        contents->tally.bytes += bytes;
    }
    return NULL;
}

static const char *generation_fault(uint64_t word, uint32_t floor, uint32_t index)
{
    uint32_t generation = word_generation(word);

    if (word == 0)
        return NULL;
    if (index % SEGMENT_SLOTS == SLOT_OF_ARENA)
        return "the slot that stands for the arena is in use";
    if (word_is_live(word) ? generation < floor || generation == GENERATION_RETIRED
                           : generation <= floor)
        return "a slot has an impossible generation";
    return NULL;
}

static const char *count_slots(const struct core *core, const struct arena *arena,
                               struct contents *out, struct map *blocks)
{
    bool values = arena->table->identity.flags & ARENA_VALUES;
    uint32_t count = census_slots(core, arena);
    uint32_t floor = 0;

    must(bitset_extend(&out->free_slots, count));
    for (uint32_t index = 0; index < count; index++) {
        uint64_t word = arena->words[index];
        if (index % SEGMENT_SLOTS == 0)
            floor = entry_floor(
                directory_entry(core->directory, arena->table->segments[index / SEGMENT_SLOTS]));

        const char *fault = generation_fault(word, floor, index);
        if (!fault && !values && word_is_live(word))
            fault = holder_fault(core, arena, index);
        if (!fault && !values && !word_is_free(word) && !word_is_foreign(word))
            fault = count_block(out, blocks, word, arena->metas[index]);
        if (fault)
            return fault;

        out->tally.objects += word_is_live(word);
        out->tally.held_objects += word_is_held(word);
        if (word_is_free(word) && word_generation(word) != GENERATION_RETIRED &&
            index % SEGMENT_SLOTS != SLOT_OF_ARENA)
            bitset_add(&out->free_slots, index);
    }
    return NULL;
}

const char *census_take(const struct core *core, const struct arena *arena, struct contents *out)
{
    struct map blocks = {0};

    if (!contents_init(out, &arena->table->identity))
        return "its header is impossible";
    const char *fault = header_fault(core, arena);
    if (!fault)
        fault = count_slots(core, arena, out, &blocks);
    map_free(&blocks);
    if (!fault && (arena->table->identity.flags & ARENA_VALUES))
        fault = values_census(core, arena, out);
    return fault;
}
