/* Allocating: from stock where there is some, else by request. The client does the zeroing. */
#include "client/lib/allocating/free.h"
#include "client/lib/allocating/stock.h"
#include "client/lib/base/options.h"
#include "client/lib/link/call.h"
#include "client/lib/mapped/attachment.h"

#define ALLOC_OPTIONS_FIRST_SIZE 24U

/* The daemon needs time to reserve memory, so large allocations get a longer time-out. */
#define RESERVE_NS_PER_BYTE 8U

#define CACHE_LINE_BYTES 64U
#define PREFETCH_MAX_BYTES 1024U
#define PREFETCH_HANDLES 8

struct allocation {
    uint64_t arena;
    size_t size;
    struct hd_alloc_options options;
};

static int compare_ranges(const void *left, const void *right)
{
    uint32_t a = *(const uint32_t *)left;
    uint32_t b = *(const uint32_t *)right;
    return (a > b) - (a < b);
}

/* The first of the sorted fresh ranges that ends after the page. */
static size_t find_range(const Wire__Reply *reply, uint64_t page)
{
    size_t low = 0;
    for (size_t high = reply->n_fresh / 2; low < high;) {
        size_t middle = (low + high) / 2;
        if ((uint64_t)reply->fresh[middle * 2] + reply->fresh[middle * 2 + 1] <= page)
            low = middle + 1;
        else
            high = middle;
    }
    return low * 2;
}

/* A large object's fresh pages are zero already, and are left untouched. */
static void zero_large(char *data, uint64_t offset, uint64_t size, const Wire__Reply *reply)
{
    uint64_t end = offset + size;

    for (size_t i = find_range(reply, offset / PAGE_BYTES); offset < end; i += 2) {
        uint64_t fresh = i + 1 < reply->n_fresh ? (uint64_t)reply->fresh[i] * PAGE_BYTES : end;
        if (fresh > offset)
            memset(data + offset, 0, min_u64(fresh, end) - offset);
        offset = fresh >= end ? end : fresh + (uint64_t)reply->fresh[i + 1] * PAGE_BYTES;
    }
}

static void zero_objects(hd_client *client, const struct attachment *attachment, size_t size,
                         Wire__Reply *reply)
{
    if (size > SMALL_MAX_BYTES && reply->n_fresh > 2)
        qsort(reply->fresh, reply->n_fresh / 2, 2 * sizeof(uint32_t), compare_ranges);
    for (size_t i = 0; i < reply->n_handles; i++) {
        char *bytes = hd_deref(client, reply->handles[i]);
        if (bytes && size > SMALL_MAX_BYTES)
            zero_large(attachment->data, (uint64_t)(bytes - attachment->data), size, reply);
        else if (bytes)
            zero_small(bytes, size);
    }
}

static struct deadline deadline_after(const hd_client *client, uint64_t extra_ns)
{
    return (struct deadline){link_deadline(client).ns + extra_ns, false};
}

static int request_batch(hd_client *client, const struct attachment *attachment,
                         const struct allocation *wanted, uint32_t count, hd_handle *out)
{
    const struct hd_alloc_options *options = &wanted->options;
    Wire__Allocate *allocate =
        MESSAGE(Allocate, allocate, .size = wanted->size, .count = count, .has_alignment = true,
                .alignment = options->alignment, .has_type = options->type[0] != 0,
                .type = string_to_wire(options->type), .has_owned = options->flags & HD_ALLOC_OWNED,
                .owned = true);
    Wire__Request request = request_on(wanted->arena, REQUEST(ALLOCATE, allocate, allocate));
    uint64_t extra_ns = min_u64(wanted->size * count, ARENA_MAX_BYTES) * RESERVE_NS_PER_BYTE;
    CALL(call);

    /* Queued frees of large objects keep much memory in use, so send them before asking for
     * more. */
    if (wanted->size > SMALL_MAX_BYTES)
        frees_send_all(client);
    int r = call_run_until(client, request, deadline_after(client, extra_ns), &call);
    if ((r == -ENOSPC || r == -EDQUOT) && free_own_reserves(client))
        r = call_run_until(client, request, deadline_after(client, extra_ns), &call);
    if (r < 0)
        return r;
    if (call->reply->n_handles != count)
        return FAIL(EPROTO, "the daemon's reply has the wrong number of handles");
    attachment_catch_up(attachment);
    populate_fresh(attachment->data, call->reply);
    if (!(options->flags & HD_ALLOC_UNZEROED))
        zero_objects(client, attachment, wanted->size, call->reply);
    memcpy(out, call->reply->handles, count * sizeof(*out));
    return 0;
}

