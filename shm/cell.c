#include "shm/cell.h"

#include "shm/siphash.h"

#define PREFETCH_MIN_MEMBERS 32768U

const char *cell_type_name(enum cell_type type)
{
    static const char *const names[CELL_TYPES] = {
        "invalid", "null", "bool", "int", "double", "handle", "string", "bytes", "array", "object",
    };
    return names[type < CELL_TYPES ? type : CELL_INVALID];
}

uint64_t cell_units(uint32_t head, uint32_t capacity)
{
    uint64_t front = head & CELL_HAS_CAPACITY ? 2 : 1;

    switch (head_type(head)) {
    case CELL_BOOL:
        return front + 1;
    case CELL_DOUBLE:
        return front + 2 + (capacity > 0 ? capacity / CELL_UNIT_BYTES + 1 : 0);
    case CELL_INT:
    case CELL_HANDLE:
        return front + 2;
    case CELL_STRING:
    case CELL_BYTES:
        return front + capacity / CELL_UNIT_BYTES + 1 + (capacity > TEXT_PIECE_BYTES);
    case CELL_ARRAY:
        return front + capacity;
    case CELL_OBJECT:
        return front + (uint64_t)capacity * 2 + member_index_entries(capacity);
    default:
        return front;
    }
}

uint32_t *cell_copy(uint32_t *room, const uint32_t *cell, uint32_t head)
{
    uint32_t front = (head & CELL_HAS_CAPACITY) != 0;
    uint64_t units = cell_units(head, cell_capacity(cell, head));

    /* Acquire: pairs with the release in the daemon's persist_u32(). */
    for (uint64_t i = 0; i < units; i++)
        room[i] = LOAD_ACQUIRE((cell - front)[i]);
    room[front] = head;
    return room + front;
}

/* In an object that is too large for the caches, a look-up waits for memory four times in a row:
 * for the index, the member, its slot and its cell. But members that were loaded together lie in
 * order, about evenly spaced between the first and the last. So the slot and the cell are fetched
 * by that guess while the member is on its way. A wrong guess costs next to nothing. */
static void prefetch_member(const struct cell_space *space, const uint32_t *object, uint32_t length,
                            uint32_t position)
{
    int64_t first = token_index(LOAD_ACQUIRE(object[1]));
    int64_t last = token_index(LOAD_ACQUIRE(object[(size_t)length * 2 - 1]));
    int64_t from = word_location(LOAD_RELAXED(space->words[first]));
    int64_t to = word_location(LOAD_RELAXED(space->words[last]));
    double share = (double)position / (length - 1);
    const uint64_t *word = space->words + first + (int64_t)((double)(last - first) * share);
    const uint32_t *cell = space->cells + from + (int64_t)((double)(to - from) * share);

    __builtin_prefetch(word);
    __builtin_prefetch(word + 2);
    __builtin_prefetch(cell - 4);
    __builtin_prefetch(cell + 12);
}

uint32_t cell_find_indexed_member(const struct cell_space *space, const uint32_t *object,
                                  uint32_t head, struct text key)
{
    uint32_t length = head_length(head);
    uint32_t capacity = cell_capacity(object, head);
    uint32_t entries = member_index_entries(capacity);

    const uint32_t *index = object + 1 + (size_t)capacity * 2;
    uint64_t hash = siphash(space->member_key, key.bytes, key.length);
    for (uint32_t step = 0; step < entries; step++) {
        uint32_t entry = LOAD_ACQUIRE(index[(hash + step) & (entries - 1)]);
        if (entry == 0)
            break;
        uint32_t position = entry - member_entry_make(hash, 0);
        if (position >= length)
            continue;
        if (length >= PREFETCH_MIN_MEMBERS)
            prefetch_member(space, object, length, position);
        if (member_has_key(space, object, position, key))
            return position;
    }
    return MEMBER_ABSENT;
}
