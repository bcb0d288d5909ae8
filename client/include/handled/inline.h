/* The inline fast paths. Nothing here is for direct use. Include <handled/handled.h>.
 *
 * This code lives on in compiled programs, so the structs below never change. They are private
 * memory that the library fills in, and every miss goes to a library function: a later library can
 * change shared memory at will by leaving them empty. Each function is also exported, for callers
 * that take its address or cannot compile C. */
#ifndef HANDLED_INLINE_H
#define HANDLED_INLINE_H

#include "handled.h"

HD_BEGIN_DECLS

#define HD_INLINE_ALWAYS extern __inline__ __attribute__((gnu_inline, always_inline))
#ifndef HD_INLINE /* the library sets it once, to compile the exported copies */
#define HD_INLINE HD_INLINE_ALWAYS
#endif
#ifndef HD_RARELY_CALLED /* the library clears it, to compile those functions for speed */
#define HD_RARELY_CALLED __attribute__((cold))
#endif
#define HD_LIKELY(condition) __builtin_expect(!!(condition), 1)

/* The start of every hd_client. Indexed by segment id; `words` is biased so that the low 32 bits
 * of a handle index it, and those below `ends` are backed by memory. */
struct hd_lookup {
    uint32_t ends[65536];
    const uint64_t *words[65536];
    char *bases[65536];
    uint32_t value_ends[65536];
};

/* Follows the struct hd_lookup. An object keeps its size and its type for life, and no handle is
 * issued twice. So what the library has once found out about a handle stays true, and only whether
 * it is still live must be checked each time. These two caches have such findings. An entry is the
 * handle XOR a 16-bit finding that is not 0, at the handle's hd_finding_index(). */
struct hd_findings {
    uint64_t types[65536]; /* the number of a struct hd_type_check that the object has passed */
    uint64_t sizes[65536]; /* the object has at least this many bytes */
    uint64_t withdrawals;  /* rises before an address range can go to another arena */
    uint64_t reserved[7];
};

/* A type tag and a size, as for hd_deref_as(). The library sets `number`, which starts as 0. */
struct hd_type_check {
    const char *tag;
    size_t min_size;
    uint64_t number;
};

/* The start of the calling thread's state for the client that it used last. Never NULL. */
struct hd_thread {
    hd_client *client;
    uintptr_t innermost;
    hd_handle *next_pin;
    hd_handle *pin_limit;
};
HD_API extern __thread struct hd_thread *hd_this_thread __attribute__((tls_model("initial-exec")));

HD_API void *hd_deref_slow(hd_client *client, hd_handle handle) __attribute__((cold));
HD_API void *hd_deref_checked_slow(hd_client *client, hd_handle handle,
                                   struct hd_type_check *check) HD_RARELY_CALLED;
HD_API int hd_read_slow(hd_client *client, hd_handle handle, size_t offset, void *buffer,
                        size_t length) HD_RARELY_CALLED;
HD_API void *hd_pin_slow(hd_scope *scope, hd_handle handle) __attribute__((cold));
HD_API int hd_scope_open_slow(hd_client *client, hd_scope *scope) __attribute__((cold));

/* A program tells the library which release's headers it was built with, here 1.1, so that one
 * built earlier keeps the defaults that it knows. The exported hd_connect() and hd_connect_with()
 * are those of 1.0. */
HD_API int hd_connect_for_release(uint32_t release, const struct hd_connect_options *options,
                                  hd_client **out);

HD_INLINE_ALWAYS int hd_connect_with(const struct hd_connect_options *options, hd_client **out)
{
    return hd_connect_for_release(101, options, out);
}

HD_INLINE_ALWAYS int hd_connect(const char *socket_path, hd_client **out)
{
    struct hd_connect_options options = {0, socket_path, 0, 0, NULL, NULL};
    return hd_connect_with(&options, out);
}

#if defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define HD_PORTABLE_LOOKUP
#endif
#endif
#if !defined(__x86_64__) || !defined(__GCC_ASM_FLAG_OUTPUTS__) || defined(__SANITIZE_THREAD__) || \
    defined(__clang_analyzer__)
