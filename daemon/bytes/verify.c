#include "daemon/bytes/verify.h"

#include "daemon/arenas/slots.h"
#include "daemon/bytes/objects.h"
#include "daemon/lifetimes/ties.h"
#include "daemon/store/blocks.h"
#include "shm/queue/layout.h"
#include "shm/stock.h"

#include <string.h>

static const char *lanes_fault(const struct core *core, const struct arena *arena)
{
    for (uint32_t i = 0; i < arena->table->lane_count; i++) {
        const struct lane_record *lane = &arena->table->lanes[i];
        if (lane->session != 0 &&
            (lane->key == 0 || !session_is_attached(core, arena, lane->session)))
            return "a stock belongs to no client";
    }
    return NULL;
}

static const char *holder_fault(const struct core *core, const struct arena *arena, uint32_t index)
{
    const struct table *table = arena->table;
    uint64_t meta = arena->metas[index];
    uint32_t holder = meta_holder(meta);
    bool is_foreign = word_is_foreign(arena->words[index]);

    if (tag_type(arena->tags[index]) > table->type_count)
        return "an object has an unknown type";
    if (is_foreign && !session_is_attached(core, arena, tag_detail(arena->tags[index])))
        return "a foreign handle has outlived its maker";
    if (!(meta & META_STOCK))
        return holder == 0 || session_is_attached(core, arena, holder)
                   ? NULL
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
    if ((meta & META_QUEUE) && (meta_size(meta) < queue_bytes(1) || (meta & META_CLONED)))
        return "a queue has an impossible size, or a clone";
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

const char *bytes_verify(const struct core *core, const struct arena *arena, struct contents *out)
{
    const char *fault = arena->table->destroyed ? NULL : lanes_fault(core, arena);
    uint32_t count = slots_confirmed(core, arena);
    struct map blocks = {0};

    for (uint32_t index = 0; !fault && index < count; index++) {
        uint64_t word = arena->words[index];
        if (word_is_live(word))
            fault = holder_fault(core, arena, index);
        if (!fault && !word_is_free(word) && !word_is_foreign(word))
            fault = count_block(out, &blocks, word, arena->metas[index]);
    }
    map_free(&blocks);
    return fault;
}

/* Adds the blocks that unfinished requests have taken. No slot points to them yet, so the walk over
 * the slots has missed them. */
static const char *add_reservations(const struct core *core, const struct arena *arena,
                                    struct contents *found)
{
    for (uint32_t id = 1; id < core->state->session_count; id++) {
        const struct session *session = session_at(core, id);
        if (!session || session->bytes->reservation.arena != arena)
            continue;
        const struct reservation *reservation = &session->bytes->reservation;
        for (size_t i = 0; i < reservation->locations.count; i++) {
            if (!block_claim(&found->heap, reservation->locations.items[i],
                             reservation->block_bytes))
                return "a block that is being allocated overlaps an object";
            found->tally.bytes += reservation->block_bytes;
        }
    }
    return NULL;
}

static const char *residency_fault(const struct heap *believed, const struct heap *found)
{
    for (uint32_t page = CURSOR_PAGES; page < found->page_count; page++)
        if (!page_is_free(found, page) &&
            (page >= believed->page_count || !bit_test(believed->resident, page)))
            return "an object's memory is not reserved";
    return NULL;
}

static bool same_slab(const struct slab *a, const struct slab *b)
{
    if (!a || !b)
        return a == b;
    return a->size_class == b->size_class && a->used_count == b->used_count &&
           memcmp(a->free_blocks, b->free_blocks, round_up(a->block_count, 64) / 8) == 0;
}

static const char *heap_fault(const struct heap *believed, const struct heap *found)
{
    uint32_t common = min_u32(believed->page_count, found->page_count);
    const struct heap *larger = believed->page_count > common ? believed : found;

    if (memcmp(believed->used, found->used, common / 8) != 0 ||
        bits_find(larger->used, common, larger->page_count, true) != larger->page_count)
        return "the pages in use are not those of its objects";
    for (uint32_t i = 0; i < common / CHUNK_PAGES; i++)
        if (!same_slab(believed->chunks[i].slab, found->chunks[i].slab))
            return "the blocks in use are not those of its objects";
    return NULL;
}

static const char *clones_fault(const struct map *believed, const struct map *found)
{
    MAP_FOR_EACH (entry, found) {
        const struct map_entry *other = map_find(believed, entry->key);
        if (!other || other->number != entry->number)
            return "a cloned object's handles are miscounted";
    }
    return believed->count == found->count ? NULL : "a clone is counted that does not exist";
}

static bool is_tied(const struct core *core, const struct arena *arena, uint32_t id, uint32_t index,
                    enum tie_reason reason)
{
    const struct tie *tie = map_get(&session_at(core, id)->ties, arena->id);
    return tie && tie_has(tie, index, reason);
}

static const char *owners_fault(const struct core *core, const struct arena *arena)
{
    uint64_t found = 0;
    uint64_t believed = 0;
    bool is_right = true;

    for (uint32_t index = 0; index < arena->slot_count; index++) {
        uint64_t meta = arena->metas[index];
        if (word_is_live(arena->words[index]) && !(meta & META_STOCK) && meta_holder(meta) != 0) {
            is_right &= is_tied(core, arena, meta_holder(meta), index, TIE_OWNER);
            found++;
        }
        if (word_is_foreign(arena->words[index])) {
            is_right &= is_tied(core, arena, tag_detail(arena->tags[index]), index, TIE_MAKER);
            found++;
        }
    }
    for (uint32_t id = 1; id < core->state->session_count; id++) {
        if (!bit_test(arena->table->attached, id))
            continue;
        const struct tie *tie = map_get(&session_at(core, id)->ties, arena->id);
        is_right &= tie != NULL;
        believed += tie ? tie->count : 0;
    }
    return is_right && believed == found ? NULL : "a client's objects are miscounted";
}

const char *bytes_audit(const struct core *core, const struct arena *arena, struct contents *found)
{
    const struct contents *believed = &arena->contents;
    const char *fault = NULL;

    if ((fault = residency_fault(&believed->heap, &found->heap)) ||
        (fault = add_reservations(core, arena, found)))
        return fault;
    if (memcmp(&believed->tally, &found->tally, sizeof(found->tally)) != 0)
        return "its objects or bytes are miscounted";
    if ((fault = heap_fault(&believed->heap, &found->heap)) ||
        (fault = clones_fault(&believed->clones, &found->clones)))
        return fault;
    return owners_fault(core, arena);
}

const char *held_objects_fault(const struct core *core)
{
    const struct reclaim *reclaim = &core->lifetimes->reclaim;
    uint64_t queued = reclaim->freed.count + reclaim->batch.count;

    if (reclaim->phase == RECLAIM_RELEASING)
        queued -= reclaim->released - reclaim->kept;
    LIST_FOR_EACH (struct arena, arena, &core->arenas->all, link)
        if (arena_holds_bytes(arena))
            queued -= arena->contents.tally.held_objects;
    return queued == 0 ? NULL : "the freed objects are not those that wait to be reclaimed";
}
