/* Checks a value arena's cells, for recovery and the audit. Only reads.
 *
 * The counts of references cannot be followed through changes. So while the audit is in a value
 * arena, that arena's collector pauses, and requests that would build or change a value there
 * wait. Its readers, names and holds go on, as do all other arenas. It can also be destroyed. */
#include "daemon/arenas/survey.h"
#include "daemon/values/build.h"
#include "daemon/values/doomed.h"

#include <string.h>

#define COST_OF_CELL 2U
#define COST_OF_TOKEN 2U

struct cell_survey {
    const struct arena *arena;
    const uint32_t *cells;
    uint32_t top_pages, top_units;
    uint64_t *taken_units; /* of small cells */
    struct contents *contents;
    uint64_t *doomed;       /* NULL: no sweep is under way */
    uint32_t index_entries; /* in use, of the object at hand */
    uint32_t *counts;       /* by slot: how many containers refer to it */
    size_t taken_bytes, counts_bytes;
};

/* ---- What is stored ---- */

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

static bool claim_small(struct cell_survey *found, struct new_cell cell)
{
    struct heap *heap = &found->contents->heap;
    uint32_t page = cell.start / CHUNK_CELL_UNITS * CHUNK_PAGES;
    uint32_t end = cell.start + cell.units;

    if (cell.start % CHUNK_CELL_UNITS + cell.units > CHUNK_CELL_UNITS ||
        page + CHUNK_PAGES > found->top_pages ||
        bits_find(found->taken_units, cell.start, end, true) != end)
        return false;
    if ((page >= heap->page_count || !heap->chunks[page / CHUNK_PAGES].has_cells) &&
        !heap_claim_pages(heap, page, CHUNK_PAGES))
        return false;
    bits_assign(found->taken_units, cell.start, end, true);
    heap->chunks[page / CHUNK_PAGES].has_cells = true;
    heap->chunks[page / CHUNK_PAGES].cell_bytes += cell.units * CELL_UNIT_BYTES;
    return true;
}

static const char *claim_cell(struct cell_survey *found, uint64_t word)
{
    uint32_t location = word_location(word);

    if (!word_has_bytes(word) || location < CHUNK_CELL_UNITS || location >= found->top_units)
        return "a value is out of bounds";
    const uint32_t *head = found->cells + location;
    if (!head_is_possible(*head, cell_capacity(head, *head)))
        return "a value has an impossible type or length";

    struct new_cell cell = cell_extent(found->cells, location);
    bool claimed =
        span_fits(cell.start, cell.units, found->top_units) &&
        (cell.units <= SMALL_CELL_MAX_UNITS
             ? claim_small(found, cell)
             : cell.start % PAGE_CELL_UNITS == 0 &&
                   heap_claim_pages(&found->contents->heap, cell.start / PAGE_CELL_UNITS,
                                    round_up(cell.units, PAGE_CELL_UNITS) / PAGE_CELL_UNITS));
    found->contents->tally.bytes += (uint64_t)cell.units * CELL_UNIT_BYTES;
    return claimed ? NULL : "a value is misplaced or overlaps another";
}

static const char *child_fault(const struct cell_survey *found, uint32_t token, bool is_key,
                               bool parent_is_doomed)
{
    const struct arena *arena = found->arena;
    uint32_t index = token_index(token);

    if (index >= arena->table->slot_count)
        return "a container refers to a slot that does not exist";
    if (parent_is_doomed)
        return NULL;
    if (!word_is_live(arena->words[index]) || is_doomed(arena, found->doomed, index))
        return "a container refers to a value that is gone";

    enum cell_type type = head_type(found->cells[word_location(arena->words[index])]);
    if (token_is_leaf(token) && index >= IMMORTALS && (type >= CELL_ARRAY || type == CELL_INVALID))
        return "a token is of the wrong kind";
    return is_key && token != 0 && type != CELL_STRING ? "a key is not a string" : NULL;
}

