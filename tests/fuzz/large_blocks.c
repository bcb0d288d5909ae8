/* Every run opens an instance, whose tables have an entry for each of 65,536 ids. ASan maps such
 * large blocks anew each time, and faulting their pages in would take most of a run. So the linker
 * sends our allocations here, where large blocks are kept for reuse, poisoned while they are free.
 */
#include "shm/support/basics.h"

#include <malloc.h>
#include <sanitizer/asan_interface.h>
#include <string.h>

#define LARGE_BYTES (64 * KIB)

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker's --wrap chooses these names */
void *__real_malloc(size_t bytes);
void *__real_calloc(size_t count, size_t item_bytes);
void __real_free(void *block);
void *__wrap_malloc(size_t bytes);
void *__wrap_calloc(size_t count, size_t item_bytes);
void __wrap_free(void *block);

/* Small blocks come from fresh pages until the quarantine is full. This one still spans many runs.
 */
const char *__asan_default_options(void)
{
    return "quarantine_size_mb=16";
}

static struct spare {
    void *block;
    size_t bytes;
} spares[64];

static void *take_spare(size_t bytes)
{
    for (size_t i = 0; bytes >= LARGE_BYTES && i < COUNT_OF(spares); i++) {
        void *block = spares[i].block;
        if (spares[i].bytes == bytes) {
            spares[i] = (struct spare){0};
            ASAN_UNPOISON_MEMORY_REGION(block, bytes);
            return block;
        }
    }
    return NULL;
}

void *__wrap_malloc(size_t bytes)
{
    void *block = take_spare(bytes);
    return block ? block : __real_malloc(bytes);
}

void *__wrap_calloc(size_t count, size_t item_bytes)
{
    size_t bytes;
    void *block = __builtin_mul_overflow(count, item_bytes, &bytes) ? NULL : take_spare(bytes);

    return block ? memset(block, 0, bytes) : __real_calloc(count, item_bytes);
}

void __wrap_free(void *block)
{
    static size_t turn;
    size_t bytes = block ? malloc_usable_size(block) : 0;

    if (bytes < LARGE_BYTES) {
        __real_free(block);
        return;
    }
    if (__asan_address_is_poisoned(block))
        abort(); /* it is freed twice */

    struct spare *spare = &spares[turn++ % COUNT_OF(spares)];
    __real_free(spare->block);
    *spare = (struct spare){block, bytes};
    ASAN_POISON_MEMORY_REGION(block, bytes);
}
/* NOLINTEND(bugprone-reserved-identifier) */
