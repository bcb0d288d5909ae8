#include "client/lib/mapped/windows.h"

#include "shm/stock.h"

#include <errno.h>

/* A window of this size or more widens by a quarter extra, to save system calls. */
#define HEADROOM_MIN_BYTES (256 * KIB)

/* From the start of the range. An array that this kind of arena lacks starts where the next does.
 */
static uint64_t window_start(const struct windows *windows, enum window window)
{
    struct arena_shape shape = windows->shape;
    uint64_t data = shape_table_bytes(shape);
    const uint64_t starts[WINDOWS + 1] = {
        [WINDOW_TYPES] = offsetof(struct table, types),
        [WINDOW_LANES] = offsetof(struct table, lanes),
        [WINDOW_WORDS] = offsetof(struct table, words),
        [WINDOW_METAS] = shape.holds_values ? data : table_metas_offset(shape.slot_capacity),
        [WINDOW_TAGS] = shape.holds_values ? data : table_tags_offset(shape.slot_capacity),
        [WINDOW_CURSORS] = data,
        [WINDOW_OBJECTS] = data + (shape.holds_values ? 0 : CURSOR_PAGES * PAGE_BYTES),
        [WINDOWS] = data + shape.data_bytes,
    };

    return starts[window];
}

static uint64_t window_capacity(const struct windows *windows, enum window window)
{
    return window_start(windows, window + 1) - window_start(windows, window);
}

static uint64_t accessible_bytes(const struct windows *windows, enum window window)
{
    bool ends_with_file = windows->shape.holds_values && !windows->is_covered &&
                          (window == WINDOW_WORDS || window == WINDOW_OBJECTS);

    return windows->is_whole || ends_with_file ? window_capacity(windows, window)
                                               : windows->used_bytes[window];
}

static int protection_of(const struct windows *windows, enum window window)
{
    return window >= WINDOW_CURSORS && windows->is_writable ? PROT_READ | PROT_WRITE : PROT_READ;
}

bool windows_reserve(struct windows *windows)
{
    windows->base =
        pages_map(pages_begin(ZERO_PAGES), NULL, shape_bytes(windows->shape), PROT_NONE, 0);
    return windows->base != NULL;
}

/* Maps one file, whose windows are [first, end), in as few pieces as their protections allow. What
 * is accessible now stays so throughout. */
static bool map_file(const struct windows *windows, struct pages pages, enum window first,
                     enum window end)
{
    uint64_t file_start = window_start(windows, first);
    uint64_t from = file_start;
    int protection = PROT_NONE;

    /* Each window is an accessible piece and an inaccessible one, and either may be empty. */
    for (uint32_t piece = first * 2; piece <= end * 2; piece++) {
        enum window window = piece / 2;
        bool is_last = window == end;
        uint64_t open = is_last ? 0 : accessible_bytes(windows, window);
        uint64_t start = window_start(windows, window) + (piece % 2 ? open : 0);
        int wanted = piece % 2 || is_last ? PROT_NONE : protection_of(windows, window);
        bool is_empty = !is_last && open == (piece % 2 ? window_capacity(windows, window) : 0);

        if (!is_last && (is_empty || wanted == protection))
            continue;
        if (start > from &&
            !pages_map(pages, windows->base + from, start - from, protection, from - file_start))
            return false;
        from = start;
        protection = wanted;
    }
    if (pages.fd >= 0)
        madvise(windows->base + file_start, from - file_start, MADV_DONTDUMP);
    return true;
}

static void lock_used(const struct windows *windows, enum window window)
{
    if (windows->is_locked && windows->used_bytes[window] > 0)
        mlock2(windows->base + window_start(windows, window), windows->used_bytes[window],
               MLOCK_ONFAULT);
}