static int request_all(hd_client *client, const struct attachment *attachment,
                       const struct allocation *wanted, size_t count, hd_handle *out)
{
    for (size_t done = 0; done < count; done += BATCH_MAX_HANDLES) {
        int r = request_batch(client, attachment, wanted,
                              (uint32_t)min_u64(count - done, BATCH_MAX_HANDLES), out + done);
        if (r < 0) {
            struct saved_error error;
            error_save(&error);
            frees_roll_back(client, out, done, r != -ETIMEDOUT && r != -EINTR);
            memset(out, 0, done * sizeof(*out));
            return error_restore(&error);
        }
    }
    return 0;
}

static int check_allocation(struct allocation *wanted)
{
    struct hd_alloc_options *options = &wanted->options;

    if (wanted->size > INT64_MAX)
        return FAIL(ERANGE, "the size %" PRId64 " is negative", (int64_t)wanted->size);
    if (wanted->size > ARENA_MAX_BYTES)
        return FAIL(ERANGE, "the size %zu is too large: an arena holds at most %" PRIu64 " GiB",
                    wanted->size, ARENA_MAX_BYTES / GIB);
    if (options->flags & ~(HD_ALLOC_OWNED | HD_ALLOC_UNZEROED))
        return FAIL(EINVAL, "unknown allocation flags 0x%x", options->flags);
    if (options->alignment > ALIGNMENT_MAX_BYTES || (options->alignment & (options->alignment - 1)))
        return FAIL(EINVAL, "alignment %u is not a power of two up to %u", options->alignment,
                    ALIGNMENT_MAX_BYTES);
    options->alignment = max_u32(options->alignment, BLOCK_UNIT_BYTES);
    options->type = options->type ? options->type : "";
    if (strnlen(options->type, TYPE_MAX_BYTES + 1) > TYPE_MAX_BYTES)
        return FAIL(EINVAL, "the type tag is too long: the limit is %u bytes", TYPE_MAX_BYTES);
    return 0;
}

/* Zeroing a large object takes far longer than the request that stock would save. */
static int take_from_stock(const struct attachment *attachment, const struct allocation *wanted,
                           hd_handle *out)
{
    bool is_zeroed = !(wanted->options.flags & HD_ALLOC_UNZEROED);
    struct stock_kind kind = stock_kind_for(attachment, wanted->size, wanted->options.alignment);
    struct stock_offer offer;

    kind.owned = wanted->options.flags & HD_ALLOC_OWNED;
    kind.type = wanted->options.type;
    if (kind.block_bytes > (is_zeroed ? SMALL_MAX_BYTES : LARGE_STOCK_OBJECT_MAX_BYTES))
        return STOCK_EMPTY;

    int r = stock_try(attachment, &kind, wanted->size, &offer);
    if (r != 0)
        return r;
    *out = *offer.stock->next;
    if (is_zeroed)
        zero_small(offer.bytes, wanted->size);
    stock_issue_unzeroed(offer.stock, offer.bytes, wanted->size);
    return 0;
}

