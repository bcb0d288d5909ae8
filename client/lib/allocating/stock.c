#include "client/lib/allocating/stock.h"

#include "client/lib/allocating/free.h"
#include "client/lib/base/through_daemon.h"
#include "client/lib/link/call.h"
#include "client/lib/mapped/attachment.h"
#include "proto/steps.h"

#include <sys/mman.h>

/* A thread that allocates once or twice gets no stock; after that, batches grow fourfold. */
#define MISSES_BEFORE_STOCK 2U
#define FIRST_BATCH 8U
#define BATCH_MAX_BYTES (256U << 10)

/* Smaller batches for a thread that alternates between several stocks. */
#define SHARED_BATCH_MAX_OBJECTS 1024U

/* For the bytes in a batch of large objects, see pace.h. */
#define LARGE_BATCH_MAX_OBJECTS 128U
#define LARGE_REFILLS_PER_REVIEW 64U

#define AHEAD_MIN_BATCH 16U
#define AHEAD_AFTER_OBJECTS 8U
#define POPULATE_MAX_PAGES 16384U
#define SWEEP_MIN_STOCKS 64U
#define WORDS_PER_LINE 8U
#define REVIEW_FREES 32768U
#define IDLE_FREES_PER_OBJECT 4U

void populate_fresh(char *data, const Wire__Reply *reply)
{
    for (size_t i = 0; i + 1 < reply->n_fresh; i += 2)
        if (reply->fresh[i + 1] > 1 && reply->fresh[i + 1] <= POPULATE_MAX_PAGES)
            madvise(data + (uint64_t)reply->fresh[i] * PAGE_BYTES,
                    (uint64_t)reply->fresh[i + 1] * PAGE_BYTES, MADV_POPULATE_WRITE);
}

static uint32_t first_batch(const struct stock_kind *kind)
{
    return kind->block_bytes > SMALL_MAX_BYTES ? 1 : FIRST_BATCH;
}

static uint32_t stock_left(const struct stock *stock)
{
    return (uint32_t)(stock->end - stock->next);
}

static Wire__Allocate objects_of(const struct stock *stock, uint32_t count)
{
    const struct stock_kind *kind = &stock->kind;
    return *MESSAGE(Allocate, allocate, .size = kind->block_bytes, .count = count,
                    .has_alignment = true, .alignment = kind->alignment,
                    .has_type = kind->type[0] != 0, .type = string_to_wire(kind->type),
                    .has_owned = kind->owned, .owned = true);
}

static Wire__Refill refill_of(const struct stock *stock, Wire__Allocate *objects)
{
    return *MESSAGE(Refill, refill, .key = stock->key, .cursor = stock->position,
                    .first = stock->position + stock_left(stock), .objects = objects,
                    .has_trailer = stock->kind.trailer, .trailer = true,
                    .has_needed = stock->is_refill_needed, .needed = true);
}

static bool is_large(const struct stock *stock)
{
    return stock->kind.block_bytes > SMALL_MAX_BYTES;
}

static uint32_t batch_limit(const struct stock *stock)
{
    uint64_t objects = stock->is_one_of_many ? SHARED_BATCH_MAX_OBJECTS : BATCH_MAX_HANDLES;
    uint64_t bytes = BATCH_MAX_BYTES;

    if (is_large(stock)) {
        objects = LARGE_BATCH_MAX_OBJECTS;
        bytes = pace_batch_bytes(&stock->pace);
    }
    return (uint32_t)max_u64(min_u64(objects, bytes / stock->kind.block_bytes), 1);
}

static int ask_for_more(hd_client *client, struct stock *stock, bool is_needed)
{
    struct thread *thread = stock->thread;

    if (is_large(stock))
        pace_next_batch(&stock->pace);

    stock->is_one_of_many = stocks_of(thread)->last_refilled_key != stock->key;
    uint32_t limit = batch_limit(stock);

    stock->is_refill_needed = is_needed;
    Wire__Allocate objects = objects_of(stock, min_u32(stock->batch_size, limit));
    Wire__Refill refill = refill_of(stock, &objects);

    /* What this thread has freed makes the warmest buffers. */
    if (is_large(stock)) {
        stocks_of(thread)->large_refills++;
        frees_send_all(client);
    }
    stocks_of(thread)->frees_since_refill = 0;
    stocks_of(thread)->last_refilled_key = stock->key;
    stock->has_asked = true;
    stock->refill_at = stock->end;
    stock->batch_size = min_u32(stock->batch_size * 4, limit);

    int r = call_start(client, request_on(stock->kind.arena, REQUEST(REFILL, refill, &refill)),
                       &stock->refill);
    if (is_large(stock))
        pace_count_request(&stock->pace, stock->pace.began_ns);
    return r;
}

