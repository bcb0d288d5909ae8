#include "daemon/bytes/verify.h"

#include "daemon/arenas/slots.h"
#include "daemon/bytes/objects.h"
#include "daemon/bytes/stock.h"
#include "daemon/lifetimes/ties.h"
#include "daemon/store/blocks.h"
#include "shm/queue/layout.h"
#include "shm/stock.h"

#include <string.h>

#define COST_OF_LOOKUP 8U
#define COST_OF_CHUNK 64U

struct object_survey {
    struct map blocks; /* by location: the size of each cloned one */
    uint64_t ties;     /* of objects to their owners and makers */
};

/* ---- What is stored ---- */

/* Whether a client has two stocks with the same key, both here or one in another arena. Its session
 * finds them by key, so it would lose one. Different clients may well use the same keys. */
static bool has_repeated_key(const struct core *core, const struct arena *arena)
{
    /* A key and a client's id do not fit in one word, so each key first gets a short number. */
    struct map numbers = {0}; /* by key */
    struct map uses = {0};    /* by that number and the client's id */
    bool is_repeated = false;

    for (uint32_t i = 0; i < arena->table->lane_count && !is_repeated; i++) {
        const struct lane_record *record = &arena->table->lanes[i];
        if (record->session == 0)
            continue;
        const struct lane *known =
            map_get(&session_at(core, record->session)->bytes->lanes, record->key);
        struct map_entry *key = must_put(&numbers, record->key);
        if (key->number == 0)
            key->number = i + 1;
        is_repeated = (known && known->arena != arena) ||
                      must_put(&uses, key->number << 32 | record->session)->number++ > 0;
    }
    map_free(&numbers);
    map_free(&uses);
    return is_repeated;
}

