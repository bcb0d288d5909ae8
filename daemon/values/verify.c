#include "daemon/values/verify.h"

#include "daemon/values/build.h"
#include "daemon/values/doomed.h"
#include "daemon/values/lifecycle.h"

#include <string.h>

struct survey {
    const struct arena *arena;
    const uint32_t *cells;
    uint32_t top_pages, top_units;
    uint64_t *taken_units; /* of small cells */
    struct contents *contents;
    uint64_t *doomed; /* NULL: no sweep is under way */
};

static bool head_is_possible(uint32_t head, uint32_t capacity)
{
    enum cell_type type = head_type(head);
    uint32_t length = head_length(head);

    if (type >= CELL_ARRAY)
        return type < CELL_TYPES && length <= capacity && capacity <= VALUE_MAX_LENGTH &&
               (type == CELL_ARRAY || (head & CELL_HAS_CAPACITY) ||
                length <= MEMBERS_UNINDEXED_MAX);
    if (head == HEAD_OF_DIGITS)
        return capacity <= VALUE_TEXT_MAX_BYTES;
    return length == capacity && (type >= CELL_STRING || length == 0);
}

static bool claim_small(struct survey *survey, struct new_cell cell)
{
    struct heap *heap = &survey->contents->heap;
    uint32_t page = cell.start / CHUNK_CELL_UNITS * CHUNK_PAGES;
    uint32_t end = cell.start + cell.units;

    if (cell.start % CHUNK_CELL_UNITS + cell.units > CHUNK_CELL_UNITS ||
        page + CHUNK_PAGES > survey->top_pages ||
        bits_find(survey->taken_units, cell.start, end, true) != end)
        return false;
    if ((page >= heap->page_count || !heap->chunks[page / CHUNK_PAGES].has_cells) &&
        !heap_claim_pages(heap, page, CHUNK_PAGES))
        return false;
    bits_assign(survey->taken_units, cell.start, end, true);
    heap->chunks[page / CHUNK_PAGES].has_cells = true;
    heap->chunks[page / CHUNK_PAGES].cell_bytes += cell.units * CELL_UNIT_BYTES;
    return true;
}

static const char *claim_cell(struct survey *survey, uint64_t word)
{
    uint32_t location = word_location(word);

    if (!word_has_bytes(word) || location < CHUNK_CELL_UNITS || location >= survey->top_units)
        return "a value is out of bounds";
    const uint32_t *head = survey->cells + location;
    if (!head_is_possible(*head, cell_capacity(head, *head)))
        return "a value has an impossible type or length";

    struct new_cell cell = cell_extent(survey->cells, location);
    bool claimed =
        span_fits(cell.start, cell.units, survey->top_units) &&
        (cell.units <= SMALL_CELL_MAX_UNITS
             ? claim_small(survey, cell)
             : cell.start % PAGE_CELL_UNITS == 0 &&
                   heap_claim_pages(&survey->contents->heap, cell.start / PAGE_CELL_UNITS,
                                    round_up(cell.units, PAGE_CELL_UNITS) / PAGE_CELL_UNITS));
    survey->contents->tally.bytes += (uint64_t)cell.units * CELL_UNIT_BYTES;
    return claimed ? NULL : "a value is misplaced or overlaps another";
}

static const char *child_fault(const struct survey *survey, uint32_t token, bool is_key,
                               bool parent_is_doomed)
{
    const struct arena *arena = survey->arena;
    uint32_t index = token_index(token);

    if (index >= arena->table->slot_count)
        return "a container refers to a slot that does not exist";
    if (parent_is_doomed)
        return NULL;
    if (!word_is_live(arena->words[index]) || is_doomed(arena, survey->doomed, index))
        return "a container refers to a value that is gone";

    enum cell_type type = head_type(survey->cells[word_location(arena->words[index])]);
    if (token_is_leaf(token) && index >= IMMORTALS && (type >= CELL_ARRAY || type == CELL_INVALID))
        return "a token is of the wrong kind";
    return is_key && token != 0 && type != CELL_STRING ? "a key is not a string" : NULL;
}

static const char *container_fault(const struct survey *survey, uint32_t index)
{
    const uint32_t *cell = survey->cells + word_location(survey->arena->words[index]);
    bool is_object = head_type(*cell) == CELL_OBJECT;

    for (uint32_t i = 0; i < head_tokens(*cell); i++) {
        const char *fault = child_fault(survey, cell[1 + i], is_object && i % 2 == 0,
                                        is_doomed(survey->arena, survey->doomed, index));
        if (fault)
            return fault;
    }

    /* A build that was cut off can leave one entry more than there are members. */
    uint32_t capacity = is_object ? cell_capacity(cell, *cell) : 0;
    uint32_t used = 0;
    for (uint32_t i = 0; i < member_index_entries(capacity); i++)
        used += cell[1 + (size_t)capacity * 2 + i] != 0;
    return used > head_length(*cell) + 1 ? "an object's index has stray entries" : NULL;
}

