/* Stock: objects that the daemon has allocated ahead of time for one thread.
 *
 * Each stock has a lane in the arena. Its objects carry META_STOCK, the lane and a running 16-bit
 * position. The thread issues them in order, and stores the next position in the lane's cursor, at
 * the start of the arena's data. From that, any reader can tell which are issued, and the daemon
 * can take back the others when the thread's process dies. A forged cursor harms only this arena,
 * as forged data would.
 *
 * The daemon cannot know the size that will be asked for. So a stock either serves sizes that fill
 * the block, or sizes that leave room for a trailer, which says how much is unused. */
#pragma once

#include "shm/limits.h"
#include "shm/slot.h"

#define CURSOR_STRIDE_BYTES 64U /* a cache line each */
#define CURSOR_PAGES (ARENA_MAX_LANES * CURSOR_STRIDE_BYTES / PAGE_BYTES)

static inline uint64_t cursor_offset(uint32_t lane)
{
    return (uint64_t)lane * CURSOR_STRIDE_BYTES;
}

static inline bool position_is_before(uint32_t position, uint32_t cursor)
{
    return (uint16_t)(cursor - position - 1) < 0x7fff;
}

/* Release: pairs with the acquire in stock_is_unissued(), and covers the zeroes and the trailer. */
static inline void cursor_advance(uint32_t *cursor, uint32_t next_position)
{
    STORE_RELEASE(*cursor, next_position);
}

static inline bool stock_is_unissued(const char *data, const struct slot_snapshot *slot)
{
    if (!(slot->meta & META_STOCK))
        return false;
    const uint32_t *cursor = (const void *)(data + cursor_offset(meta_holder(slot->meta)));
    return !position_is_before(tag_detail(slot->tag), LOAD_ACQUIRE(*cursor));
}

#define TRAILER_MAX_UNUSED_BYTES 32767U

/* The last byte has the low seven bits of the unused count, and a flag if there are more. */
static inline void trailer_write(uint8_t *block, uint64_t block_bytes, uint64_t size)
{
    uint64_t unused = block_bytes - size;
    block[block_bytes - 1] = (uint8_t)(unused < 0x80 ? unused : unused | 0x80);
    if (unused >= 0x80)
        block[block_bytes - 2] = (uint8_t)(unused >> 7);
}

/* `end` is just past the block. */
static inline uint64_t trailer_unused_bytes(const uint8_t *end)
{
    uint64_t unused = LOAD_RELAXED(end[-1]);
    return unused < 0x80 ? unused : (unused & 0x7f) | (uint64_t)LOAD_RELAXED(end[-2]) << 7;
}

/* Whatever was written over the trailer, the result stays within the block. */
static inline uint64_t object_size(const uint8_t *block, uint64_t meta)
{
    uint64_t size = meta_size(meta);
    if (!(meta & META_TRAILER))
        return size;
    return size - min_u64(trailer_unused_bytes(block + size), size);
}