#define HD_PORTABLE_LOOKUP
#endif

/* A live slot's word is the generation above the complement of the 31-bit location, so one XOR
 * checks the first and yields the second. The loads acquire: they pair with the releases in the
 * library's lookup_publish() and the daemon's persist_u64(). */
HD_INLINE_ALWAYS bool hd_locate(const struct hd_lookup *lookup, const uint32_t *ends,
                                hd_handle handle, uint64_t *segment, uint64_t *location)
{
    uint64_t index = (uint32_t)handle;
    uint64_t id = index >> 16;
    uint64_t found = handle | UINT32_MAX;
#ifdef HD_PORTABLE_LOOKUP
    if (!HD_LIKELY(index < __atomic_load_n(&ends[id], __ATOMIC_ACQUIRE)))
        return false;
    found ^= __atomic_load_n(&__atomic_load_n(&lookup->words[id], __ATOMIC_ACQUIRE)[index],
                             __ATOMIC_ACQUIRE);
#else
    /* Every x86 load acquires, but compilers do not fold an atomic one into its instruction. */
    bool backed;
    __asm__("" : "+r"(id)); /* or it is computed twice */
    __asm__ volatile("cmp{l %2, %k1| %k1, %2}"
                     : "=@ccb"(backed)
                     : "r"(index), "m"(ends[id])
                     : "memory");
    if (!HD_LIKELY(backed))
        return false;
    __asm__ volatile("xor{q %1, %0| %0, %1}"
                     : "+r"(found)
                     : "m"(lookup->words[id][index])
                     : "memory", "cc");
#endif
    *segment = id;
    *location = found;
    return HD_LIKELY(found <= INT32_MAX);
}

HD_INLINE_ALWAYS void *hd_bytes_at(const struct hd_lookup *lookup, uint64_t segment,
                                   uint64_t location)
{
    char *bytes = lookup->bases[segment] + location * 16;
    if (!bytes)
        __builtin_unreachable(); /* spares the caller's NULL check on this path */
    return bytes;
}

HD_INLINE_ALWAYS bool hd_find_bytes(const hd_client *client, hd_handle handle, void **bytes)
{
    const struct hd_lookup *lookup = (const struct hd_lookup *)(const void *)client;
    uint64_t id = 0;
    uint64_t location = 0;
    if (!hd_locate(lookup, lookup->ends, handle, &id, &location))
        return false;
    *bytes = hd_bytes_at(lookup, id, location);
    return true;
}

HD_INLINE void *hd_deref(hd_client *client, hd_handle handle)
{
    void *bytes;
    return hd_find_bytes(client, handle, &bytes) ? bytes : hd_deref_slow(client, handle);
}

HD_INLINE_ALWAYS const struct hd_findings *hd_findings_of(const hd_client *client)
{
    return (
        const struct hd_findings *)(const void *)((const struct hd_lookup *)(const void *)client +
                                                  1);
}

/* The slot, moved by an amount that depends on the segment, so that small arenas do not collide.
 * Two handles with one index differ above their low 16 bits, which is where a finding ends. */
HD_INLINE_ALWAYS uint16_t hd_finding_index(hd_handle handle, uint64_t segment)
{
    return (uint16_t)(handle + segment * 0x9e37U);
}

/* Above UINT16_MAX if the entry is another handle's. */
HD_INLINE_ALWAYS uint64_t hd_finding(const uint64_t *cache, hd_handle handle, uint64_t segment)
{
    return __atomic_load_n(&cache[hd_finding_index(handle, segment)], __ATOMIC_RELAXED) ^ handle;
}

/* hd_deref_as(), for the typed handles of C and C++. */
HD_INLINE_ALWAYS void *hd_deref_checked(hd_client *client, hd_handle handle,
                                        struct hd_type_check *check)
{
    const struct hd_lookup *lookup = (const struct hd_lookup *)(const void *)client;
    uint64_t id = 0;
    uint64_t location = 0;

    if (hd_locate(lookup, lookup->ends, handle, &id, &location) &&
        HD_LIKELY(hd_finding(hd_findings_of(client)->types, handle, id) ==
                  __atomic_load_n(&check->number, __ATOMIC_RELAXED)))
        return hd_bytes_at(lookup, id, location);
    return hd_deref_checked_slow(client, handle, check);
}