/* Its parts are its tokens, and then the entries of an object's index. */
static const char *container_fault(struct survey *survey, uint32_t index)
{
    struct cell_survey *found = survey->kind_state;
    const uint32_t *cell = found->cells + word_location(found->arena->words[index]);
    bool is_object = head_type(*cell) == CELL_OBJECT;
    bool parent_is_doomed = is_doomed(found->arena, found->doomed, index);
    uint32_t tokens = head_tokens(*cell);
    uint32_t capacity = is_object ? cell_capacity(cell, *cell) : 0;
    uint32_t parts = tokens + member_index_entries(capacity);
    const char *fault = NULL;

    if (survey->position == 0)
        found->index_entries = 0;
    for (uint32_t i; !fault && survey_next_part(survey, parts, COST_OF_TOKEN, &i);) {
        if (i < tokens)
            fault = child_fault(found, cell[1 + i], is_object && i % 2 == 0, parent_is_doomed);
        else
            found->index_entries += cell[1 + (size_t)capacity * 2 + (i - tokens)] != 0;
    }

    /* A build that was cut off can leave one entry more than there are members. */
    return !fault && found->index_entries > head_length(*cell) + 1
               ? "an object's index has stray entries"
               : fault;
}

/* The next live value. A destroyed arena has none: its cells are only there for guards. */
static bool next_value(struct survey *survey, uint32_t *index)
{
    while (!survey->arena->table->destroyed && survey_next(survey, survey->slot_count, 1, index))
        if (*index >= IMMORTALS && word_is_live(survey->arena->words[*index]))
            return true;
    return false;
}

static const char *containers_fault(struct survey *survey)
{
    const char *fault = NULL;

    for (uint32_t index; !fault && next_value(survey, &index);)
        fault = container_fault(survey, index);
    return fault;
}

static const char *immortals_fault(const struct cell_survey *found)
{
    const struct arena *arena = found->arena;

    if (arena->table->slot_count < IMMORTALS ||
        memcmp(found->cells, immortal_cells, sizeof(immortal_cells)) != 0)
        return "its immortal values are missing";
    for (uint32_t i = 0; i < IMMORTALS; i++)
        if (arena->words[i] !=
            word_live(handle_generation(arena->reference), immortal_locations[i]))
            return "its immortal values are misplaced";
    return NULL;
}

static const char *begin(struct survey *survey)
{
    const struct arena *arena = survey->arena;
    const struct table *table = arena->table;
    struct cell_survey *found = survey->kind_state = must_calloc(sizeof(*found));

    *found = (struct cell_survey){arena, arena->data_file.base, .contents = survey->found};
    if (table->destroyed)
        return NULL;
    if (table->top_pages < CHUNK_PAGES || table->top_pages > survey->found->heap.page_limit)
        return "its counts are impossible";
    if (table->sweeping != SWEEP_NONE && !(found->doomed = doomed_load(survey->core, arena)))
        return "the record of its unfinished collection is missing";

    /* The top rises before the memory is reserved, and so can be past the end of the file. */
    found->top_pages = (uint32_t)min_u64(table->top_pages, arena->data_file.bytes / PAGE_BYTES);
    found->top_units = (uint32_t)min_u64((uint64_t)found->top_pages * PAGE_CELL_UNITS, INT32_MAX);
    found->taken_units = must_calloc(found->taken_bytes = found->top_units / 8 + 8);
    return immortals_fault(found);
}

static const char *count_slot(struct survey *survey, uint32_t index)
{
    uint64_t word = survey->arena->words[index];

    if (survey->arena->table->destroyed || index < IMMORTALS || !word_is_live(word))
        return NULL;
    survey->cost += COST_OF_CELL;
    return claim_cell(survey->kind_state, word);
}