bool windows_map(struct windows *windows, int table_fd, int data_fd, bool is_writable)
{
    struct pages pages = pages_begin(table_fd);

    windows->is_writable = is_writable;
    windows->is_locked = pages.locks_new_mappings;
    windows->is_covered = false;
    windows->used_bytes[WINDOW_HEADER] =
        max_u64(windows->used_bytes[WINDOW_HEADER], system_page_bytes());
    if (table_fd >= 0 && !map_file(windows, pages, WINDOW_HEADER, WINDOW_CURSORS))
        return false;
    pages.fd = data_fd;
    if (!map_file(windows, pages, WINDOW_CURSORS, WINDOWS))
        return false;
    for (enum window window = 0; window < WINDOWS; window++)
        lock_used(windows, window);
    if (windows->is_whole && windows->is_locked)
        windows_open_whole(windows);
    return true;
}

/* Writable for late writes through stale pointers; strict overcommit may allow only reading. */
void windows_cover(struct windows *windows)
{
    struct pages pages = pages_begin(ZERO_PAGES);

    windows->is_covered = true;
    windows->is_locked = false;
    map_file(windows, pages, WINDOW_HEADER, WINDOW_CURSORS);
    if (!map_file(windows, pages, WINDOW_CURSORS, WINDOWS)) {
        windows->is_writable = false;
        map_file(windows, pages, WINDOW_CURSORS, WINDOWS);
    }
}

void windows_open_whole(struct windows *windows)
{
    uint64_t data = window_start(windows, WINDOW_CURSORS);

    if (windows->is_locked && mlock2(windows->base, shape_bytes(windows->shape), MLOCK_ONFAULT) < 0)
        munlock(windows->base, shape_bytes(windows->shape));
    windows->is_whole = true;
    windows->is_locked = false;
    mprotect(windows->base, data, PROT_READ);
    if (mprotect(windows->base + data, windows->shape.data_bytes,
                 protection_of(windows, WINDOW_OBJECTS)) < 0)
        mprotect(windows->base + data, windows->shape.data_bytes, PROT_READ);
}

static void widen(struct windows *windows, enum window window, uint64_t needed)
{
    uint64_t capacity = window_capacity(windows, window);
    uint64_t accessible = accessible_bytes(windows, window);

    if (min_u64(needed, capacity) <= windows->used_bytes[window])
        return;
    if (needed >= HEADROOM_MIN_BYTES && window < WINDOW_CURSORS)
        needed += needed / 4;
    needed = windows->used_bytes[window] = min_u64(round_up(needed, system_page_bytes()), capacity);

    /* Only the limit on mappings can refuse, and opening all of it takes fewer of those. */
    if (needed > accessible && mprotect(windows->base + window_start(windows, window), needed,
                                        protection_of(windows, window)) < 0)
        windows_open_whole(windows);
    lock_used(windows, window);
}

void windows_widen(struct windows *windows)
{
    const struct table *table = (const void *)windows->base;
    uint64_t slots = LOAD_ACQUIRE(table->slot_count);
    uint64_t segments = round_up(slots, SEGMENT_SLOTS) / SEGMENT_SLOTS;
    uint64_t lanes = LOAD_ACQUIRE(table->lane_count);
    uint64_t top = (uint64_t)LOAD_ACQUIRE(table->top_pages) * PAGE_BYTES;

    widen(windows, WINDOW_HEADER, offsetof(struct table, segments) + segments * sizeof(uint16_t));
    widen(windows, WINDOW_TYPES, LOAD_ACQUIRE(table->type_count) * sizeof(struct type_record));
    widen(windows, WINDOW_LANES, lanes * sizeof(struct lane_record));
    widen(windows, WINDOW_WORDS, slots * sizeof(uint64_t));
    widen(windows, WINDOW_METAS, slots * sizeof(uint64_t));
    widen(windows, WINDOW_TAGS, slots * sizeof(uint32_t));
    widen(windows, WINDOW_CURSORS, lanes * CURSOR_STRIDE_BYTES);
    widen(windows, WINDOW_OBJECTS, top - min_u64(top, window_capacity(windows, WINDOW_CURSORS)));
}
