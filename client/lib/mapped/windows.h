/* An arena's two files in one range of addresses: its table, then its data.
 *
 * Both files are sparse, and touching a hole allocates a page. mlockall(), memory checkers and
 * debuggers touch all that they can, so only the used start of each array, its window, is
 * accessible. Windows only ever widen, even when the range goes to another arena, because a thread
 * may have stalled just before it reads through one.
 *
 * The readers of values follow references unchecked, and cannot wait for a window to widen. The
 * daemon ends those files where their use ends instead, and their words and cells are all open.
 *
 * Nothing here locks; see mappings.h. */
#pragma once

#include "client/lib/base/pages.h"
#include "shm/table.h"

enum window {
    WINDOW_HEADER,
    WINDOW_TYPES,
    WINDOW_LANES,
    WINDOW_WORDS,
    WINDOW_METAS,
    WINDOW_TAGS,
    WINDOW_CURSORS, /* the first of the data */
    WINDOW_OBJECTS,
    WINDOWS,
};

/* A range serves only arenas of one shape. */
struct arena_shape {
    uint64_t data_bytes;
    uint32_t slot_capacity;
    bool holds_values;
};

struct windows {
    char *base;
    struct arena_shape shape;
    uint64_t used_bytes[WINDOWS];
    bool is_whole;    /* all is accessible, which takes far fewer of the kernel's mappings */
    bool is_writable; /* the data */
    bool is_locked;   /* the process locks its memory, so what is used must be locked too */
    bool is_covered;  /* by zero pages, since its arena has ended */
};

static inline uint64_t shape_table_bytes(struct arena_shape shape)
{
    return power_of_two_from(table_bytes(shape.slot_capacity));
}

static inline uint64_t shape_bytes(struct arena_shape shape)
{
    return shape_table_bytes(shape) + shape.data_bytes;
}

/* How many of the kernel's mappings a range takes at most, when it is whole and when it is not. */
#define WHOLE_MAPPINGS 2U

static inline uint32_t shape_narrow_mappings(struct arena_shape shape)
{
    return shape.holds_values ? 6 : 2 * WINDOWS;
}

/* Changes whenever some window of the arena has to widen, since all these counts only rise.
 * Acquire: pairs with the release in the daemon's persist_u32(). */
static inline uint32_t table_growth(const struct table *table)
{
    return LOAD_ACQUIRE(table->slot_count) + LOAD_ACQUIRE(table->type_count) +
           LOAD_ACQUIRE(table->lane_count) + LOAD_ACQUIRE(table->top_pages);
}

/* These return false, with errno, after a failure. */

/* Finds a range. `windows` has only its shape. */
bool windows_reserve(struct windows *windows);

/* Puts an arena's files in the range. With a negative `table_fd`, only the data. */
bool windows_map(struct windows *windows, int table_fd, int data_fd, bool is_writable);

/* Puts zero pages in their place, so that stale pointers stay harmless. */
void windows_cover(struct windows *windows);

/* To what the table's header says is in use. */
void windows_widen(struct windows *windows);
void windows_open_whole(struct windows *windows);