/* A wait for new pages is no reason for larger batches, which would need more new pages. */
static int wait_for_batch(struct stock *stock)
{
    uint64_t began_ns = is_large(stock) ? monotonic_ns() : 0;

    int r = call_wait(stock->refill, stock->kind.block_bytes * RESERVE_NS_PER_BYTE);
    if (r == 0 && is_large(stock) && stock->refill->reply->n_fresh == 0)
        pace_count_request(&stock->pace, began_ns);
    return r;
}

/* False if the batch is empty, or cannot be had. */
static bool install_batch(hd_client *client, struct stock *stock, const Wire__Reply *reply)
{
    size_t count = steps_count(HANDLE_LIST(reply));
    struct attachment *attachment = attachment_find(client, stock->kind.arena);

    /* Under the lock, so that fork() finds the vector whole. */
    client_lock(client);
    bool has_room = VECTOR_RESERVE(&stock->batch, count);
    client_unlock(client);
    if (count == 0 || !attachment || !has_room ||
        !steps_expand(HANDLE_LIST(reply), stock->batch.items))
        return false;

    ACQUIRE_THROUGH_DAEMON();
    attachment_catch_up(attachment);
    populate_fresh(attachment->data, reply);
    for (size_t i = 0; i < count; i += WORDS_PER_LINE)
        prefetch_word(client, stock->batch.items[i]);
    stock->cursor = (uint32_t *)(void *)(attachment->data + cursor_offset(reply->lane));
    stock->next = stock->batch.items;
    stock->end = stock->next + count;
    stock->refill_at = count >= AHEAD_MIN_BATCH ? stock->next + AHEAD_AFTER_OBJECTS : stock->end;
    if (is_large(stock) && count > 1)
        stock->refill_at = stock->next + min_u64(count / 2 + 1, count - 1);
    return true;
}

/* STOCK_EMPTY if no object came. Only a refill that was needed has a refusal that counts. */
static int take_batch(hd_client *client, struct stock *stock, bool is_needed)
{
    int r = stock->refill ? 0 : ask_for_more(client, stock, is_needed);
    if (r == 0)
        r = wait_for_batch(stock);
    if (r == -ETIMEDOUT || r == -EINTR)
        return hd_fail(r, "%s", hd_last_error()); /* the refill stays; nothing is in doubt */

    stock->next = stock->refill_at = stock->end = NULL;
    bool is_filled = r == 0 && install_batch(client, stock, stock->refill->reply);
    call_end(&stock->refill);
    if (is_filled)
        return 0;
    stock->misses = 0;
    stock->batch_size = first_batch(&stock->kind);
    if (!is_needed || !stock->is_refill_needed)
        return STOCK_EMPTY;
    return r < 0                                        ? r
           : attachment_find(client, stock->kind.arena) ? fail_no_memory()
                                                        : fail_stale(stock->kind.arena);
}

/* With the client's lock, as are the next two. */
static void stock_free(struct thread *thread, struct stock *stock, bool tell_daemon)
{
    Wire__Allocate objects = objects_of(stock, 0);
    Wire__Refill refill = refill_of(stock, &objects);

    VECTOR_FREE(&stock->batch);
    call_end_locked(&stock->refill);
    if (tell_daemon && stock->has_asked)
        call_post(thread->inline_part.client,
                  request_on(stock->kind.arena, REQUEST(REFILL, refill, &refill)), NULL);
    free(stock);
}

static bool is_dead(const hd_client *client, const struct stock *stock)
{
    return !attachment_find(client, stock->kind.arena);
}

/* Which stocks to drop. Those of dead arenas always go. */
enum drop {
    DROP_ONLY_DEAD,
    DROP_IDLE_LARGE,
    DROP_ONE_ARENA,
    DROP_ALL,
    DROP_ALL_SILENTLY, /* without telling the daemon */
};

static bool is_spared(struct stock *stock, enum drop drop, uint64_t arena)
{
    bool was_used_lately = stock->was_used_lately;

    if (drop != DROP_IDLE_LARGE)
        return drop == DROP_ONLY_DEAD || (drop == DROP_ONE_ARENA && stock->kind.arena != arena);
    stock->was_used_lately = false;
    return was_used_lately || !is_large(stock);
}

