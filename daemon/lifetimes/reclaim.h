/* Finds out which freed objects are pinned, and releases the others; shm/holds.h has the protocol.
 *
 * A scan reads the holds of every client that is attached to an arena with something at stake.
 * Frees are gathered until they outweigh what the last scan cost, so the cost of a free does not
 * grow with the number of clients or pins. */
#pragma once

#include "daemon/store/backing.h"
#include "daemon/store/bits.h"
#include "shm/holds.h"
#include "shm/support/list.h"
#include "shm/support/vector.h"

struct arena;
struct core;
struct session;

/* A place in one client's holds. All zero is the start. */
struct holds_cursor {
    enum hold_region region;
    uint32_t block;
    bool has_header;
    struct holds_header header;
};

#define HOLDS_READ_BLOCKS 16U
#define SCAN_WEIGHT_BYTES 256U /* freeing so many bytes counts as freeing one small object */

struct holds_piece {
    enum hold_region region;
    size_t count;
    uint64_t holds[HOLDS_READ_BLOCKS * HOLD_BLOCK_SLOTS]; /* with zeroes among them */
};

enum reclaim_phase {
    RECLAIM_IDLE,
    RECLAIM_READING_GROUPS, /* of clients that have at most one block of pins, as most do */
    RECLAIM_READING_OTHERS, /* one by one, and piece by piece */
    RECLAIM_RELEASING,
};

struct reclaim {
    u64_vector freed; /* since the scan began */
    uint64_t freed_weight;
    bool is_hastened; /* see reclaim_hasten() */
    size_t freed_at_last_step;
    struct list holding_arenas;

    enum reclaim_phase phase;
    u64_vector batch; /* what this scan is about; afterwards, what it found pinned */
    size_t released, kept;
    uint64_t sessions[SESSION_IDS / 64]; /* that are still to be read */
    uint32_t session_id;
    struct holds_cursor cursor;
    struct holds_piece piece;
    uint64_t first_blocks[READ_EACH_MAX_FILES][HOLD_BLOCK_SLOTS]; /* of one group */
    struct sparse_set pinned;                                     /* by segment id and slot */
    bool fenced;

    uint64_t begun, finished, wanted; /* scans, counted */
    uint64_t cost, last_cost;
    uint64_t due_ns;
    bool must_poll;
    uint64_t poll_interval_ns;
};

/* Takes handles that have just been revoked. */
void reclaim_add(struct core *core, const uint64_t *handles, size_t count, uint64_t bytes);

/* While a scan reads: a client still holds this freed handle. */
void reclaim_note_pinned(struct core *core, uint64_t handle, enum hold_region region);

/* While a scan releases: leaves a pinned handle for the next scan. */
static inline void reclaim_keep(struct reclaim *reclaim, uint64_t handle)
{
    reclaim->batch.items[reclaim->kept++] = handle;
}

/* Brings the next scan closer, as freeing so many small objects would. That scan also reads the
 * clients' holds in longer slices. */
void reclaim_hasten(struct core *core, uint64_t weight);

/* Both ask for a scan that covers the arena. reclaim_later() is for when something has changed, and
 * the scan comes soon. reclaim_poll() is for waiting on a pin, whose end no client reports, and the
 * scans come at growing intervals. */
void reclaim_later(struct core *core, struct arena *arena);
void reclaim_poll(struct core *core, struct arena *arena);

/* Asks for a scan that begins after this call, without delay. Returns a ticket. */
uint64_t reclaim_now(struct core *core);
bool reclaim_has_finished(const struct core *core, uint64_t ticket);

uint64_t reclaim_due_ns(const struct core *core);
void reclaim_step(struct core *core);

/* The next piece of a client's holds. False at their end. */
bool holds_read(struct core *core, struct session *session, struct holds_cursor *cursor,
                struct holds_piece *piece);

/* The arena in which a hold counts, or NULL. */
struct arena *hold_arena(const struct core *core, const struct session *session, uint64_t hold);