static int allocate(hd_client *client, const struct allocation *wanted, size_t count,
                    hd_handle *out)
{
    struct attachment *attachment = NULL;

    int r = attachment_make_writable(client, wanted->arena, &attachment);
    if (r != 0 || (count == 1 && (r = take_from_stock(attachment, wanted, out)) != STOCK_EMPTY))
        return r;

    /* Refuse at once what can never fit. Batch by batch, it would fill the arena for everybody else
     * before it failed. */
    const struct table_identity *identity = &attachment->table->identity;
    if (count > BATCH_MAX_HANDLES &&
        (count > identity->max_objects ||
         block_bytes_for(wanted->size, wanted->options.alignment) > identity->max_bytes / count))
        return FAIL(ENOSPC,
                    "arena %u can never hold %zu objects of %zu bytes: its max_objects is %" PRIu64
                    " and its max_bytes %" PRIu64,
                    handle_id(wanted->arena), count, wanted->size, identity->max_objects,
                    identity->max_bytes);
    return request_all(client, attachment, wanted, count, out);
}

int hd_alloc_with(hd_client *client, hd_arena arena, size_t size, size_t count,
                  const struct hd_alloc_options *options, hd_handle *out)
{
    struct allocation wanted = {arena.raw, size, {0}};

    if (count == 1)
        *out = HD_NULL;
    int r =
        options_copy(&wanted.options, sizeof(wanted.options), ALLOC_OPTIONS_FIRST_SIZE, options);
    if (r < 0 || (r = check_allocation(&wanted)) < 0)
        return r;

    struct thread *thread = thread_for(client);
    if (!thread)
        return -ENOMEM;
    uint64_t outer = allocation_begin(thread, arena.raw);
    r = allocate(client, &wanted, count, out);

    /* If an interrupt check has forked, the child has another state for this thread. */
    if ((thread = thread_for(client)))
        allocation_end(thread, outer);
    return r;
}

int hd_alloc_many(hd_client *client, hd_arena arena, size_t size, size_t count, hd_handle *out)
{
    return hd_alloc_with(client, arena, size, count, NULL, out);
}

/* A thread with many sizes comes back to a stock only now and then, so the processor does not guess
 * what it will touch there. Each step of finding and zeroing an object is therefore fetched one
 * allocation before the next step needs it. */
static void prefetch_next_objects(const hd_client *client, const struct stock *stock)
{
    uint64_t wanted = min_u64(stock->kind.block_bytes, PREFETCH_MAX_BYTES);
    void *bytes;

    if (stock->end - stock->next > PREFETCH_HANDLES)
        __builtin_prefetch(stock->next + PREFETCH_HANDLES);
    if (stock->end - stock->next <= 2)
        return;
    prefetch_word(client, stock->next[2]);
    if (hd_find_bytes(client, stock->next[1], &bytes))
        for (uint64_t offset = 0; offset < wanted; offset += CACHE_LINE_BYTES)
            prefetch_for_writing((char *)bytes + offset);
}

/* Apart from hd_alloc(), which then needs no stack frame for smaller objects. */
static __attribute__((noinline)) int issue_and_prefetch(const hd_client *client,
                                                        struct stock *stock, void *bytes,
                                                        size_t size, hd_handle *out, uint64_t outer)
{
    prefetch_next_objects(client, stock);
    stock_issue(stock, bytes, size, out);
    allocation_end(stock->thread, outer);
    return 0;
}

int hd_alloc(hd_client *client, hd_arena arena, size_t size, hd_handle *out)
{
    struct thread *thread = thread_current(client);
    struct stock *stock = thread && size <= SMALL_MAX_BYTES ? *stock_recent(thread, size) : NULL;
    void *bytes;

    if (UNLIKELY(!stock || stock->kind.arena != arena.raw || stock->next == stock->refill_at))
        return hd_alloc_with(client, arena, size, 1, NULL, out);

    uint64_t outer = allocation_begin(thread, arena.raw);
    if (UNLIKELY(!hd_find_bytes(client, *stock->next, &bytes))) {
        allocation_end(thread, outer);
        return hd_alloc_with(client, arena, size, 1, NULL, out);
    }
    if (stock->is_one_of_many || size > ZERO_INLINE_MAX_BYTES)
        return issue_and_prefetch(client, stock, bytes, size, out, outer);

    /* A lone stock's objects mostly follow each other, but the processor stops at each page. */
    __builtin_prefetch((char *)bytes + PREFETCH_MAX_BYTES);
    stock_issue(stock, bytes, size, out);
    allocation_end(thread, outer);
    return 0;
}
