#include "daemon/values/graph.h"

#include "daemon/lifetimes/events.h"
#include "daemon/values/collect.h"

#include <errno.h>
#include <string.h>

#define COST_OF_COLLECTING_VALUE 12U
#define COST_OF_COLLECTING_ENTRY 4U

static bool is_marked(const struct values *values, uint32_t index)
{
    return index < IMMORTALS || bit_test(values->marks, index);
}

void value_shade(struct values *values, uint32_t token)
{
    uint32_t index = token_index(token);

    if (LIKELY(values->cycles != CYCLES_MARKING) || is_marked(values, index))
        return;
    values->marks[index / 64] |= bit_mask(index);
    if (!token_is_leaf(token))
        must(VECTOR_PUSH(&values->gray, index));
}

void value_shade_again(struct values *values, uint32_t token)
{
    uint32_t index = token_index(token);

    values->marks[index / 64] |= bit_mask(index);
    must(VECTOR_PUSH(&values->gray, index));
}

void value_link(struct values *values, uint32_t token)
{
    uint32_t *count = &values->counts[token_index(token)];

    *count += (*count & COUNT_MASK) != COUNT_MASK;
    value_shade(values, token);
}

void value_nominate(struct values *values, uint32_t index)
{
    if (index < IMMORTALS || (values->counts[index] & (COUNT_MASK | COUNT_LISTED)) != 0)
        return;
    values->counts[index] |= COUNT_LISTED;
    must(VECTOR_PUSH(&values->candidates, index));
}

void value_unlink(struct core *core, struct arena *arena, uint32_t token)
{
    struct values *values = values_of(arena);
    uint32_t index = token_index(token);
    uint32_t count = values->counts[index] & COUNT_MASK;

    if (index < IMMORTALS || count == 0 || count == COUNT_MASK)
        return;
    values->counts[index]--;
    if (count == 1) {
        value_nominate(values, index);
        if (values->phase != ROUND_SWEEPING && values->phase != ROUND_FREEING)
            values_want_round(core, arena);
    }
}

static uint32_t token_of(const struct arena *arena, uint32_t index)
{
    return token_make(head_type(*cell_of(arena, index)), index);
}

void value_anchor(struct core *core, struct arena *arena, uint64_t handle)
{
    uint32_t index;

    if (!slot_is_live(core, arena, handle, &index))
        return;
    must_put(&values_of(arena)->anchors, index + 1)->number++;
    value_link(values_of(arena), token_of(arena, index));
}

void values_journal_use(struct core *core, struct arena *arena)
{
    if (!arena->table->was_used)
        journal_u32(core, &arena->table_file, &arena->table->was_used, 1);
}

static bool remove_anchor(struct values *values, uint32_t index)
{
    struct map_entry *anchors = map_find(&values->anchors, index + 1);

    if (anchors && --anchors->number == 0)
        map_remove(&values->anchors, index + 1);
    return anchors != NULL;
}

void value_unanchor(struct core *core, struct arena *arena, uint64_t handle)
{
    uint32_t index;

    if (arena->destroyed || !slot_is_live(core, arena, handle, &index) ||
        !remove_anchor(values_of(arena), index))
        return;
    value_unlink(core, arena, index);
    values_want_round(core, arena);
}

void value_unanchor_linked(struct arena *arena, uint32_t index)
{
    uint32_t *count = &values_of(arena)->counts[index];

    remove_anchor(values_of(arena), index);
    *count -= index >= IMMORTALS && (*count & COUNT_MASK) != COUNT_MASK;
}

int value_find(struct core *core, const struct arena *arena, uint64_t handle, uint32_t *index)
{
    const struct values *values = values_of(arena);

    if (slot_is_live(core, arena, handle, index) && !(values->counts[*index] & COUNT_OPEN) &&
        (values->phase != ROUND_SWEEPING || is_marked(values, *index)))
        return 0;
    return REFUSE(core, ESTALE,
                  "value " HANDLE_FORMAT " is stale: nothing reached it, so it was collected",
                  handle);
}

int value_token(struct core *core, struct arena *arena, uint64_t handle, uint32_t *token)
{
    const struct arena *home = arena_at(core, handle);
    uint32_t index;

    if (!home)
        return REFUSE(core, handle ? ESTALE : EINVAL, "the child " HANDLE_FORMAT " is %s", handle,
                      handle ? "stale: its arena does not exist" : "HD_NULL, which is no value");
    if (home != arena)
        return REFUSE(core, EINVAL,
                      "the child " HANDLE_FORMAT " is from another arena (%u, not %u); copy it, or "
                      "store it as a plain handle",
                      handle, home->id, arena->id);
    int r = value_find(core, arena, handle, &index);
    if (r == 0)
        *token = token_of(arena, index);
    return r;
}

int value_check_text(struct core *core, struct text text, const char *what)
{
    size_t valid = utf8_valid_prefix(text.bytes, text.length);
    if (valid == text.length)
        return 0;
    return REFUSE(core, EINVAL, "the %s is not UTF-8: byte %zu is 0x%02x; store it as bytes", what,
                  valid, (uint8_t)text.bytes[valid]);
}

int key_check(struct core *core, struct text key)
{
    if (key.length > VALUE_KEY_MAX_BYTES)
        return REFUSE(core, ERANGE, "a key has at most %u bytes", VALUE_KEY_MAX_BYTES);
    return value_check_text(core, key, "key");
}