/* `arena` is for DROP_ONE_ARENA. True if a stock that went had objects, or had asked for some. */
static bool drop_stocks(struct thread *thread, enum drop drop, uint64_t arena)
{
    const hd_client *client = thread->inline_part.client;
    struct map kept = {0};
    bool had_any = false;

    MAP_FOR_EACH (entry, &stocks_of(thread)->by_kind) {
        struct stock *stock = entry->pointer;
        bool is_live = drop != DROP_ALL_SILENTLY && !is_dead(client, stock);
        bool stays = is_live && is_spared(stock, drop, arena);
        struct map_entry *place = stays ? map_put(&kept, entry->key) : NULL;
        if (place) {
            place->pointer = stock;
            continue;
        }
        had_any |= stock->next != stock->end || stock->refill;
        stock_free(thread, stock, is_live);
    }
    map_free(&stocks_of(thread)->by_kind);
    stocks_of(thread)->by_kind = kept;
    stocks_of(thread)->count_after_sweep = kept.count;
    memset(stocks_of(thread)->recent, 0, sizeof(stocks_of(thread)->recent));
    stocks_of(thread)->last_large = NULL;
    return had_any;
}

bool stocks_allocate_in_ended_arena(const hd_client *client)
{
    LIST_FOR_EACH (struct thread, thread, &threads_of(client)->all, client_link) {
        uint64_t arena = LOAD_ACQUIRE(stocks_of(thread)->allocating_in);
        if (arena != 0 && !arena_exists(client, arena))
            return true;
    }
    return false;
}

void stocks_end(struct thread *thread, enum ending ending)
{
    drop_stocks(thread, ending == ENDING_THREAD ? DROP_ALL : DROP_ALL_SILENTLY, 0);
}

static bool give_back(hd_client *client, enum drop drop, uint64_t arena)
{
    struct thread *thread = thread_for(client);
    HOLD_LOCK(client);
    return thread && drop_stocks(thread, drop, arena);
}

void stocks_give_back(hd_client *client, uint64_t arena)
{
    give_back(client, DROP_ONE_ARENA, arena);
}

bool free_own_reserves(hd_client *client)
{
    bool had_stock = give_back(client, DROP_ALL, 0);
    return frees_send_all(client) || had_stock;
}

int call_for_slot(hd_client *client, Wire__Request request, hd_handle *out)
{
    int r = call_simple(client, request, out);
    return (r == -ENOSPC || r == -EDQUOT) && free_own_reserves(client)
               ? call_simple(client, request, out)
               : r;
}

void stocks_note_frees(struct thread *thread, size_t count)
{
    uint64_t before = stocks_of(thread)->frees_since_refill;
    uint64_t in_stock = 0;

    stocks_of(thread)->frees_since_refill += count;
    if (stocks_of(thread)->frees_since_refill / REVIEW_FREES == before / REVIEW_FREES)
        return;
    MAP_FOR_EACH (entry, &stocks_of(thread)->by_kind)
        in_stock += stock_left(entry->pointer);
    if (stocks_of(thread)->by_kind.count > 0 &&
        stocks_of(thread)->frees_since_refill >= in_stock * IDLE_FREES_PER_OBJECT)
        give_back(thread->inline_part.client, DROP_ALL, 0);
}

static uint64_t hash_kind(const struct stock_kind *kind)
{
    uint64_t hash = kind->arena ^ (uint64_t)kind->block_bytes << 2 ^ (uint64_t)kind->trailer << 1 ^
                    kind->owned ^ (uint64_t)kind->alignment << 50;
    for (const char *at = kind->type; *at; at++)
        hash = (hash ^ (uint8_t)*at) * 0x100000001b3U;
    return hash | (uint64_t)1 << 63;
}

static bool is_same_kind(const struct stock_kind *a, const struct stock_kind *b)
{
    return a->arena == b->arena && a->block_bytes == b->block_bytes && a->trailer == b->trailer &&
           a->alignment == b->alignment && a->owned == b->owned && strcmp(a->type, b->type) == 0;
}

/* The daemon knows a stock by its key, which is unique among all threads of the client. */
static uint64_t next_key(hd_client *client)
{
    return ++*STATE_IN(uint64_t, client->stock_keys);
}

static struct stock *stock_new(struct thread *thread, const struct stock_kind *kind, uint64_t hash)
{
    hd_client *client = thread->inline_part.client;
    HOLD_LOCK(client);

