/* The blocks that objects live in, by location. `block_bytes` comes from block_bytes_for(). */
#pragma once

#include "daemon/store/heap.h"

struct slab {
    struct list link; /* among the open slabs of its class, unless it is full */
    uint32_t location;
    uint32_t block_units;
    uint32_t reciprocal; /* of block_units, so that a free needs no division */
    uint32_t size_class;
    uint32_t block_count, used_count;
    uint64_t free_blocks[];
};

/* Returns how many it got, which is fewer only if the address space is used up. */
uint32_t blocks_take(struct heap *heap, uint64_t block_bytes, uint32_t count, uint32_t *locations);

/* Takes this very block. False: it is misplaced, or overlaps one that is taken. */
bool block_claim(struct heap *heap, uint32_t location, uint64_t block_bytes);

/* block_give(), for a block that may not be what it seems. False: no such block is taken. */
bool block_unclaim(struct heap *heap, uint32_t location, uint64_t block_bytes);

/* Whether no block that is taken touches the page, or any of the pages. */
bool page_is_free(const struct heap *heap, uint32_t page);
bool pages_are_free(const struct heap *heap, uint32_t first, uint32_t pages);

void slab_refile(struct heap *heap, struct slab *slab);

static inline uint32_t slab_block(const struct slab *slab, uint32_t location)
{
    return location % CHUNK_UNITS * slab->reciprocal >> 16;
}

/* Gives back the `count` blocks of `mask` in one word of the bitmap. The slab may be gone after. */
static inline void slab_give(struct heap *heap, struct slab *slab, uint32_t word, uint64_t mask,
                             uint32_t count)
{
    bool was_full = slab->used_count == slab->block_count;

    heap->chunks[slab->location / CHUNK_UNITS].age = CHUNK_DIRTY;
    slab->free_blocks[word] |= mask;
    slab->used_count -= count;
    if (UNLIKELY(was_full || slab->used_count == 0))
        slab_refile(heap, slab);
}

static inline void block_give(struct heap *heap, uint32_t location, uint64_t block_bytes)
{
    if (block_bytes > SMALL_MAX_BYTES) {
        heap_give_pages(heap, location / PAGE_UNITS, (uint32_t)(block_bytes / PAGE_BYTES));
        return;
    }
    struct slab *slab = heap->chunks[location / CHUNK_UNITS].slab;
    uint32_t block = slab_block(slab, location);
    slab_give(heap, slab, block / 64, bit_mask(block), 1);
}
