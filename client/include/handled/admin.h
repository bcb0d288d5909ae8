/* Inspection and administration: all that handlectl uses beyond the other headers.
 *
 * Root and the daemon's user see everything. Others see the arenas that they may read and their
 * own user's clients. Results come to a visitor, in structs that the library owns and later
 * releases extend; they and their strings last until the visitor returns. A visitor may call the
 * library; its non-zero result ends the walk and is returned. */
#ifndef HANDLED_ADMIN_H
#define HANDLED_ADMIN_H

#include "handled.h"

HD_BEGIN_DECLS

struct hd_status_info {
    const char *version;
    const char *instance;
    const char *socket_path;
    const char *io; /* "uring" or "epoll" */
    uint64_t instance_id;
    uint64_t pid;
    uint64_t uptime_ms;
    uint64_t starts; /* of a daemon on this instance */
    uint64_t arenas;
    uint64_t damaged_arenas;
    uint64_t clients;
    uint64_t names;
    uint64_t reserved_bytes; /* all shared memory that counts against max_bytes */
    uint64_t max_bytes;
    uint64_t requests;
    bool unlinked; /* files were removed under the daemon: their state will not survive it */
};
typedef int hd_status_visitor(void *context, const struct hd_status_info *status);
HD_API int hd_status(hd_client *client, hd_status_visitor *visit, void *context);

/* Bytes count objects as rounded up to their size class, and a cloned object once. */
struct hd_arena_info {
    hd_arena arena;
    const char *name;   /* NULL: unnamed */
    const char *damage; /* NULL: healthy. Else the file and its fault; the counts are 0 */
    uint32_t flags;     /* HD_ARENA_* */
    uint32_t uid, gid, mode;
    uint32_t creator; /* the client that it ends with; 0 if persistent */
    bool destroyed;   /* listed only because pins still hold it */
    uint64_t max_bytes, max_objects;
    uint64_t objects, bytes;             /* live */
    uint64_t stock_objects, stock_bytes; /* allocated ahead, not yet issued */
    uint64_t held_objects, held_bytes;   /* freed, but pinned or not yet checked for pins */
    uint64_t resident_bytes;             /* data pages: the above and the free space among them */
    uint64_t idle_bytes;                 /* of those, wholly free pages that a trim gives back */
    uint64_t table_bytes;                /* shared bookkeeping */
    uint64_t allocations, frees, collections; /* since the daemon started; stock included */
};
typedef int hd_arena_visitor(void *context, const struct hd_arena_info *info);
HD_API int hd_arena_list(hd_client *client, hd_arena_visitor *visit, void *context);
HD_API int hd_arena_inspect(hd_client *client, hd_arena arena, hd_arena_visitor *visit,
                            void *context);

#define HD_OBJECT_FOREIGN 0x1U
#define HD_OBJECT_CLONED 0x2U /* it is, or has had, a clone */
#define HD_OBJECT_NAMED 0x4U  /* it has, or has had, a name; not tracked for values */
#define HD_OBJECT_VALUE 0x8U
#define HD_OBJECT_QUEUE 0x10U

struct hd_object_info {
    hd_handle handle;
    hd_arena arena;
    const char *type; /* the type tag or the value's type; NULL: none */
    uint64_t size;    /* of a value: the bytes of its own cell */
    uint32_t flags;   /* HD_OBJECT_* */
    uint32_t owner;   /* a client; 0: none */
};
/* Sends no request. Walk an arena with hd_arena_next(). */
typedef int hd_object_visitor(void *context, const struct hd_object_info *info);
HD_API int hd_object_inspect(hd_client *client, hd_handle handle, hd_object_visitor *visit,
                             void *context);

struct hd_client_info {
    uint32_t id;
    uint32_t pid; /* in the daemon's PID namespace; 0 if it is outside */
    uint32_t uid;
    bool connected; /* false: alive, but silent since the daemon restarted */
    const char *command;
    uint64_t arenas;                     /* that end with it */
    uint64_t owned_objects, owned_bytes; /* that end with it, stock aside */
    uint64_t stock_objects, stock_bytes;
    uint64_t requests;
};
typedef int hd_client_visitor(void *context, const struct hd_client_info *info);
HD_API int hd_client_list(hd_client *client, hd_client_visitor *visit, void *context);

/* The id under which this connection is listed; 0 if it cannot be had. */
HD_API uint32_t hd_client_id(hd_client *client);

enum hd_hold_kind {
    HD_HOLD_PIN,
    HD_HOLD_RETAIN,
    HD_HOLD_GUARD, /* on a value arena; `handle` is HD_NULL */
};

struct hd_hold_info {
    hd_handle handle;
    hd_arena arena;
    uint32_t client;
    uint32_t kind;       /* enum hd_hold_kind */
    uint64_t held_bytes; /* what it keeps from being reclaimed; 0 while the object is live */
};
/* Visits every pin, retain and guard in the arena, or with `arena.raw` 0, in all arenas. */
typedef int hd_hold_visitor(void *context, const struct hd_hold_info *info);
HD_API int hd_hold_list(hd_client *client, hd_arena arena, hd_hold_visitor *visit, void *context);

/* One kind of request, since the daemon started. The time is the daemon's own, without queueing. */
struct hd_request_metrics {
    const char *request;
    uint64_t count, errors, total_ns;
    size_t buckets;
    const uint64_t *bucket_limits_ns;
    const uint64_t *bucket_counts; /* not cumulative; `count` also has those above the last limit */
};
typedef int hd_metrics_visitor(void *context, const struct hd_request_metrics *metrics);
HD_API int hd_metrics(hd_client *client, hd_metrics_visitor *visit, void *context);

/* Audits the daemon's state against shared memory and visits each inconsistency. Returns 0 if the
 * audit ran. For administrators. The daemon goes on serving meanwhile, except that changes to the
 * values of an arena wait while the audit is in that arena. */
typedef int hd_problem_visitor(void *context, const char *problem);
HD_API int hd_check(hd_client *client, hd_problem_visitor *visit, void *context);

/* For the arena's owner, who may give it to any of their groups. Only an administrator changes the
 * user. A client keeps what it has already mapped. */
#define HD_UNCHANGED UINT32_MAX
HD_API int hd_arena_chmod(hd_client *client, hd_arena arena, uint32_t mode);
HD_API int hd_arena_chown(hd_client *client, hd_arena arena, uint32_t uid, uint32_t gid);

/* Reclaims what is freed and not pinned, and gives free pages back to the system now rather than
 * within a few seconds. In a value arena it first collects and compacts in full. Waits for that.
 * Beforehand, queued frees leave and this thread gives up its stock in the arena. */
HD_API int hd_arena_trim(hd_client *client, hd_arena arena);

/* Reads a size as the daemon's options do: "4096", "64M", "1.5GiB", "2 gb"; in powers of 1024. */
HD_API int hd_parse_size(const char *text, uint64_t *out);

HD_END_DECLS

#endif