int container_check_length(struct core *core, uint32_t length)
{
    if (length > VALUE_MAX_LENGTH)
        return REFUSE(core, ERANGE, "a container has at most %u entries", VALUE_MAX_LENGTH);
    return 0;
}

uint32_t value_publish(struct core *core, struct arena *arena, uint32_t location)
{
    struct values *values = values_of(arena);
    uint32_t index;
    uint64_t handle = slot_take(core, arena, &index);

    /* It has no children yet, so it is shaded as a leaf. */
    values->counts[index] = 0;
    value_shade(values, token_make(CELL_NULL, index));
    persist_u64(&arena->words[index], word_live(handle_generation(handle), location));
    arena->contents.tally.objects++;
    arena->allocations++;
    pace_charge(core, COST_OF_COLLECTING_VALUE);
    return token_make(head_type(values->cells[location]), index);
}

int value_intern(struct core *core, struct arena *arena, enum cell_type type, struct text content,
                 struct new_cell *pending, uint32_t *token)
{
    uint32_t hash = intern_hash(&values_of(arena)->intern, type, content);
    return value_intern_hashed(core, arena, type, content, hash, pending, token);
}

int value_intern_hashed(struct core *core, struct arena *arena, enum cell_type type,
                        struct text content, uint32_t hash, struct new_cell *pending,
                        uint32_t *token)
{
    struct values *values = values_of(arena);
    uint32_t index = intern_find(arena, type, content, hash);

    if (index != 0) {
        cell_drop(arena, *pending);
        *pending = (struct new_cell){0};
        *token = token_make(type, index);
        return 0;
    }

    uint32_t length = type >= CELL_STRING ? (uint32_t)content.length : 0;
    uint32_t head = head_make(type, length, false);
    int r = slots_ensure(core, arena, 1);
    if (r == 0)
        r = cell_take(core, arena, cell_units(head, length), pending);
    if (r != 0)
        return r;

    uint32_t location = cell_begin(values, *pending, head, length);
    memcpy(values->cells + location + 1, content.bytes, content.length);
    *pending = (struct new_cell){0};
    *token = value_publish(core, arena, location);
    intern_add(&values->intern, hash, token_index(*token));
    return 0;
}

int container_make(struct core *core, struct arena *arena, uint32_t head, uint32_t capacity,
                   struct new_cell *pending, uint32_t *token)
{
    int r = slots_ensure(core, arena, 1);
    if (r == 0)
        r = cell_take(core, arena, cell_units(head, capacity), pending);
    if (r != 0)
        return r;
    *token = value_publish(core, arena, cell_begin(values_of(arena), *pending, head, capacity));
    *pending = (struct new_cell){0};
    return 0;
}

void container_push(struct core *core, struct arena *arena, uint32_t container, uint32_t key,
                    uint32_t value)
{
    uint32_t *cell = token_cell(arena, container);
    uint32_t *entry = cell + 1 + head_tokens(*cell);

    if (head_type(*cell) == CELL_OBJECT) {
        struct member_place place = member_locate(arena, cell, 0, key);
        value_link(values_of(arena), key);
        *entry++ = key;
        if (place.entry)
            persist_u32(place.entry, member_entry_make(place.hash, head_length(*cell)));
    }
    value_link(values_of(arena), value);
    *entry = value;
    persist_u32(cell, head_with_length(*cell, head_length(*cell) + 1));
    pace_charge(core, COST_OF_COLLECTING_ENTRY);
}

uint32_t member_find(const struct arena *arena, uint32_t index, struct text key)
{
    struct cell_space space = {arena->words, values_of(arena)->cells,
                               arena->table->identity.member_key};
    return cell_find_member(&space, cell_of(arena, index), *cell_of(arena, index), key);
}

uint64_t member_hash(const struct arena *arena, uint32_t key_token)
{
    struct text key = cell_text(token_cell(arena, key_token));
    return siphash(arena->table->identity.member_key, key.bytes, key.length);
}

/* Keys are interned, so equal keys have equal tokens. */
struct member_place member_locate(const struct arena *arena, uint32_t *object, uint32_t length,
                                  uint32_t key_token)
{
    uint32_t capacity = cell_capacity(object, *object);
    uint32_t entries = member_index_entries(capacity);
    struct member_place place = {MEMBER_ABSENT, NULL, 0};

    if (entries == 0) {
        for (uint32_t position = 0; position < length; position++)
            if (object[1 + position * 2] == key_token)
                place.position = position;
        return place;
    }

    uint32_t *index = object + 1 + (size_t)capacity * 2;
    place.hash = member_hash(arena, key_token);
    for (uint64_t at = place.hash; *(place.entry = &index[at & (entries - 1)]) != 0; at++) {
        uint32_t position = *place.entry - member_entry_make(place.hash, 0);
        if (position < length && object[1 + (size_t)position * 2] == key_token) {
            place.position = position;
            break;
        }
    }
    return place;
}

void value_revoke(struct core *core, struct arena *arena, uint32_t index)
{
    uint64_t handle = slot_handle(arena, index);

    slot_revoke(core, arena, index, handle);
    arena->contents.tally.objects--;
    arena->contents.tally.held_objects++;
    arena->frees++;
    if (arena->destroyed)
        names_drop_handle(core, handle);
    if (arena->life->watch_count > 0)
        events_handle_died(core, handle);
}