static const char *immortals_fault(const struct survey *survey)
{
    const struct arena *arena = survey->arena;

    if (arena->table->slot_count < IMMORTALS ||
        memcmp(survey->cells, immortal_cells, sizeof(immortal_cells)) != 0)
        return "its immortal values are missing";
    for (uint32_t i = 0; i < IMMORTALS; i++)
        if (arena->words[i] !=
            word_live(handle_generation(arena->reference), immortal_locations[i]))
            return "its immortal values are misplaced";
    return NULL;
}

const char *values_verify(const struct core *core, const struct arena *arena, struct contents *out)
{
    const struct table *table = arena->table;

    if (table->destroyed)
        return NULL; /* its cells are only there for guards */
    if (table->top_pages < CHUNK_PAGES || table->top_pages > out->heap.page_limit)
        return "its counts are impossible";

    uint64_t *doomed = table->sweeping != SWEEP_NONE ? doomed_load(core, arena) : NULL;
    if (table->sweeping != SWEEP_NONE && !doomed)
        return "the record of its unfinished collection is missing";

    /* The top rises before the memory is reserved, and so can be past the end of the file. */
    uint32_t top_pages = (uint32_t)min_u64(table->top_pages, arena->data_file.bytes / PAGE_BYTES);
    uint32_t top_units = (uint32_t)min_u64((uint64_t)top_pages * PAGE_CELL_UNITS, INT32_MAX);
    struct survey survey = {arena,     arena->data_file.base,          top_pages,
                            top_units, must_calloc(top_units / 8 + 8), out,
                            doomed};
    const char *fault = immortals_fault(&survey);
    for (uint32_t index = IMMORTALS; !fault && index < table->slot_count; index++)
        if (word_is_live(arena->words[index]))
            fault = claim_cell(&survey, arena->words[index]);
    for (uint32_t index = IMMORTALS; !fault && index < table->slot_count; index++)
        if (word_is_live(arena->words[index]))
            fault = container_fault(&survey, index);
    free(survey.taken_units);
    free(doomed);
    return fault;
}

static void count_tokens(uint32_t *counts, const uint32_t *cell, uint32_t from)
{
    for (uint32_t i = from; i < head_tokens(*cell); i++)
        counts[token_index(cell[1 + i])]++;
}

static const char *recount(const struct arena *arena, uint32_t *counts)
{
    const struct values *values = values_of(arena);

    for (uint32_t index = IMMORTALS; index < arena->slot_count; index++)
        if (word_is_live(arena->words[index]))
            count_tokens(counts, cell_of(arena, index), 0);
    if (values->visit.index != 0 && values->phase != ROUND_MARKING)
        count_tokens(counts, cell_of(arena, values->visit.index), values->visit.position);
    MAP_FOR_EACH (anchor, &values->anchors)
        counts[anchor->key - 1] += (uint32_t)anchor->number;

    for (uint32_t index = IMMORTALS; index < arena->slot_count; index++) {
        uint32_t believed = values->counts[index];
        if (!word_is_live(arena->words[index]) || (believed & COUNT_MASK) == COUNT_MASK)
            continue;
        if ((believed & COUNT_MASK) != counts[index])
            return "a value's references are miscounted";
        if (counts[index] == 0 && !(believed & COUNT_LISTED))
            return "a value that nothing refers to would never be collected";
    }
    return NULL;
}

static const char *counts_fault(const struct arena *arena)
{
    uint32_t *counts = must_calloc(arena->slot_count * sizeof(uint32_t));
    const char *fault = recount(arena, counts);

    free(counts);
    return fault;
}

static uint64_t unfinished_bytes(const struct core *core, const struct arena *arena)
{
    uint64_t units = 0;

    for (uint32_t id = 1; id < core->state->session_count; id++) {
        const struct build *build = session_at(core, id) ? session_at(core, id)->build : NULL;
        if (build && build->cell_arena == arena->reference)
            units += build->cell.units;
        if (build && build->tree.arena == arena->reference)
            units += build->tree.long_text.units;
    }
    return units * CELL_UNIT_BYTES;
}

const char *values_audit(const struct core *core, const struct arena *arena, struct contents *found)
{
    const struct contents *believed = &arena->contents;

    if (believed->tally.objects != found->tally.objects ||
        believed->tally.held_objects != found->tally.held_objects)
        return "its values are miscounted";
    if (arena->destroyed)
        return NULL;
    if (believed->tally.bytes != found->tally.bytes + unfinished_bytes(core, arena))
        return "its bytes are miscounted";

    for (uint32_t page = CHUNK_PAGES; page < found->heap.page_count; page++) {
        if (!bit_test(found->heap.used, page))
            continue;
        if (page >= believed->heap.page_count || !bit_test(believed->heap.used, page) ||
            !bit_test(believed->heap.resident, page))
            return "a value's memory is not reserved";
        if (believed->heap.chunks[page / CHUNK_PAGES].cell_bytes !=
            found->heap.chunks[page / CHUNK_PAGES].cell_bytes)
            return "a chunk's cells are miscounted";
    }
    return counts_fault(arena);
}
