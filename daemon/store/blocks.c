#include "daemon/store/blocks.h"

#include "daemon/store/core.h"

static struct slab *slab_create(struct heap *heap, uint32_t first_page, uint32_t size_class)
{
    uint32_t units = size_class_bytes(size_class) / BLOCK_UNIT_BYTES;
    uint32_t count = CHUNK_UNITS / units;
    struct slab *slab = must_calloc(sizeof(*slab) + round_up(count, 64) / 8);

    slab->location = first_page * PAGE_UNITS;
    slab->block_units = units;
    slab->reciprocal = (1U << 16) / units + 1; /* exact for the multiples within a chunk */
    slab->size_class = size_class;
    slab->block_count = count;
    bits_assign(slab->free_blocks, 0, count, true);
    list_init(&slab->link);
    list_append(&heap->open_slabs[size_class], &slab->link);
    heap->chunks[first_page / CHUNK_PAGES].slab = slab;
    return slab;
}

/* Call when a slab has become empty, or is no longer full. In the second case it goes to the back
 * of its list, so that it gathers more free blocks before it is used again. */
void slab_refile(struct heap *heap, struct slab *slab)
{
    if (slab->used_count > 0) {
        list_append(&heap->open_slabs[slab->size_class], &slab->link);
        return;
    }
    list_remove(&slab->link);
    heap->chunks[slab->location / CHUNK_UNITS].slab = NULL;
    heap_give_pages(heap, slab->location / PAGE_UNITS, CHUNK_PAGES);
    free(slab);
}

static uint32_t slab_take(struct slab *slab, uint32_t wanted, uint32_t *locations)
{
    uint32_t count = min_u32(wanted, slab->block_count - slab->used_count);
    uint32_t units = slab->block_units;

    for (uint32_t word = 0, taken = 0; taken < count; word++) {
        uint32_t first = slab->location + word * 64 * units;
        uint64_t bits = slab->free_blocks[word];
        for (; bits != 0 && taken < count; bits &= bits - 1)
            locations[taken++] = first + lowest_bit(bits) * units;
        slab->free_blocks[word] = bits;
    }
    slab->used_count += count;
    if (slab->used_count == slab->block_count)
        list_remove(&slab->link);
    return count;
}

uint32_t blocks_take(struct heap *heap, uint64_t block_bytes, uint32_t count, uint32_t *locations)
{
    uint32_t taken = 0;
    uint32_t page;

    if (block_bytes > SMALL_MAX_BYTES) {
        while (taken < count && heap_take_run(heap, (uint32_t)(block_bytes / PAGE_BYTES), &page))
            locations[taken++] = page * PAGE_UNITS;
        return taken;
    }

    uint32_t size_class = size_class_of(block_bytes);
    while (taken < count) {
        struct slab *slab = LIST_FIRST(&heap->open_slabs[size_class], struct slab, link);
        if (!slab) {
            if (!heap_take_chunk(heap, &page))
                break;
            slab = slab_create(heap, page, size_class);
        }
        taken += slab_take(slab, count - taken, locations + taken);
    }
    return taken;
}

bool block_claim(struct heap *heap, uint32_t location, uint64_t block_bytes)
{
    if (block_bytes > SMALL_MAX_BYTES)
        return location % PAGE_UNITS == 0 &&
               heap_claim_pages(heap, location / PAGE_UNITS, block_bytes / PAGE_BYTES);

    uint32_t page = location / CHUNK_UNITS * CHUNK_PAGES;
    struct slab *slab = page < heap->page_count ? heap->chunks[page / CHUNK_PAGES].slab : NULL;
    if (!slab) {
        if (!heap_claim_pages(heap, page, CHUNK_PAGES))
            return false;
        slab = slab_create(heap, page, size_class_of(block_bytes));
    }

    uint32_t block = slab_block(slab, location);
    if (block_bytes != (uint64_t)slab->block_units * BLOCK_UNIT_BYTES ||
        block >= slab->block_count || slab->location + block * slab->block_units != location ||
        !bit_test(slab->free_blocks, block))
        return false;
    slab->free_blocks[block / 64] &= ~bit_mask(block);
    if (++slab->used_count == slab->block_count)
        list_remove(&slab->link);
    return true;
}

bool block_unclaim(struct heap *heap, uint32_t location, uint64_t block_bytes)
{
    uint32_t page = location / PAGE_UNITS;

    if (!span_fits(page, max_u64(block_bytes / PAGE_BYTES, 1), heap->page_count))
        return false;
    const struct slab *slab = heap->chunks[page / CHUNK_PAGES].slab;
    uint32_t block = slab ? slab_block(slab, location) : 0;
    bool is_taken = block_bytes > SMALL_MAX_BYTES
                        ? !slab && bit_test(heap->used, page)
                        : slab && block < slab->block_count && !bit_test(slab->free_blocks, block);
    if (is_taken)
        block_give(heap, location, block_bytes);
    return is_taken;
}

bool page_is_free(const struct heap *heap, uint32_t page)
{
    const struct slab *slab = heap->chunks[page / CHUNK_PAGES].slab;
    if (!slab)
        return !bit_test(heap->used, page);

    uint32_t start = page % CHUNK_PAGES * PAGE_UNITS;
    uint32_t end = min_u32((start + PAGE_UNITS - 1) / slab->block_units + 1, slab->block_count);
    return bits_find(slab->free_blocks, start / slab->block_units, end, false) == end;
}

bool pages_are_free(const struct heap *heap, uint32_t first, uint32_t pages)
{
    for (uint32_t page = first; page < first + pages; page++)
        if (!page_is_free(heap, page))
            return false;
    return true;
}
