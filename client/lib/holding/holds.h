/* The client's half of the holds file; shm/holds.h has the protocol. */
#pragma once

#include "client/lib/base/error.h"
#include "client/lib/link/life.h"
#include "shm/lookup.h"
#include "shm/support/vector.h"

struct holds_file {
    struct life life;
    struct holds *shared; /* only the blocks that are reserved can be touched */

    /* The pages of shm/lookup.h, which wait here until they move into the client's lookup tables.
     * NULL if the daemon does not write them; arenas are then mapped whole. */
    char *ends;
    uint64_t moved_ends[sizeof(struct lookup_ends) / PAGE_BYTES / 64]; /* a bit for each page */

    bool daemon_fences; /* with membarrier(); if not, each hold needs a fence of ours */
    bool is_registered;
    uint32_t reserved_blocks[HOLD_REGIONS];
    uint64_t taken_blocks[HOLD_REGION_BLOCKS / 64]; /* of the pins */
    uint32_t top_block;                             /* none is taken from here on */
};

/* All of these up to hold_confirm() need the client's lock. */

void holds_init(struct holds_file *holds);
int holds_open(struct holds_file *holds, int fd, bool daemon_fences, bool shares_ends);

/* Leaves the sign of life as it is. */
void holds_close(struct holds_file *holds, struct hd_lookup *lookup);

/* Puts the page of this segment's end where the daemon can write it. False: there is no room. */
bool holds_share_end(struct holds_file *holds, struct hd_lookup *lookup, uint32_t id, bool values);

/* Sets how many blocks the daemon reads. Those that it no longer does are empty. */
int holds_resize(struct holds_file *holds, enum hold_region region, uint32_t blocks);

/* Blocks of pins. One that is given back is empty. */
int holds_take_block(struct holds_file *holds, u32_vector *blocks);
void holds_give_block(struct holds_file *holds, uint32_t block);

static inline hd_handle *holds_block(const struct holds_file *holds, uint32_t block)
{
    return holds->shared->slots[HOLD_PINS][block];
}

/* Release: what was read under a hold comes before its end. */
static inline void holds_clear(hd_handle *first, const hd_handle *end)
{
    for (; first < end; first++)
        __atomic_store_n(first, HD_NULL, __ATOMIC_RELEASE);
}

/* Between storing to a hold and looking at the word. */
static inline void holds_fence(const struct holds_file *holds)
{
    if (LIKELY(holds->daemon_fences))
        atomic_signal_fence(memory_order_seq_cst);
    else
        atomic_thread_fence(memory_order_seq_cst);
}

/* Pins that are released together, in blocks of their own. All zero is empty. */
struct bag {
    u32_vector blocks;
    hd_handle *next, *end;
};

/* An empty slot. */
int bag_take_slot(struct holds_file *holds, struct bag *bag, hd_handle **slot);
void bag_empty(struct holds_file *holds, struct bag *bag);

struct place;

/* Publishes the hold and checks that it came in time; if not, the slot is empty again. The caller
 * has located the handle, and so has attached its arena. May wait, for a value. */
int hold_confirm(hd_client *client, hd_handle *slot, hd_handle handle, const struct place *place,
                 void **data);

/* What hd_pin() gives for a place that is held, live or not. */
void *hold_data(const struct place *place);
