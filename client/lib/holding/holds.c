#include "client/lib/holding/holds.h"

#include "client/lib/link/call.h"
#include "client/lib/mapped/lookup.h"
#include "client/lib/mapped/object.h"
#include "shm/lookup.h"

#include <linux/membarrier.h>
#include <sys/syscall.h>

#define GROWTH_MAX_BLOCKS 64U
#define KEPT_BLOCKS 64U /* no region is trimmed below this */

int holds_open(hd_client *client, struct pages file, bool daemon_fences)
{
    struct holds_file *holds = holds_of(client);

    holds->daemon_fences = daemon_fences;
    holds->reserved_blocks[HOLD_PINS] = HOLDS_INITIAL_BYTES / HOLD_BLOCK_BYTES - 1;
    holds->shared = pages_map(file, NULL, sizeof(struct holds), PROT_NONE, 0);
    if (!holds->shared)
        return fail_to_map(errno, "the pages for pins", HOLDS_FILE_BYTES);
    madvise(holds->shared, sizeof(struct holds), MADV_DONTDUMP);
    return pages_reserve(holds->shared, HOLDS_INITIAL_BYTES) ? 0
                                                             : fail_system(errno, "reserve pins");
}

void holds_close(hd_client *client)
{
    struct holds_file *holds = holds_of(client);

    if (holds->shared)
        munmap(holds->shared, sizeof(struct holds));
    *holds = (struct holds_file){0};
}

bool holds_have_pins(const hd_client *client)
{
    return holds_of(client)->top_block > 0;
}

bool holds_have_pin_in_ended_arena(const hd_client *client)
{
    for (uint32_t block = 0; block < holds_of(client)->top_block; block++) {
        for (uint32_t i = 0; i < HOLD_BLOCK_SLOTS; i++) {
            hd_handle pin = LOAD_RELAXED(holds_block(holds_of(client), block)[i]);
            if (pin != HD_NULL && !hold_is_guard(pin) && arena_has_ended_under(client, pin))
                return true;
        }
    }
    return false;
}

/* Registering for membarrier() takes milliseconds, and lets the daemon's fences interrupt this
 * process. So it waits until the first hold. */
static void register_for_fences(struct holds_file *holds)
{
    if (!holds->is_registered && holds->daemon_fences)
        holds->daemon_fences =
            syscall(SYS_membarrier, MEMBARRIER_CMD_REGISTER_GLOBAL_EXPEDITED, 0, 0) == 0;
    holds->is_registered = true;
}

int holds_resize(struct holds_file *holds, enum hold_region region, uint32_t blocks)
{
    uint32_t *reserved = &holds->reserved_blocks[region];

    register_for_fences(holds);
    if (blocks > *reserved) {
        uint32_t end = min_u32(blocks + min_u32(*reserved, GROWTH_MAX_BLOCKS), HOLD_REGION_BLOCKS);
        if (!pages_reserve(holds->shared->slots[region][*reserved],
                           (end - *reserved) * HOLD_BLOCK_BYTES))
            return fail_system(errno, "reserve more pins");
        *reserved = end;
    }

    /* Pairs with the fence in the daemon's begin_scan(). */
    __atomic_store_n(&holds->shared->header.blocks[region], blocks, __ATOMIC_SEQ_CST);
    atomic_thread_fence(memory_order_seq_cst);

    uint32_t kept = blocks * 2 + KEPT_BLOCKS;
    if (*reserved > kept * 2) {
        pages_release(holds->shared->slots[region][kept], (*reserved - kept) * HOLD_BLOCK_BYTES);
        *reserved = kept;
    }
    return 0;
}

static bool is_taken(const struct holds_file *holds, uint32_t block)
{
    return holds->taken_blocks[block / 64] >> block % 64 & 1;
}

int holds_take_block(struct holds_file *holds, u32_vector *blocks)
{
    uint32_t word = 0;

    while (word < COUNT_OF(holds->taken_blocks) && holds->taken_blocks[word] == UINT64_MAX)
        word++;
    if (word == COUNT_OF(holds->taken_blocks))
        return FAIL(ENOSPC, "too many pins: this connection's limit is %u; close a scope",
                    SESSION_MAX_PINS);
    if (!VECTOR_RESERVE(blocks, 1))
        return fail_no_memory();

    uint32_t block = word * 64 + lowest_bit(~holds->taken_blocks[word]);
    int r = block < holds->top_block ? 0 : holds_resize(holds, HOLD_PINS, block + 1);
    if (r < 0)
        return r;
    holds->top_block = max_u32(holds->top_block, block + 1);
    holds->taken_blocks[word] |= (uint64_t)1 << block % 64;
    blocks->items[blocks->count++] = block;
    return 0;
}

void holds_give_block(struct holds_file *holds, uint32_t block)
{
    holds->taken_blocks[block / 64] &= ~((uint64_t)1 << block % 64);
    if (block + 1 < holds->top_block)
        return;
    while (holds->top_block > 0 && !is_taken(holds, holds->top_block - 1))
        holds->top_block--;
    holds_resize(holds, HOLD_PINS, holds->top_block);
}

int pin_set_take_slot(struct holds_file *holds, struct pin_set *pins, hd_handle **slot)
{
    if (pins->next == pins->end) {
        int r = holds_take_block(holds, &pins->blocks);
        if (r < 0)
            return r;
        pins->next = holds_block(holds, pins->blocks.items[pins->blocks.count - 1]);
        pins->end = pins->next + HOLD_BLOCK_SLOTS;
    }
    *slot = pins->next++;
    return 0;
}

void pin_set_empty(struct holds_file *holds, struct pin_set *pins)
{
    while (pins->blocks.count > 0) {
        uint32_t block = pins->blocks.items[--pins->blocks.count];
        holds_clear(holds_block(holds, block), holds_block(holds, block) + HOLD_BLOCK_SLOTS);
        holds_give_block(holds, block);
    }
    VECTOR_FREE(&pins->blocks);
    *pins = (struct pin_set){0};
}

void *hold_data(const struct place *place)
{
    return place->attachment->values ? place->attachment->data
                                     : place_bytes(*place, place_word(*place));
}

/* `collecting` is read before the word. If it is clear, any earlier collection has finished
 * freeing, so the word shows whether the value survived. */
static int check_held(hd_client *client, hd_handle handle, const struct place *place)
{
    struct attachment *attachment = place->attachment;
    bool is_collecting = attachment->values && LOAD_ACQUIRE(attachment->table->collecting);
    struct object object = {.place = *place, .slot.word = place_word(*place)};

    if (!word_matches(object.slot.word, handle) || arena_has_ended_under(client, handle))
        return fail_stale(handle);
    if (is_collecting)
        return call_simple(client, request_on(handle, REQUEST(ROOT, root, EMPTY)), NULL);
    return attachment->values ? 0 : object_check_bytes(&object, handle);
}

int hold_confirm(hd_client *client, hd_handle *slot, hd_handle handle, const struct place *place)
{
    STORE_RELAXED(*slot, handle);
    holds_fence(holds_of(client));
    int r = check_held(client, handle, place);
    if (r < 0) {
        STORE_RELAXED(*slot, HD_NULL);
        return r;
    }
    if (!place->attachment->values &&
        (uint32_t)handle >= LOAD_RELAXED(client->lookup.ends[handle_id(handle)]))
        lookup_publish(client, *place, handle);
    return 0;
}