static const char *lanes_fault(const struct core *core, const struct arena *arena)
{
    for (uint32_t i = 0; i < arena->table->lane_count; i++) {
        const struct lane_record *lane = &arena->table->lanes[i];
        if (lane->session != 0 &&
            (lane->key == 0 || !session_is_attached(core, arena, lane->session)))
            return "a stock belongs to no client";
    }
    return has_repeated_key(core, arena) ? "two stocks of a client have the same key" : NULL;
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

/* A block's bytes are live while any of its handles is. */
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

/* The reverse of count_block(). False: this is not what was counted. */
static bool uncount_block(struct contents *contents, struct map *blocks, uint64_t word,
                          uint64_t meta)
{
    uint32_t location = word_location(word);
    uint64_t bytes = meta_block_bytes(meta);
    uint64_t counts = 0;

    if (meta & META_CLONED) {
        struct map_entry *clones = map_find(&contents->clones, location);
        if (!clones)
            return false;
        counts = clones->number -= word_is_live(word) ? CLONE_LIVE + 1 : 1;
        if (counts == 0) {
            map_remove(&contents->clones, location);
            map_remove(blocks, location);
        }
    }

    if (word_is_live(word) && counts < CLONE_LIVE) {
        contents->tally.bytes -= bytes;
        contents->tally.held_bytes += bytes;
    }
    if (counts != 0)
        return true;
    contents->tally.held_bytes -= bytes;
    return block_unclaim(&contents->heap, location, bytes);
}

static bool is_owned(uint64_t word, uint64_t meta)
{
    return word_is_live(word) && !(meta & META_STOCK) && meta_holder(meta) != 0;
}

static const char *begin(struct survey *survey)
{
    survey->kind_state = must_calloc(sizeof(struct object_survey));
    return survey->arena->table->destroyed ? NULL : lanes_fault(survey->core, survey->arena);
}

static const char *count_slot(struct survey *survey, uint32_t index)
{
    struct object_survey *objects = survey->kind_state;
    uint64_t word = survey->arena->words[index];
    uint64_t meta = survey->arena->metas[index];
    const char *fault =
        word_is_live(word) ? holder_fault(survey->core, survey->arena, index) : NULL;

    objects->ties += (uint64_t)is_owned(word, meta) + word_is_foreign(word);
    if (fault || word_is_foreign(word))
        return fault;
    /* Recovery finds queues by their type, so it would overlook this one. */
    if ((meta & META_QUEUE) &&
        !is_queue_type(survey->arena->table, tag_type(survey->arena->tags[index])))
        return "a queue has the wrong type";
    if (meta & META_CLONED)
        survey->cost += 4 * COST_OF_LOOKUP;
    return count_block(survey->found, &objects->blocks, word, meta);
}

static const char *uncount_slot(struct survey *survey, uint32_t index)
{
    struct object_survey *objects = survey->kind_state;
    uint64_t word = survey->arena->words[index];
    uint64_t meta = survey->arena->metas[index];

    objects->ties -= (uint64_t)is_owned(word, meta) + word_is_foreign(word);
    return word_is_foreign(word) || uncount_block(survey->found, &objects->blocks, word, meta)
               ? NULL
               : "an object has changed, and not by the daemon's doing";
}

static bool end(struct survey *survey)
{
    struct object_survey *objects = survey->kind_state;

    if (!map_free_some(&objects->blocks))
        return false;
    free(objects);
    return true;
}

/* ---- What the daemon believes ---- */

static const char *residency_fault(struct survey *survey)
{
    const struct heap *believed = &survey->arena->contents.heap;
    const struct heap *found = &survey->found->heap;

    for (uint32_t page; survey_next(survey, found->page_count, 1, &page);)
        if (page >= CURSOR_PAGES && !page_is_free(found, page) &&
            (page >= believed->page_count || !bit_test(believed->resident, page)))
            return "an object's memory is not reserved";
    return NULL;
}

/* Claims, or gives back, the blocks that unfinished requests have taken. No slot points to them
 * yet, so the walk over the slots has missed them. */
static bool count_reservations(struct survey *survey, bool is_claiming)
{
    const struct core *core = survey->core;
    struct contents *found = survey->found;

    for (uint32_t id = 1; survey->arena->reservations > 0 && id < core->state->session_count;
         id++) {
        const struct session *session = session_at(core, id);
        if (!session || session->bytes->reservation.arena != survey->arena)
            continue;
        const struct reservation *reservation = &session->bytes->reservation;
        uint64_t bytes = reservation->block_bytes;
        for (size_t i = 0; i < reservation->locations.count; i++) {
            if (!(is_claiming ? block_claim : block_unclaim)(
                    &found->heap, reservation->locations.items[i], bytes))
                return false;
            found->tally.bytes += is_claiming ? bytes : -bytes;
        }
    }
    return true;
}

static bool same_slab(const struct slab *a, const struct slab *b)
{
    if (!a || !b)
        return a == b;
    return a->size_class == b->size_class && a->used_count == b->used_count &&
           memcmp(a->free_blocks, b->free_blocks, round_up(a->block_count, 64) / 8) == 0;
}

/* A bit for each of the chunk's pages. */
static uint16_t used_pages(const struct heap *heap, uint32_t chunk)
{
    uint32_t page = chunk * CHUNK_PAGES;
    return page < heap->page_count ? (uint16_t)(heap->used[page / 64] >> page % 64) : 0;
}

static const char *chunks_fault(struct survey *survey)
{
    const struct heap *believed = &survey->arena->contents.heap;
    const struct heap *found = &survey->found->heap;
    uint32_t chunks = max_u32(believed->page_count, found->page_count) / CHUNK_PAGES;

    if (memcmp(&survey->arena->contents.tally, &survey->found->tally, sizeof(struct tally)) != 0)
        return "its objects or bytes are miscounted";
    for (uint32_t i; survey_next(survey, chunks, COST_OF_CHUNK, &i);) {
        if (used_pages(believed, i) != used_pages(found, i))
            return "the pages in use are not those of its objects";
        if (i < min_u32(believed->page_count, found->page_count) / CHUNK_PAGES &&
            !same_slab(believed->chunks[i].slab, found->chunks[i].slab))
            return "the blocks in use are not those of its objects";
    }
    return NULL;
}

static const char *heap_fault(struct survey *survey)
{
    if (!count_reservations(survey, true))
        return "a block that is being allocated overlaps an object";
    const char *fault = chunks_fault(survey);
    count_reservations(survey, false);
    return fault;
}

static const char *clone_fault(struct survey *survey, uint32_t location)
{
    const struct map_entry *believed = map_find(&survey->arena->contents.clones, location);
    const struct map_entry *found = map_find(&survey->found->clones, location);

    survey->cost += 2 * COST_OF_LOOKUP;
    return believed && found && believed->number == found->number
               ? NULL
               : "a cloned object's handles are miscounted";
}

static bool is_tied(struct survey *survey, uint32_t id, uint32_t index, enum tie_reason reason)
{
    const struct session *session = id < SESSION_IDS ? session_at(survey->core, id) : NULL;
    const struct tie *tie = session ? map_get(&session->ties, survey->arena->id) : NULL;

    survey->cost += COST_OF_LOOKUP / 2;
    return tie && tie_has(tie, index, reason);
}

static const char *objects_fault(struct survey *survey)
{
    const struct arena *arena = survey->arena;
    const char *fault = NULL;

    for (uint32_t index; !fault && survey_next(survey, survey->slot_count, 1, &index);) {
        uint64_t word = arena->words[index];
        uint64_t meta = arena->metas[index];

        if (!word_is_free(word) && !word_is_foreign(word) && (meta & META_CLONED))
            fault = clone_fault(survey, word_location(word));
        if ((is_owned(word, meta) && !is_tied(survey, meta_holder(meta), index, TIE_OWNER)) ||
            (word_is_foreign(word) &&
             !is_tied(survey, tag_detail(arena->tags[index]), index, TIE_MAKER)))
            fault = "a client's objects are miscounted";
    }
    return fault;
}

/* objects_fault() has found everything that should be there, so equal counts leave nothing over. */
static const char *leftovers_fault(struct survey *survey)
{
    const struct arena *arena = survey->arena;
    const struct object_survey *objects = survey->kind_state;
    uint64_t ties = 0;

    if (arena->contents.clones.count != survey->found->clones.count)
        return "a clone is counted that does not exist";
    for (uint32_t id = 0;
         (id = bits_find(arena->table->attached, id + 1, SESSION_IDS, true)) < SESSION_IDS;) {
        const struct session *session = session_at(survey->core, id);
        const struct tie *tie = session ? map_get(&session->ties, arena->id) : NULL;
        if (!tie)
            return "a client's objects are miscounted";
        ties += tie->count;
    }
    return ties == objects->ties ? NULL : "a client's objects are miscounted";
}

const struct surveyor bytes_surveyor = {
    .begin = begin,
    .count_slot = count_slot,
    .uncount_slot = uncount_slot,
    .verify = (survey_pass *const[]){NULL},
    .audit =
        (survey_pass *const[]){residency_fault, heap_fault, objects_fault, leftovers_fault, NULL},
    .end = end,
};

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
