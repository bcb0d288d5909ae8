#include "daemon/values/commit.h"

#include "daemon/values/graph.h"

void commit_begin(struct core *core, struct arena *arena)
{
    journal_u64(core, &arena->table_file, &arena->table->changes, arena->table->changes | 1);
}

void commit_end(struct core *core, struct arena *arena)
{
    journal_u64(core, &arena->table_file, &arena->table->changes, (arena->table->changes | 1) + 1);
}

void link_by_change(struct values *values, uint32_t token)
{
    value_link(values, token);
    if (!token_is_leaf(token) && values->cycles == CYCLES_IMPOSSIBLE)
        values->cycles = CYCLES_POSSIBLE;
}

void commit_token(struct core *core, struct arena *arena, uint32_t index, uint32_t position,
                  uint32_t token)
{
    uint32_t *place = &cell_of(arena, index)[1 + position];

    link_by_change(values_of(arena), token);
    value_unlink(core, arena, *place);
    history_record(core, arena, (struct history_entry){index, position, *place});
    journal_u32(core, &arena->data_file, place, token);
}

/* The index does not show this commit's earlier entries yet, so `taken` has their places. */
static void commit_index_entry(struct core *core, struct arena *arena, uint32_t *object,
                               uint32_t position, uint32_t key, struct map *taken)
{
    uint32_t capacity = cell_capacity(object, *object);
    uint32_t *places = object + 1 + (size_t)capacity * 2;
    uint64_t mask = member_index_entries(capacity) - 1;
    uint64_t hash = member_hash(arena, key);
    uint64_t at = hash & mask;

    while (places[at] != 0 || (taken && map_find(taken, at + 1)))
        at = (at + 1) & mask;
    if (taken)
        must_put(taken, at + 1);
    journal_u32(core, &arena->data_file, &places[at], member_entry_make(hash, position));
}

void commit_entries(struct core *core, struct arena *arena, uint32_t index, const uint32_t *tokens,
                    uint32_t count)
{
    uint32_t *cell = cell_of(arena, index);
    uint32_t length = head_length(*cell);
    uint32_t width = head_entry_tokens(*cell);
    bool is_indexed = width == 2 && member_index_entries(cell_capacity(cell, *cell)) > 0;
    struct map taken = {0};

    /* Nobody reads past the length, so the tokens themselves need no journal. */
    for (uint32_t i = 0; i < count * width; i++) {
        link_by_change(values_of(arena), tokens[i]);
        cell[1 + head_tokens(*cell) + i] = tokens[i];
    }
    for (uint32_t i = 0; is_indexed && i < count; i++)
        commit_index_entry(core, arena, cell, length + i, tokens[(size_t)i * 2],
                           count > 1 ? &taken : NULL);
    map_free(&taken);
    history_record(core, arena, (struct history_entry){index, HISTORY_LENGTH, length});
    journal_u32(core, &arena->data_file, cell, head_with_length(*cell, length + count));
}

void commit_cell(struct core *core, struct arena *arena, uint32_t index, uint32_t location)
{
    uint64_t *word = &arena->words[index];

    history_record(core, arena, (struct history_entry){index, HISTORY_CELL, word_location(*word)});
    slot_before_change(arena, index);
    journal_u64(core, &arena->table_file, word, word_live(word_generation(*word), location));
}
