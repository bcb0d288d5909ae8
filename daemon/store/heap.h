/* The address space of an arena's data. It lives in private memory, where no client can harm it,
 * and is rebuilt from the slots at recovery.
 *
 * Pages are handed out lowest first, which keeps the heap dense and reuses pages that are still
 * resident. A large object takes a run of pages; small ones share a slab, which is one chunk. */
#pragma once

#include "daemon/store/bits.h"
#include "shm/size_class.h"
#include "shm/slot.h"
#include "shm/support/list.h"

#define CHUNK_PAGES 16U
#define CHUNK_BYTES (CHUNK_PAGES * PAGE_BYTES)
#define PAGE_UNITS (PAGE_BYTES / BLOCK_UNIT_BYTES)
#define CHUNK_UNITS (CHUNK_BYTES / BLOCK_UNIT_BYTES)
#define RUN_HINTS 32U

/* A chunk's free pages go back to the system once they have stayed free from one trim to the next.
 * Freeing makes a chunk DIRTY, and each trim moves it one step towards TRIMMED. */
enum chunk_age {
    CHUNK_TRIMMED,
    CHUNK_QUIET,
    CHUNK_DIRTY,
};

struct chunk {
    struct slab *slab;
    uint32_t cell_bytes; /* in a value arena: of the live cells in it */
    uint8_t age;
    bool has_cells;
    bool evacuating;
};

struct heap {
    uint32_t page_limit;
    uint32_t page_count; /* that the arrays cover; those above are free */
    uint64_t *used;
    uint64_t *resident; /* reserved in the file system, so alike for all of a system page */
    struct chunk *chunks;
    uint32_t resident_pages;

    uint32_t chunk_hint;           /* no free chunk is before it */
    uint32_t run_hints[RUN_HINTS]; /* no run of n + 1 free pages starts before hint n */
    struct list open_slabs[SIZE_CLASSES];
};

/* The first `skipped_pages` are never handed out. */
bool heap_init(struct heap *heap, uint64_t bytes, uint32_t skipped_pages);

/* Call it, and nothing else, until it is true. */
bool heap_free_some(struct heap *heap);

/* False: there is no such space left. */
bool heap_take_run(struct heap *heap, uint32_t pages, uint32_t *first);
bool heap_take_chunk(struct heap *heap, uint32_t *first);
void heap_give_pages(struct heap *heap, uint32_t first, uint32_t pages);

/* Takes these very pages. False: they are out of range, or some are taken. */
bool heap_claim_pages(struct heap *heap, uint64_t first, uint64_t pages);

void heap_set_resident(struct heap *heap, uint32_t first, uint32_t pages, bool resident);
uint32_t heap_idle_pages(const struct heap *heap);
