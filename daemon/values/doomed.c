#include "daemon/values/doomed.h"

#include "daemon/arenas/budget.h"
#include "daemon/values/migrate.h"

struct bitmap_piece {
    uint64_t offset;
    uint32_t bytes;
};

static struct bitmap_piece piece_at(const struct arena *arena, uint32_t first)
{
    return (struct bitmap_piece){doomed_offset(arena->table->segments[first / SEGMENT_SLOTS]),
                                 min_u32(arena->table->slot_count - first, SEGMENT_SLOTS) / 8};
}

static bool reserve_piece(struct core *core, struct bitmap_piece piece)
{
    return core->backing->reserve(core->backing, &core->state_file, piece.offset,
                                  whole_system_pages(core->backing, piece.bytes)) == 0;
}

/* A step of growth lies within one segment. */
int doomed_reserve(struct core *core, struct arena *arena, uint32_t slots)
{
    uint32_t number = (slots - 1) / SEGMENT_SLOTS;
    uint32_t first = number * SEGMENT_SLOTS;
    int r =
        budget_extend(core, arena, &core->state_file, doomed_offset(arena->table->segments[number]),
                      (values_of(arena)->doomed_reserved - first) / 8, (slots - first) / 8);

    if (r == 0)
        values_of(arena)->doomed_reserved = slots;
    return r;
}

void doomed_reserve_all(struct core *core, struct arena *arena)
{
    values_of(arena)->doomed_reserved = arena->slot_count;
    for (uint32_t first = 0; first < arena->slot_count; first += SEGMENT_SLOTS) {
        struct bitmap_piece piece = piece_at(arena, first);
        reserve_piece(core, piece);
        budget_charge(core, arena, whole_system_pages(core->backing, piece.bytes));
    }
}

/* A free slot is not doomed: it may be taken during the sweep. The memory is reserved already,
 * unless the file system was full when the arena was migrated. */
bool doomed_store_segment(struct core *core, struct arena *arena, uint32_t first)
{
    const uint64_t *marks = values_of(arena)->marks + first / 64;
    const uint64_t *free_slots = arena->contents.free_slots.bits + first / 64;
    struct bitmap_piece piece = piece_at(arena, first);
    uint64_t doomed[SEGMENT_SLOTS / 64];

    for (uint32_t i = 0; i < piece.bytes / sizeof(uint64_t); i++)
        doomed[i] = ~(marks[i] | free_slots[i]);
    return reserve_piece(core, piece) &&
           core->backing->write(core->backing, &core->state_file, piece.offset, doomed,
                                piece.bytes) == 0;
}

static bool read_bitmaps(const struct core *core, const struct arena *arena, uint64_t *doomed)
{
    struct file state_file = core->state_file;

    for (uint32_t first = 0; first < arena->table->slot_count; first += SEGMENT_SLOTS) {
        struct bitmap_piece piece = piece_at(arena, first);
        if (core->backing->read(core->backing, &state_file, piece.offset, doomed + first / 64,
                                piece.bytes) < 0)
            return false;
    }
    return true;
}

uint64_t *doomed_load(const struct core *core, const struct arena *arena)
{
    uint32_t words = arena->table->slot_count / 64;
    uint64_t *doomed = must_calloc((words + 1) * sizeof(uint64_t));
    const uint64_t *marks = version_1_marks(arena);

    if (arena->table->sweeping == SWEEP_UNMARKED && marks) {
        for (uint32_t i = 0; i < words; i++)
            doomed[i] = ~marks[i];
    } else if (arena->table->sweeping != SWEEP_DOOMED || !read_bitmaps(core, arena, doomed)) {
        free(doomed);
        return NULL;
    }
    return doomed;
}

bool is_doomed(const struct arena *arena, const uint64_t *doomed, uint32_t index)
{
    const uint32_t *cells = arena->data_file.base;

    return doomed && bit_test(doomed, index) && word_is_live(arena->words[index]) &&
           head_type(cells[word_location(arena->words[index])]) >= CELL_ARRAY;
}
