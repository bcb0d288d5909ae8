/* The client's half of stock; shm/stock.h has the protocol. A stock belongs to one thread. */
#pragma once

#include "client/lib/allocating/pace.h"
#include "client/lib/link/call.h"
#include "client/lib/mapped/attachment.h"
#include "client/lib/threads/thread.h"
#include "shm/size_class.h"
#include "shm/stock.h"
#include "shm/support/map.h"
#include "shm/table.h"

/* What all objects of a stock have in common. */
struct stock_kind {
    uint64_t arena;
    uint64_t block_bytes;
    uint32_t alignment;
    bool trailer, owned;
    const char *type; /* "": none */
};

struct stock {
    const hd_handle *next;
    const hd_handle *refill_at; /* here hd_alloc() asks for the next batch, ahead of need */
    uint32_t *cursor;
    uint32_t position;
    bool is_one_of_many; /* the thread has refilled another stock between this one's batches */
    struct stock_kind kind;

    struct thread *thread;
    const hd_handle *end;
    u64_vector batch;
    struct call *refill;
    bool has_asked;
    bool is_refill_needed; /* the refill under way must bring an object, or say why not */
    bool was_used_lately;  /* of a large stock: since the last look for idle ones */
    struct pace pace;      /* of a large stock */
    uint64_t key;
    uint32_t batch_size; /* of the next request */
    uint32_t misses;     /* allocations without stock, since it was made or ran dry */
    char type[TYPE_MAX_BYTES + 1];
};

/* All stocks of one thread. */
struct stocks {
    struct stock *recent[SIZE_CLASSES * 2]; /* see stock_recent() */
    struct stock *last_large;               /* the large stock that was used last, or NULL */
    struct map by_kind;                     /* by the kind's hash */
    size_t count_after_sweep;               /* when those of dead arenas were last dropped */
    uint64_t frees_since_refill, last_refilled_key;
    uint64_t allocating_in; /* see allocation_begin() */
    uint32_t large_refills; /* since the last look for idle large stocks */
};

static inline struct stocks *stocks_of(struct thread *thread)
{
    return STATE_IN(struct stocks, thread->stocks);
}

/* An allocation writes into its arena without a pin. If the thread stalls and the arena ends
 * meanwhile, no later arena may get those addresses, so the thread says where it is at work. That
 * needs no fence: addresses are reused only long after their arena's end.
 *
 * Returns what to give to allocation_end(), since an interrupt check may allocate too. */
static inline uint64_t allocation_begin(struct thread *thread, uint64_t arena)
{
    uint64_t outer = stocks_of(thread)->allocating_in;

    STORE_RELAXED(stocks_of(thread)->allocating_in, arena);
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
    return outer;
}

/* Release: pairs with the acquire in stocks_allocate_in_ended_arena(). */
static inline void allocation_end(struct thread *thread, uint64_t outer)
{
    STORE_RELEASE(stocks_of(thread)->allocating_in, outer);
}

/* Of any thread of the client, whose lock this needs. */
bool stocks_allocate_in_ended_arena(const hd_client *client);

#define ZERO_INLINE_MAX_BYTES 128U

static inline void zero_small(char *bytes, size_t size)
{
    if (size > ZERO_INLINE_MAX_BYTES) {
        memset(bytes, 0, size);
        return;
    }

    /* A block is a multiple of 16 bytes, so two fixed-size stores, which may overlap, cover it
     * without a loop. */
    size_t last = size == 0 ? 0 : (size - 1) / BLOCK_UNIT_BYTES * BLOCK_UNIT_BYTES;
    if (size > 64) {
        memset(bytes, 0, 64);
        memset(bytes + last - 48, 0, 64);
    } else if (size > 32) {
        memset(bytes, 0, 32);
        memset(bytes + last - 16, 0, 32);
    } else {
        memset(bytes, 0, 16);
        memset(bytes + last, 0, 16);
    }
}

/* `bytes` are those of the stock's next handle. */
static inline void stock_issue_unzeroed(struct stock *stock, void *bytes, size_t size)
{
    stock->next++;
    if (stock->kind.trailer)
        trailer_write(bytes, stock->kind.block_bytes, size);
    cursor_advance(stock->cursor, ++stock->position);
}

static inline void stock_issue(struct stock *stock, void *bytes, size_t size, hd_handle *out)
{
    *out = *stock->next;
    zero_small(bytes, size);
    stock_issue_unzeroed(stock, bytes, size);
}

/* Where the thread remembers the stock that last served a plain hd_alloc() of this size. */
static inline struct stock **stock_recent(struct thread *thread, size_t size)
{
    uint32_t size_class = size_class_of(size);
    return &stocks_of(thread)->recent[size_class * 2 + (size != size_class_bytes(size_class))];
}

/* Reserving memory takes time, which is added to the time-out. */
#define RESERVE_NS_PER_BYTE 8U

/* Untyped and unowned. Large sizes are rounded up a little, so that similar ones share a stock. */
struct stock_kind stock_kind_for(const struct attachment *attachment, size_t size,
                                 uint32_t alignment);

/* A stock whose next handle is ready to be issued, and that object's bytes. */
struct stock_offer {
    struct stock *stock;
    void *bytes;
};

#define STOCK_EMPTY 1

/* For an arena that is writable. The first gives STOCK_EMPTY where stock is not worthwhile or not
 * to be had, and the caller then allocates by request. The second gets an object of any size, or
 * fails as an allocation would. */
int stock_try(const struct attachment *attachment, const struct stock_kind *kind, size_t size,
              struct stock_offer *out);
int stock_demand(hd_client *client, const struct stock_kind *kind, size_t size,
                 struct stock_offer *out);

/* Does now what the next allocation of a large object would do: asks for a batch, or reads the
 * reply. Call it after sending a message: the receiver is then at work, and so the system call
 * delays nobody. */
void stocks_work_ahead(hd_client *client);

/* Gives this thread's stock in the arena back to the daemon. */
void stocks_give_back(hd_client *client, uint64_t arena);

/* With the client's lock. */
void stocks_end(struct thread *thread, enum ending ending);

/* For when an arena or a quota is full: gives this thread's stock back, and sends all queued frees.
 * True if there were any, so that a retry is worthwhile. */
bool free_own_reserves(hd_client *client);

/* call_simple() for a request that takes a slot, tried again after free_own_reserves(). */
int call_for_slot(hd_client *client, Wire__Request request, hd_handle *out);

/* Counts a thread's frees. One that frees much and allocates nothing gives its stock back, since
 * unused stock keeps scattered pages resident. */
void stocks_note_frees(struct thread *thread, size_t count);

/* Faults in the pages that the reply reports as newly reserved. Doing that together is several
 * times cheaper than one by one. */
void populate_fresh(char *data, const Wire__Reply *reply);
