#include "daemon/instance/verify.h"

#include "daemon/arenas/slots.h"
#include "daemon/lifetimes/session.h"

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
    const struct arena_kind *kind = kind_for_flags(core, identity->flags);
    uint64_t max_data = kind->max_bytes * kind->space_factor;
    if (identity->slot_capacity % SEGMENT_SLOTS != 0 || segments - 1 >= TABLE_MAX_SEGMENTS ||
        identity->data_bytes > max_data || identity->name_length > NAME_MAX_BYTES ||
        identity->creator >= SESSION_IDS)
        return "its header is impossible";

    uint64_t max_bytes = table_bytes(identity->slot_capacity);
    uint64_t min_bytes = kind->has_metas ? max_bytes : table_metas_offset(table->slot_count);
    if (arena->table_file.bytes < min_bytes || arena->table_file.bytes > max_bytes)
        return "it has been truncated or extended";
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
    if (segments_confirmed(core, arena) == 0 || table->segments[0] != arena->id ||
        (!table->destroyed && slots_confirmed(core, arena) != count))
        return "its segments are not those of the directory";
    for (uint32_t i = 0; i < table->type_count; i++)
        if (table->types[i].name[TYPE_MAX_BYTES] != 0)
            return "a type tag has no end";
    for (uint32_t id = 0; (id = bits_find(table->attached, id, SESSION_IDS, true)) < SESSION_IDS;)
        if (!session_at(core, id++))
            return "it is attached to a client that does not exist";
    if (table->destroyed)
        return NULL;
    if (table->identity.creator != 0 && !session_is_attached(core, arena, table->identity.creator))
        return "it has outlived its creator";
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
                               struct contents *out)
{
    uint32_t count = slots_confirmed(core, arena);
    uint32_t floor = 0;

    must(bitset_extend(&out->free_slots, count));
    for (uint32_t index = 0; index < count; index++) {
        uint64_t word = arena->words[index];
        if (index % SEGMENT_SLOTS == 0)
            floor = entry_floor(
                directory_entry(core->directory, arena->table->segments[index / SEGMENT_SLOTS]));

        const char *fault = generation_fault(word, floor, index);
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

const char *arena_verify(const struct core *core, const struct arena *arena, struct contents *out)
{
    if (!contents_init(out, arena))
        return "its header is impossible";
    const char *fault = header_fault(core, arena);
    if (!fault)
        fault = count_slots(core, arena, out);
    return fault ? fault : arena->kind->verify(core, arena, out);
}
