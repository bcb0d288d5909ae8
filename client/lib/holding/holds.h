/* The client's half of the holds file; shm/holds.h has the protocol. */
#pragma once

#include "client/lib/mapped/attachment.h"
#include "shm/holds.h"

struct holds_file {
    struct holds *shared; /* only the blocks that are reserved can be touched */
    bool daemon_fences;   /* with membarrier(); if not, each hold needs a fence of ours */
    bool is_registered;
    uint32_t reserved_blocks[HOLD_REGIONS];
    uint64_t taken_blocks[HOLD_REGION_BLOCKS / 64]; /* of the pins */
    uint32_t top_block;                             /* none is taken from here on */
};

static inline struct holds_file *holds_of(const hd_client *client)
{
    return STATE_IN(struct holds_file, client->holds);
}

/* All of these up to hold_confirm() need the client's lock. */

int holds_open(hd_client *client, struct pages file, bool daemon_fences);
void holds_close(hd_client *client);
bool holds_have_pins(const hd_client *client);

/* Such a pin is about to be withdrawn, by a thread that may have stalled in the inline check. */
bool holds_have_pin_in_ended_arena(const hd_client *client);

/* Sets how many blocks the daemon reads. Those that it no longer does are empty. */
int holds_resize(struct holds_file *holds, enum hold_region region, uint32_t blocks);

/* Blocks of pins. One that is given back is empty. */
int holds_take_block(struct holds_file *holds, u32_vector *blocks);
void holds_give_block(struct holds_file *holds, uint32_t block);

static inline hd_handle *holds_block(const struct holds_file *holds, uint32_t block)
{
    return holds->shared->slots[HOLD_PINS][block];
}

/* Release: what was read under a hold comes before its end. The daemon may see a slot half cleared,
 * which at worst holds some other object until the next scan. */
static inline void holds_clear(hd_handle *first, const hd_handle *end)
{
    atomic_thread_fence(memory_order_release);
    if (end - first == 1)
        STORE_RELAXED(*first, HD_NULL);
    else if (first < end)
        memset(first, 0, (size_t)(end - first) * sizeof(*first));
}

/* The fence between storing a hold and checking the word. */
static inline void holds_fence(const struct holds_file *holds)
{
    if (LIKELY(holds->daemon_fences))
        atomic_signal_fence(memory_order_seq_cst);
    else
        atomic_thread_fence(memory_order_seq_cst);
}

/* Pins that are released together, in blocks of their own. All zero is empty. */
struct pin_set {
    u32_vector blocks;
    hd_handle *next, *end;
};

/* Adds an empty slot to the set. */
int pin_set_take_slot(struct holds_file *holds, struct pin_set *pins, hd_handle **slot);
void pin_set_empty(struct holds_file *holds, struct pin_set *pins);

/* Stores the handle in the slot, and checks that the object was still live by then. If not, the
 * slot is empty again. `place` is from handle_locate(). For a value, this may wait for the
 * daemon. */
int hold_confirm(hd_client *client, hd_handle *slot, hd_handle handle, const struct place *place);

/* The pointer that hd_pin() returns for a held object, even one that has been freed since. */
void *hold_data(const struct place *place);