/* Keeps earlier loads before later ones. x86 does that by itself, and gcc warns of a fence under
 * ThreadSanitizer. */
HD_INLINE_ALWAYS void hd_order_loads(void)
{
#ifdef __x86_64__
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
#else
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
#endif
}

/* Acquire: pairs with the increment in the library's lookup_withdraw(). */
HD_INLINE_ALWAYS uint64_t hd_withdrawals(const hd_client *client)
{
    return __atomic_load_n(&hd_findings_of(client)->withdrawals, __ATOMIC_ACQUIRE);
}

/* The copy counts only if the handle is live before and after it. A thread can also stall for so
 * long that it reads the slots of a later arena at the same address; `withdrawals` tells. */
HD_INLINE int hd_read(hd_client *client, hd_handle handle, size_t offset, void *buffer,
                      size_t length)
{
    const struct hd_lookup *lookup = (const struct hd_lookup *)(const void *)client;
    uint64_t withdrawals = hd_withdrawals(client);
    uint64_t id = 0;
    uint64_t location = 0;

    if (length > 0 && hd_locate(lookup, lookup->ends, handle, &id, &location)) {
        uint64_t size = hd_finding(hd_findings_of(client)->sizes, handle, id);
        const char *bytes = (const char *)hd_bytes_at(lookup, id, location);

        hd_order_loads();
        if (HD_LIKELY(size <= UINT16_MAX && length <= size && offset <= size - length) &&
            HD_LIKELY(hd_withdrawals(client) == withdrawals)) {
            __builtin_memcpy(buffer, bytes + offset, length);
            hd_order_loads();
            if (hd_locate(lookup, lookup->ends, handle, &id, &location) &&
                HD_LIKELY(hd_withdrawals(client) == withdrawals))
                return 0;
        }
    }
    return hd_read_slow(client, handle, offset, buffer, length);
}

HD_INLINE int hd_scope_open(hd_client *client, hd_scope *scope)
{
    struct hd_thread *thread = hd_this_thread;
    if (!HD_LIKELY(__atomic_load_n(&thread->client, __ATOMIC_RELAXED) == client))
        return hd_scope_open_slow(client, scope);

    /* Atomic only to keep the compiler from merging them into a vector store, which stalls the
     * loads of hd_scope_close(). */
    __atomic_store_n(&scope->parent, thread->innermost, __ATOMIC_RELAXED);
    __atomic_store_n(&scope->mark, (uintptr_t)thread->next_pin, __ATOMIC_RELAXED);
    scope->thread = thread;
    thread->innermost = (uintptr_t)scope;
    return 0;
}

HD_INLINE void *hd_pin(hd_scope *scope, hd_handle handle)
{
    struct hd_thread *thread = hd_this_thread;
    hd_handle *pin = thread->next_pin;
    void *bytes;
    if (HD_LIKELY(thread->innermost == (uintptr_t)scope && pin < thread->pin_limit)) {
        /* Publish, then check. The fence in between is the daemon's membarrier(); where that is
         * not available the library keeps `pin_limit` NULL and fences itself. */
        __atomic_store_n(pin, handle, __ATOMIC_RELAXED);
        __atomic_signal_fence(__ATOMIC_SEQ_CST);
        if (hd_find_bytes(thread->client, handle, &bytes)) {
            thread->next_pin = pin + 1;
            return bytes;
        }
        __atomic_store_n(pin, HD_NULL, __ATOMIC_RELAXED);
    }
    return hd_pin_slow(scope, handle);
}

HD_INLINE void hd_scope_close(hd_scope *scope)
{
    struct hd_thread *thread = hd_this_thread;
    if (HD_LIKELY(thread->innermost == (uintptr_t)scope &&
                  scope->mark == (uintptr_t)thread->next_pin)) {
        thread->innermost = scope->parent;
        scope->thread = NULL;
    } else {
        (void)hd_scope_try_close(scope);
    }
}

HD_END_DECLS

#endif
