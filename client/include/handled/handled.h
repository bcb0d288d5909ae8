/* libhandled: objects in shared memory, shared between processes by 64-bit handle.
 *
 * Functions return 0 or a negative errno, and hd_last_error() gives the cause and the remedy:
 *
 *   -ESTALE     dead handle or arena         -ENOSPC     the arena, the daemon or /dev/shm is full
 *   -ENOENT     no such name                 -EDQUOT     this user's quota is used up
 *   -EEXIST     the name is taken            -EINVAL     a wrong argument or a misuse
 *   -EACCES     not allowed                  -ERANGE     a size, offset or index out of bounds
 *   -ETIMEDOUT  the daemon did not answer    -EIDRM      the instance was purged: connect anew
 *   -EUCLEAN    the arena is damaged         -EMFILE, -ENOMEM   a limit of the machine
 *
 * A call that "waits" sends a request. If the daemon is down, the call waits for it to return, up
 * to the time-out, and takes effect exactly once. The library installs no signal handler, raises
 * no SIGPIPE and never exits. After fork() the child gets a connection of its own on first use; it
 * inherits no pins, retains, watches or ownership. A program may close the library's descriptors,
 * as a daemonizing one does: the connection goes on over new ones. */
#ifndef HANDLED_H
#define HANDLED_H

#include "base.h"
#include "names.h"
#include "scope.h"

HD_BEGIN_DECLS

/* ---- Connections ---- */

#define HD_CONNECT_READ_ONLY 0x1U /* give up the right to change anything */

/* A forked child gets this connection's retains too. It takes each of them again before fork()
 * returns in the parent, which can last the time-out if the daemon is silent. An object that the
 * child cannot retain becomes its private copy, together with the rest of those pages. A child that
 * skips the fork handlers (_Fork, clone) keeps the connection itself alive instead, so let such a
 * connection own nothing. In a child it keeps the identity that it had at the fork. */
#define HD_CONNECT_INHERIT_RETAINS 0x2U

/* Maps each arena whole, and for this connection alone. Reading then makes no system call even when
 * the arena has grown, as a strict sandbox may need. The price is that a later mlockall(), or a
 * memory checker, fills the arena's unused memory. Programs built against 1.0 always have this. */
#define HD_CONNECT_MAP_WHOLE 0x4U

/* In every options struct, zero is each field's default. `struct_size` 0 means the fields of
 * release 1.0; set it to sizeof the struct to use fields that later releases add. */
struct hd_connect_options {
    size_t struct_size;
    const char *socket_path;
    uint32_t timeout_ms; /* default: $HANDLED_TIMEOUT_MS, else 10 seconds */
    uint32_t flags;      /* HD_CONNECT_* */

    /* While a call waits for the daemon, this is called on its thread every 50 ms. If it returns
     * true, the call ends as after a time-out, but with -EINTR. */
    bool (*interrupt_check)(void *context);
    void *interrupt_context;
};

/* NULL path: $HANDLED_SOCKET, else $XDG_RUNTIME_DIR/handled/handled.sock if it exists, else
 * /run/handled/handled.sock. Fails at once if nothing listens there. */
HD_API int hd_connect(const char *socket_path, hd_client **out);
HD_API int hd_connect_with(const struct hd_connect_options *options, hd_client **out);

/* Flushes, then ends the connection and all that lives only as long as it does, and waits up to a
 * second for the daemon to have done so. No other thread may be using the client. Its scopes and
 * pointers are void afterwards. NULL is allowed. */
HD_API void hd_disconnect(hd_client *client);

/* How long a call waits for the daemon. 0 restores the default. */
HD_API void hd_set_timeout(hd_client *client, uint32_t timeout_ms);

/* In a forked child a connection follows the effective user and groups, as a worker that drops its
 * privileges needs: before each request the library looks, and after a change it asks for every
 * arena anew. This looks now, so that reads have the new identity too. 1 if it had changed, else 0.
 * In the process that connected it does nothing. */
HD_API int hd_refresh_identity(hd_client *client);

/* The instance's random id. Handles mean nothing in an instance with another id. */
HD_API uint64_t hd_instance_id(const hd_client *client);

/* The version of the library that is loaded; HD_VERSION is that of the headers. */
HD_API const char *hd_version(void);

/* This thread's last failure, as text and as a negative errno. Success changes neither. */
HD_API const char *hd_last_error(void);
HD_API int hd_last_code(void);

/* For libraries built on this one: records a failure, and returns `code`, a negative errno. The
 * arguments may include hd_last_error(). */
