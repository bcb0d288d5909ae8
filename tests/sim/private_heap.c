#include "tests/sim/private_heap.h"

#include "daemon/store/core.h"

#include <sanitizer/asan_interface.h>
#include <sys/mman.h>

#define HEAP_ADDRESS ((char *)0x200000000000)
#define HEAP_BYTES (4 * GIB)
#define GARBAGE 0xdb

/* A block, with this in front, takes a power of two. */
struct header {
    size_t bytes;
    struct header *next_free;
};

bool private_heap_is_current;

static struct {
    char *base;
    size_t used, blocks;
    struct header *free_lists[64];
} heap;

void *__real_malloc(size_t bytes);
void *__real_calloc(size_t count, size_t bytes);
void *__real_realloc(void *block, size_t bytes);
void __real_free(void *block);
void *__wrap_malloc(size_t bytes);
void *__wrap_calloc(size_t count, size_t bytes);
void *__wrap_realloc(void *block, size_t bytes);
void *__wrap_reallocarray(void *block, size_t count, size_t bytes);
void __wrap_free(void *block);

void private_heap_reset(void)
{
    char *base = heap.base ? heap.base
                           : mmap(HEAP_ADDRESS, HEAP_BYTES, PROT_READ | PROT_WRITE,
                                  MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    must(base != MAP_FAILED);
    ASAN_UNPOISON_MEMORY_REGION(base, heap.used);
    memset(&heap, 0, sizeof(heap));
    heap.base = base;
}

size_t private_heap_blocks(void)
{
    return heap.blocks;
}

static bool is_private(const void *block)
{
    return heap.base && (uintptr_t)block - (uintptr_t)heap.base < HEAP_BYTES;
}

static size_t span_of(size_t bytes)
{
    return power_of_two_from(sizeof(struct header) + bytes + 1);
}

static void *take(size_t bytes, int filling)
{
    size_t span = span_of(bytes);
    struct header **list = &heap.free_lists[lowest_bit(span)];
    struct header *header = *list;

    if (header) {
        *list = header->next_free;
    } else {
        must(span_fits(heap.used, span, HEAP_BYTES));
        header = (void *)(heap.base + heap.used);
        heap.used += span;
    }
    *header = (struct header){bytes, header};
    heap.blocks++;
    ASAN_POISON_MEMORY_REGION(header + 1, span - sizeof(*header));
    ASAN_UNPOISON_MEMORY_REGION(header + 1, bytes);
    return memset(header + 1, filling, bytes);
}

void *__wrap_malloc(size_t bytes)
{
    return private_heap_is_current ? take(bytes, GARBAGE) : __real_malloc(bytes);
}

void *__wrap_calloc(size_t count, size_t bytes)
{
    return private_heap_is_current ? take(count * bytes, 0) : __real_calloc(count, bytes);
}

void __wrap_free(void *block)
{
    if (!is_private(block)) {
        __real_free(block);
        return;
    }
    struct header *header = (struct header *)block - 1;
    struct header **list = &heap.free_lists[lowest_bit(span_of(header->bytes))];

    if (header->next_free != header)
        abort(); /* freed twice */
    memset(block, GARBAGE, header->bytes);
    ASAN_POISON_MEMORY_REGION(block, header->bytes);
    header->next_free = *list;
    *list = header;
    heap.blocks--;
}

void *__wrap_realloc(void *block, size_t bytes)
{
    if (block ? !is_private(block) : !private_heap_is_current)
        return __real_realloc(block, bytes);

    void *moved = take(bytes, GARBAGE);
    if (block) {
        memcpy(moved, block, min_u64(bytes, ((struct header *)block - 1)->bytes));
        __wrap_free(block);
    }
    return moved;
}

void *__wrap_reallocarray(void *block, size_t count, size_t bytes)
{
    return __wrap_realloc(block, count * bytes);
}