static bool end(struct survey *survey)
{
    struct cell_survey *found = survey->kind_state;

    if (!array_free_some(&found->taken_units, &found->taken_bytes) ||
        !array_free_some(&found->counts, &found->counts_bytes))
        return false;
    free(found->doomed);
    free(found);
    return true;
}

/* ---- What the daemon believes ---- */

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

static const char *tally_fault(struct survey *survey)
{
    const struct arena *arena = survey->arena;
    const struct tally *believed = &arena->contents.tally;
    const struct tally *found = &survey->found->tally;

    if (believed->objects != found->objects || believed->held_objects != found->held_objects)
        return "its values are miscounted";
    return arena->destroyed ||
                   believed->bytes == found->bytes + unfinished_bytes(survey->core, arena)
               ? NULL
               : "its bytes are miscounted";
}

static const char *pages_fault(struct survey *survey)
{
    const struct heap *believed = &survey->arena->contents.heap;
    const struct heap *found = &survey->found->heap;

    for (uint32_t page;
         !survey->arena->destroyed && survey_next(survey, found->page_count, 1, &page);) {
        if (page < CHUNK_PAGES || !bit_test(found->used, page))
            continue;
        if (page >= believed->page_count || !bit_test(believed->used, page) ||
            !bit_test(believed->resident, page))
            return "a value's memory is not reserved";
        if (believed->chunks[page / CHUNK_PAGES].cell_bytes !=
            found->chunks[page / CHUNK_PAGES].cell_bytes)
            return "a chunk's cells are miscounted";
    }
    return NULL;
}

static void count_tokens(struct survey *survey, uint32_t index, uint32_t from)
{
    const struct cell_survey *found = survey->kind_state;
    const uint32_t *cell = cell_of(survey->arena, index);
    uint32_t count = head_tokens(*cell) - min_u32(from, head_tokens(*cell));

    for (uint32_t i; survey_next_part(survey, count, COST_OF_TOKEN, &i);)
        if (token_index(cell[1 + from + i]) < survey->slot_count)
            found->counts[token_index(cell[1 + from + i])]++;
}

static const char *count_references(struct survey *survey)
{
    struct cell_survey *found = survey->kind_state;

    if (!found->counts)
        found->counts =
            must_calloc(found->counts_bytes = (survey->slot_count + 1) * sizeof(uint32_t));
    for (uint32_t index; next_value(survey, &index);)
        count_tokens(survey, index, 0);
    return NULL;
}

/* A container that is being freed still counts for the children that have not been visited. */
static const char *count_unvisited(struct survey *survey)
{
    const struct values *values = values_of(survey->arena);

    if (!survey->arena->destroyed && values->visit.index != 0 && values->phase != ROUND_MARKING &&
        survey_next(survey, 1, 1, &(uint32_t){0}))
        count_tokens(survey, values->visit.index, values->visit.position);
    return NULL;
}

/* Anchors come and go meanwhile, so each is read together with its value's count. */
static const char *counts_fault(struct survey *survey)
{
    const struct cell_survey *found = survey->kind_state;
    const struct values *values = values_of(survey->arena);

    for (uint32_t index; next_value(survey, &index);) {
        const struct map_entry *anchor = map_find(&values->anchors, index + 1);
        uint64_t count = found->counts[index] + (anchor ? anchor->number : 0);
        uint32_t believed = values->counts[index];

        survey->cost++;
        if ((believed & COUNT_MASK) == COUNT_MASK)
            continue;
        if ((believed & COUNT_MASK) != count)
            return "a value's references are miscounted";
        if (count == 0 && !(believed & COUNT_LISTED))
            return "a value that nothing refers to would never be collected";
    }
    return NULL;
}

const struct surveyor values_surveyor = {
    .begin = begin,
    .count_slot = count_slot,
    .verify = (survey_pass *const[]){containers_fault, NULL},
    .audit = (survey_pass *const[]){tally_fault, pages_fault, count_references, count_unvisited,
                                    counts_fault, NULL},
    .end = end,
};