HD_API int hd_fail(int code, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* True if this thread's last failure was a time-out after the request had left, so that it may or
 * may not take effect. What such a request allocates is freed when its late reply comes. */
HD_API bool hd_last_outcome_unknown(void);

/* ---- Arenas ---- */

#define HD_ARENA_PERSISTENT 0x1U     /* outlives its creator's connection */
#define HD_ARENA_VALUES 0x2U         /* holds values (<handled/value.h>), not bytes */
#define HD_ARENA_UNTIL_EMPTY 0x4U    /* a value arena that ends when its last value is collected */
#define HD_ARENA_COLLECT_ALWAYS 0x8U /* for tests: a full collection before every change */
#define HD_ARENA_SET_GROUP 0x10U     /* use `group`, not the creator's own group */

struct hd_arena_options {
    size_t struct_size;
    const char *name;     /* default: unnamed */
    uint64_t max_bytes;   /* default 2 GiB, at most 32 (for values, 4); sizes count rounded up */
    uint64_t max_objects; /* default 16 million, at most 1,000 million */
    uint32_t flags;       /* HD_ARENA_* */
    uint32_t mode;        /* read and write bits, as for a file; default 0600 */
    uint32_t group;
    uint32_t reserved; /* must be 0 */
};

/* Waits. NULL options: unnamed, private to this user, and ending with this connection. */
HD_API int hd_arena_create(hd_client *client, const struct hd_arena_options *options,
                           hd_arena *out);

/* Waits. -ENOENT: no arena has the name. */
HD_API int hd_arena_open(hd_client *client, const char *name, hd_arena *out);

/* Waits. On return every handle into the arena is stale, in every process. Pinned bytes stay until
 * they are unpinned. A stale arena is not an error. */
HD_API int hd_arena_destroy(hd_client *client, hd_arena arena);

/* The arena of a live handle (else -ESTALE), and the arena that has an id now (else -ENOENT). */
HD_API int hd_arena_of(hd_client *client, hd_handle handle, hd_arena *out);
HD_API int hd_arena_by_id(hd_client *client, uint32_t id, hd_arena *out);

/* 1..65535. Ids are reused, so they are for people; programs keep the hd_arena. */
static inline uint32_t hd_arena_id(hd_arena arena)
{
    return (uint32_t)arena.raw >> 16;
}

/* Steps `*handle` to the arena's next live handle: start with HD_NULL, and stop at -ENOENT. Sends
 * no request. Objects that come or go meanwhile may or may not be seen. */
HD_API int hd_arena_next(hd_client *client, hd_arena arena, hd_handle *handle);

/* An arena that is destroyed when its block ends, unless hd_auto_arena_keep() took it out:
 *
 *     HD_AUTO_ARENA(scratch, client);
 *     hd_arena_create(client, NULL, &scratch.arena);
 */
struct hd_auto_arena {
    hd_client *client;
    hd_arena arena;
};

static inline void hd_auto_arena_end(struct hd_auto_arena *automatic)
{
    if (automatic->arena.raw != 0)
        (void)hd_arena_destroy(automatic->client, automatic->arena);
}

static inline hd_arena hd_auto_arena_keep(struct hd_auto_arena *automatic)
{
    hd_arena arena = automatic->arena;
    automatic->arena.raw = 0;
    return arena;
}

#define HD_AUTO_ARENA(variable, client) \
    struct hd_auto_arena variable __attribute__((cleanup(hd_auto_arena_end))) = {(client), {0}}

/* ---- Allocating ---- */

#define HD_ALLOC_OWNED 0x1U /* freed when this connection ends, unless disowned or named first */

/* The bytes are left as they are, and may be those of an earlier object of the arena. Repeated
 * allocations of up to 16 MiB are then served from stock. */
#define HD_ALLOC_UNZEROED 0x2U

struct hd_alloc_options {
    size_t struct_size;
    const char *type;   /* a type tag, checked by hd_deref_as(); default: none */
    uint32_t alignment; /* a power of two up to 4096; default 16 */
    uint32_t flags;     /* HD_ALLOC_* */
};

/* A zeroed object; size 0 is allowed. Waits, unless the thread has stock: repeated allocations of
 * up to 8 KiB are served from handles that the daemon allocated ahead of time. */
HD_API int hd_alloc(hd_client *client, hd_arena arena, size_t size, hd_handle *out);

/* `count` objects, or none. Waits; a count of 1 is as hd_alloc(). */
HD_API int hd_alloc_many(hd_client *client, hd_arena arena, size_t size, size_t count,
                         hd_handle *out);

/* Both of the above, with options. */
HD_API int hd_alloc_with(hd_client *client, hd_arena arena, size_t size, size_t count,
                         const struct hd_alloc_options *options, hd_handle *out);

/* ---- Reading. These send no request once the client has seen the arena. ---- */

/* The object's bytes, or NULL if the handle is null, stale, forbidden, foreign or a value. Inline,
 * lock-free, and without a system call unless the arena has grown. The check cannot protect the
 * pointer afterwards: if the object is freed, the pointer stays mapped but the bytes may become
 * another object's. Where that can happen, use hd_read() or hd_pin(). A client that may only read
 * must not write through it. */
HD_API void *hd_deref(hd_client *client, hd_handle handle);

/* hd_deref() of each handle, with prefetching of the objects. Returns how many resolved. */
HD_API size_t hd_deref_many(hd_client *client, const hd_handle *handles, size_t count, void **out);

/* hd_deref() that also fails, with -EINVAL, for an object of another arena or another type. */
HD_API void *hd_deref_in(hd_client *client, hd_arena arena, hd_handle handle);
HD_API void *hd_deref_as(hd_client *client, hd_handle handle, const char *type, size_t min_size);

/* The size that the object was allocated with. */
HD_API int hd_size(hd_client *client, hd_handle handle, size_t *out);

/* Copies, then checks the handle again: 0 means that the bytes are this object's. After
 * -ESTALE the buffer may hold another object's. */
HD_API int hd_read(hd_client *client, hd_handle handle, size_t offset, void *buffer, size_t length);

/* 0 if this client may change the object, else -EACCES or -ESTALE. */
HD_API int hd_writable(hd_client *client, hd_handle handle);

enum hd_state {
    HD_STATE_LIVE,
    HD_STATE_NULL,
    HD_STATE_NEVER_ISSUED,
    HD_STATE_FREED,
    HD_STATE_SLOT_REUSED,
    HD_STATE_ARENA_DESTROYED, /* or older than an arena that was destroyed under the same id */
    HD_STATE_FORBIDDEN,
};

/* Why a handle does not resolve. Fails only if the daemon is needed and cannot help. */
HD_API int hd_explain(hd_client *client, hd_handle handle, enum hd_state *out);

/* "live", "null", "never issued", "freed", "slot reused", "arena destroyed" or "forbidden". */
HD_API const char *hd_state_name(enum hd_state state);

/* ---- Freeing ---- */

/* Waits. On return every copy of the handle is stale, in every process. A null or stale handle is
 * not an error. -EACCES: this client may only read the arena. -EINVAL: the handle is a value. */
HD_API int hd_free(hd_client *client, hd_handle handle);

/* Frees all that it may, and returns the first error. */
HD_API int hd_free_many(hd_client *client, const hd_handle *handles, size_t count);

/* Queues the free. The queue leaves when it is full, and at the latest with the next hd_flush() of
 * any thread. Frees that are still queued when the process dies are not made. Waits only if the
 * daemon is far behind. */
HD_API int hd_free_later(hd_client *client, hd_handle handle);

/* Waits for every thread's queued frees, and returns the first error among them. */
HD_API int hd_flush(hd_client *client);

/* ---- Clones and ownership. All wait, and need the right to write. ---- */

/* A second handle to the same object, owned by this connection. The object goes with its last
 * handle. */
HD_API int hd_clone(hd_client *client, hd_handle handle, hd_handle *out);

/* Makes this connection the handle's owner, whoever owned it before. */
HD_API int hd_adopt(hd_client *client, hd_handle handle);

/* Lets the handle outlive this connection. -EACCES: another connection owns it. */
HD_API int hd_disown(hd_client *client, hd_handle handle);

/* ---- Foreign handles: things in one process's private memory ---- */

/* Waits. Others can hold, clone and free the handle; the cookie never leaves this process. When
 * the last handle goes, this client gets HD_EVENT_RELEASED. When this connection ends, all go. */
HD_API int hd_foreign_create(hd_client *client, hd_arena arena, uint64_t cookie, hd_handle *out);

/* -EACCES: another connection made the handle. -EINVAL: it is not foreign. */
HD_API int hd_foreign_resolve(hd_client *client, hd_handle handle, uint64_t *cookie);
HD_API bool hd_is_foreign(hd_client *client, hd_handle handle);

HD_END_DECLS

#include "inline.h"
#include "typed.h"

#endif
