/* Restores a value arena. Each payload goes straight into its cell. What a cell has besides comes
 * afterwards, since a container can refer to values that come later in the file. */
#include "daemon/saving/restorer.h"
#include "daemon/saving/value_kinds.h"
#include "daemon/values/graph.h"

void restore_value(struct restorer *restorer, const struct saved_slot *slot)
{
    struct arena *arena = restorer->arena;
    enum cell_type type = cell_of_kind(slot->kind);
    bool has_capacity = (slot->flags & SAVED_FILLED) || slot->kind == SAVED_BIG_INT ||
                        (type == CELL_OBJECT && slot->length > MEMBERS_UNINDEXED_MAX);
    uint32_t head = head_make(type, type >= CELL_STRING ? slot->length : 0, has_capacity);
    uint64_t units = cell_units(head, slot->length);
    struct new_cell cell = {0};
    int r = 0;

    if (!restorer_require(restorer,
                          slot->payload_bytes <= (units - 1 - has_capacity) * CELL_UNIT_BYTES,
                          "a value's length"))
        return;
    while ((r = cell_take(restorer->core, arena, units, &cell)) == CORE_AGAIN)
        continue;
    if (!restorer_check(restorer, r))
        return;
    uint32_t location = cell_begin(values_of(arena), cell, head, slot->length);
    arena->words[slot->index] = word_live(slot->generation, location);
    restorer->destination = (uint8_t *)(values_of(arena)->cells + location + 1);
}

/* The hash by which an equal text finds this one. It depends on where the text is cut into pieces,
 * so they are cut as the library sends them: at the start of a character. */
static uint32_t long_text_hash(const struct arena *arena, enum cell_type type, struct text text)
{
    const uint64_t *member_key = arena->table->identity.member_key;
    uint64_t hash = type;

    for (size_t done = 0, size; done < text.length; done += size) {
        size = min_u64(text.length - done, TEXT_PIECE_BYTES);
        for (int back = 0;
             back < 3 && done + size < text.length && (text.bytes[done + size] & 0xc0) == 0x80;
             back++)
            size--;
        hash = siphash((const uint64_t[]){member_key[0] ^ hash, member_key[1]}, text.bytes + done,
                       size);
    }
    return (uint32_t)hash;
}

static void finish_text(struct restorer *restorer, uint32_t *cell)
{
    struct text text = cell_text(cell);
    enum cell_type type = head_type(*cell);

    restorer_require(
        restorer, type != CELL_STRING || utf8_valid_prefix(text.bytes, text.length) == text.length,
        "a string's encoding");
    if (text.length > TEXT_PIECE_BYTES && text.length <= VALUE_INTERN_MAX_BYTES &&
        !(*cell & CELL_HAS_CAPACITY))
        cell[cell_units(*cell, head_length(*cell)) - 1] =
            long_text_hash(restorer->arena, type, text);
}

/* The file has the children's slots, and a token adds the kind of value that is there. */
static void finish_container(struct restorer *restorer, uint32_t *cell)
{
    const struct arena *arena = restorer->arena;
    bool is_object = head_type(*cell) == CELL_OBJECT;

    for (uint32_t i = 0; i < head_tokens(*cell); i++) {
        uint32_t child = cell[1 + i];
        if (!restorer_require(restorer,
                              child < arena->slot_count && word_is_live(arena->words[child]),
                              "a container's child"))
            return;
        enum cell_type type = head_type(*cell_of(arena, child));
        cell[1 + i] = token_make(type, child);
        if (!is_object || i % 2 != 0)
            continue;
        if (!restorer_require(restorer, type == CELL_STRING, "an object's key"))
            return;
        struct member_place place = member_locate(arena, cell, i / 2, cell[1 + i]);
        restorer_require(restorer, place.position == MEMBER_ABSENT, "an object's key");
        if (place.entry)
            *place.entry = member_entry_make(place.hash, i / 2);
    }
}

void restore_finish_values(struct restorer *restorer)
{
    const struct arena *arena = restorer->arena;

    for (uint32_t index = IMMORTALS; index < arena->slot_count && restorer->parts->error == 0;
         index++) {
        if (!word_is_live(arena->words[index]))
            continue;
        uint32_t *cell = cell_of(arena, index);
        if (head_type(*cell) >= CELL_ARRAY)
            finish_container(restorer, cell);
        else if (head_type(*cell) >= CELL_STRING)
            finish_text(restorer, cell);
        else if (head_type(*cell) == CELL_BOOL)
            restorer_require(restorer, cell[1] <= 1, "a boolean");
    }
}