    if (stocks_of(thread)->by_kind.count >=
        stocks_of(thread)->count_after_sweep * 2 + SWEEP_MIN_STOCKS)
        drop_stocks(thread, DROP_ONLY_DEAD, 0);
    struct stock *stock = calloc(1, sizeof(*stock));
    struct map_entry *entry = stock ? map_put(&stocks_of(thread)->by_kind, hash) : NULL;
    if (!entry) {
        free(stock);
        return NULL;
    }
    stock->thread = thread;
    stock->kind = *kind;
    stock->kind.type = memcpy(stock->type, kind->type, strlen(kind->type));
    stock->key = next_key(client);
    stock->batch_size = first_batch(kind);
    return entry->pointer = stock;
}

/* NULL if there can be none, as when another kind has the same hash. */
static struct stock *stock_for(hd_client *client, const struct stock_kind *kind, size_t size)
{
    struct thread *thread = thread_for(client);
    uint64_t hash = hash_kind(kind);

    if (!thread)
        return NULL;

    /* Large stock of sizes that are no longer asked for would use up the connection's share. */
    if (stocks_of(thread)->large_refills >= LARGE_REFILLS_PER_REVIEW) {
        stocks_of(thread)->large_refills = 0;
        give_back(client, DROP_IDLE_LARGE, 0);
    }

    struct stock *stock = map_get(&stocks_of(thread)->by_kind, hash);
    if (!stock)
        stock = stock_new(thread, kind, hash);
    if (!stock || !is_same_kind(&stock->kind, kind))
        return NULL;
    stock->was_used_lately = true;
    if (is_large(stock))
        stocks_of(thread)->last_large = stock;
    else if (kind->alignment == BLOCK_UNIT_BYTES && !kind->owned && kind->type[0] == 0)
        *stock_recent(thread, size) = stock;
    return stock;
}

struct stock_kind stock_kind_for(const struct attachment *attachment, size_t size,
                                 uint32_t alignment)
{
    uint64_t block_bytes = block_bytes_for(size, alignment);
    uint64_t step = min_u64(power_of_two_from(block_bytes) / 16, TRAILER_MAX_UNUSED_BYTES + 1);

    if (step > PAGE_BYTES && block_bytes <= LARGE_STOCK_OBJECT_MAX_BYTES &&
        block_bytes <= attachment->table->identity.max_bytes / STOCK_HEADROOM_SHARE)
        block_bytes = round_up(block_bytes, step);
    return (struct stock_kind){
        attachment->table->identity.arena, block_bytes, alignment, size != block_bytes, false, ""};
}

static int make_offer(hd_client *client, struct stock *stock, bool is_needed,
                      struct stock_offer *out)
{
    for (;;) {
        int r = stock->next == stock->end ? take_batch(client, stock, is_needed) : 0;
        if (r == STOCK_EMPTY && is_needed)
            continue;
        if (r != 0)
            return r;
        if (stock->next == stock->refill_at)
            ask_for_more(client, stock, false);

        *out = (struct stock_offer){stock, hd_deref(client, *stock->next)};
        if (out->bytes)
            return 0;

        /* Somebody has freed it by guessing, or has destroyed the arena. */
        stock->next++;
        stock->position++;
    }
}

void stocks_work_ahead(hd_client *client)
{
    struct thread *thread = thread_current(client);
    struct stock *stock = thread ? stocks_of(thread)->last_large : NULL;

    if (!stock || stock->next != stock->refill_at)
        return;
    if (stock->next != stock->end) {
        ask_for_more(client, stock, false);
    } else if (stock->refill) {
        HOLD_LOCK(client);
        if (!stock->refill->reply)
            link_poll(client);
    }
}

int stock_try(const struct attachment *attachment, const struct stock_kind *kind, size_t size,
              struct stock_offer *out)
{
    hd_client *client = attachment->client;
    struct stock *stock = stock_for(client, kind, size);

    if (!stock)
        return STOCK_EMPTY;

    bool is_expected = !stock->has_asked && LOAD_RELAXED(attachment->expects_stock);
    if (!is_expected && stock->misses < MISSES_BEFORE_STOCK) {
        stock->misses++;
        return STOCK_EMPTY;
    }
    stock->misses = MISSES_BEFORE_STOCK;
    return make_offer(client, stock, false, out);
}

int stock_demand(hd_client *client, const struct stock_kind *kind, size_t size,
                 struct stock_offer *out)
{
    struct stock *stock = stock_for(client, kind, size);

    /* Another kind may have the same hash. */
    if (!stock && give_back(client, DROP_ALL, 0))
        stock = stock_for(client, kind, size);
    return stock ? make_offer(client, stock, true, out) : fail_no_memory();
}
