/* A queue: an object in a byte arena, whose slot has META_QUEUE. It is this header and then its
 * first ring. The daemon makes it, and afterwards reads and writes it only with pread and pwrite.
 *
 * An end is one open use of a queue. The queue lists its ends, and each end has a ledger in its
 * client's holds file. The next daemon believes in an end only if the two agree, since each of them
 * can be forged, but by different clients. */
#pragma once

#include "shm/lookup.h"
#include "shm/queue/ring.h"

#define QUEUE_MAGIC 0x31657571646e6168U /* "handque1" */
#define QUEUE_TYPE_TAG "hd_queue"

/* The values of the public HD_QUEUE_* flags. */
enum queue_flag {
    QUEUE_BROADCAST = 0x1,
    QUEUE_UNBOUNDED = 0x2,
    QUEUE_FLAGS = 0x3,
};

/* How ends wait. A waiter arms the bell, looks at the queue once more, and sleeps: on the futex
 * `rings`, or in a poll of the queue's pipe. Whoever changes the queue then looks at `armed`.
 *
 * A ringer disarms only after it has woken the waiters, so one that is stopped in between hides
 * nobody from the other ringers. Each arming also adds BELL_ARMED_AGAIN, which makes a disarming
 * fail if a waiter has come since. */
struct bell {
    _Alignas(APART_BYTES) uint32_t rings;
    uint32_t armed;
};

enum bell_bit {
    BELL_SLEEPERS = 0x1,
    BELL_POLLERS = 0x2,
    BELL_WAITERS = 0x3,
    BELL_ARMED_AGAIN = 0x4,
};

struct queue_counts {
    uint64_t sent, received, repeats;
};

static inline void counts_add(struct queue_counts *total, const struct queue_counts *part)
{
    total->sent += part->sent;
    total->received += part->received;
    total->repeats += part->repeats;
}

#define QUEUE_MAX_RINGS 16U

struct queue_header {
    uint64_t magic;
    uint32_t capacity; /* of the first ring */
    uint32_t flags;
    uint32_t max_deliveries;
    uint32_t is_ended; /* a sender has marked the end */

    /* Receivers that may only read cannot arm a bell, so the daemon keeps these bits on for them.
     */
    uint32_t always_armed;

    /* Part of the name of the queue's pipe, so that no other user can take that name first. */
    uint32_t pipe_salt;

    /* When the last ring of an unbounded queue is full, a sender adds a larger one. Senders use the
     * last, and receivers drain the earlier ones first. The first entry is not used. */
    uint64_t rings[QUEUE_MAX_RINGS];

    struct queue_counts counts; /* of the ends that are closed; written by the daemon */
    struct bell arrivals, departures;

    /* Written by the daemon: [polls:1 | writes:1 | ledger number:14 | client:16], or 0. */
    _Alignas(APART_BYTES) uint32_t ends[QUEUE_MAX_ENDS];
};
_Static_assert(sizeof(struct queue_header) == 512 + 16 * KIB, "the layout is fixed");

#define END_WRITES 0x40000000U
#define END_POLLS 0x80000000U

static inline uint32_t end_entry_client(uint32_t entry)
{
    return entry & 0xffffU;
}

static inline uint32_t end_entry_ledger(uint32_t entry)
{
    return entry >> 16 & 0x3fffU;
}

static inline uint64_t queue_bytes(uint32_t capacity)
{
    return sizeof(struct queue_header) + ring_bytes(capacity);
}

static inline uint32_t queue_ring_capacity(uint32_t first_capacity, uint32_t ring)
{
    return (uint32_t)min_u64((uint64_t)first_capacity << 2 * ring, QUEUE_MAX_CAPACITY);
}

/* ---- Ledgers ---- */

#define DONE_BLOCK_HANDLES 2048U
#define DONE_MAX_BLOCKS 64U

/* What the daemon must free if the end's process dies. A message is always listed here or in a
 * place, and enters the one before it leaves the other. An entry may be stale: freeing it again
 * does nothing. The daemon reads each array only up to its count. */
struct ledger_header {
    uint64_t queue; /* written by the daemon; 0: the ledger is not in use */

    /* While this is set the daemon frees what is done from time to time, so that it does not stay
     * when the end falls idle. The end sets it, and says so; the daemon clears it. */
    uint32_t is_watched;

    uint32_t held_places; /* at least as many as the end holds */
    uint32_t loan_count;
    uint32_t done_count;
    uint64_t finished; /* messages that have gone into `done` */
    struct queue_counts counts;
    uint32_t forwarding_to; /* the ledger of the end through which it last sent a message on */
    uint32_t reserved;
};

struct ledger {
    struct ledger_header header;
    uint64_t loans[END_MAX_LOANS];
    uint64_t done[DONE_MAX_BLOCKS][DONE_BLOCK_HANDLES];
};
_Static_assert(sizeof(struct ledger) == MIB + 512 * KIB, "the layout is fixed");

static inline uint64_t ledger_offset(uint32_t number)
{
    return HOLDS_FILE_BYTES + (uint64_t)number * sizeof(struct ledger);
}
