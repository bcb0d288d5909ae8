#include "daemon/store/heap.h"

#include "daemon/store/core.h"

#define CHUNKS_FREED_AT_ONCE 64U

static bool cover(struct heap *heap, uint64_t pages)
{
    if (pages <= heap->page_count)
        return true;
    if (pages > heap->page_limit)
        return false;

    size_t old = heap->page_count;
    size_t count = min_u64(round_up(max_u64(pages, old + old / 8), 64), heap->page_limit);
    must(array_extend(&heap->used, old / 8, count / 8) &&
         array_extend(&heap->resident, old / 8, count / 8) &&
         array_extend(&heap->chunks, old / CHUNK_PAGES * sizeof(struct chunk),
                      count / CHUNK_PAGES * sizeof(struct chunk)));
    heap->page_count = (uint32_t)count;
    return true;
}

bool heap_init(struct heap *heap, uint64_t bytes, uint32_t skipped_pages)
{
    *heap = (struct heap){.page_limit = (uint32_t)(bytes / PAGE_BYTES / 64 * 64)};
    for (uint32_t i = 0; i < SIZE_CLASSES; i++)
        list_init(&heap->open_slabs[i]);
    return heap_claim_pages(heap, 0, skipped_pages);
}

bool heap_free_some(struct heap *heap)
{
    for (uint32_t i = 0; i < CHUNKS_FREED_AT_ONCE && heap->page_count > 0; i++) {
        heap->page_count -= CHUNK_PAGES;
        free(heap->chunks[heap->page_count / CHUNK_PAGES].slab);
    }
    if (heap->page_count > 0)
        return false;
    free(heap->used);
    free(heap->resident);
    free(heap->chunks);
    *heap = (struct heap){0};
    return true;
}

bool heap_claim_pages(struct heap *heap, uint64_t first, uint64_t pages)
{
    if (!cover(heap, first + pages))
        return false;
    uint32_t end = (uint32_t)(first + pages);
    if (bits_find(heap->used, (uint32_t)first, end, true) != end)
        return false;
    bits_assign(heap->used, (uint32_t)first, end, true);
    return true;
}

static uint32_t find_run(const struct heap *heap, uint32_t from, uint32_t pages)
{
    for (;;) {
        from = bits_find(heap->used, from, heap->page_count, false);
        uint32_t end = min_u32(from + pages, heap->page_count);
        uint32_t obstacle = bits_find(heap->used, from, end, true);
        if (obstacle == end)
            return from;
        from = obstacle;
    }
}

bool heap_take_run(struct heap *heap, uint32_t pages, uint32_t *first)
{
    uint32_t hint = min_u32(pages, RUN_HINTS) - 1;

    *first = find_run(heap, heap->run_hints[hint], hint + 1);
    for (uint32_t i = hint; i < RUN_HINTS; i++)
        heap->run_hints[i] = max_u32(heap->run_hints[i], *first);
    if (pages > RUN_HINTS)
        *first = find_run(heap, *first, pages);
    return heap_claim_pages(heap, *first, pages);
}

bool heap_take_chunk(struct heap *heap, uint32_t *first)
{
    uint32_t page = heap->chunk_hint;
    while (page < heap->page_count && (uint16_t)(heap->used[page / 64] >> page % 64) != 0)
        page += CHUNK_PAGES;
    *first = heap->chunk_hint = page;
    return heap_claim_pages(heap, page, CHUNK_PAGES);
}

void heap_give_pages(struct heap *heap, uint32_t first, uint32_t pages)
{
    bits_assign(heap->used, first, first + pages, false);
    for (uint32_t i = first / CHUNK_PAGES; i <= (first + pages - 1) / CHUNK_PAGES; i++)
        heap->chunks[i].age = CHUNK_DIRTY;

    heap->chunk_hint = min_u32(heap->chunk_hint, first / CHUNK_PAGES * CHUNK_PAGES);
    for (uint32_t i = 0; i < RUN_HINTS; i++)
        heap->run_hints[i] = min_u32(heap->run_hints[i], first - min_u32(first, i));
}

void heap_set_resident(struct heap *heap, uint32_t first, uint32_t pages, bool resident)
{
    uint32_t end = first + pages;

    while ((first = bits_find(heap->resident, first, end, !resident)) < end) {
        uint32_t stop = bits_find(heap->resident, first, end, resident);
        bits_assign(heap->resident, first, stop, resident);
        heap->resident_pages += resident ? stop - first : first - stop;
        first = stop;
    }
}

uint32_t heap_idle_pages(const struct heap *heap)
{
    uint32_t pages = 0;
    for (uint32_t i = 0; i < heap->page_count / 64; i++)
        pages += (uint32_t)__builtin_popcountll(heap->resident[i] & ~heap->used[i]);
    return pages;
}
