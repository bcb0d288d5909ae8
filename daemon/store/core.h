/* The core: arenas, allocation, lifetimes and names, with no I/O and no clock of its own.
 *
 * Functions return 0, or a negative errno with the cause in `core->error`, having changed nothing.
 * Those that say so may return CORE_AGAIN: the work is long, or waits for background work, so call
 * core_step() and then call again with the same arguments. */
#pragma once

#include "daemon/core/backing.h"
#include "daemon/core/journal.h"
#include "daemon/core/names.h"
#include "daemon/core/reclaim.h"
#include "daemon/core/state.h"
#include "shm/directory.h"

#define CORE_AGAIN 1
#define CORE_ERROR_BYTES 440

/* How many ids one request tries, when other users' files have taken their names. */
#define CREATE_MAX_ATTEMPTS 16U

/* What one slice of a long job may do: each takes about 100 microseconds. The simulator's
 * slices are small, so that its small jobs interleave too. */
#ifdef HANDLED_SIMULATION
#define SLICE_ITEMS 128U
#define SLICE_PAGES 8U
#else
#define SLICE_ITEMS 4096U
#define SLICE_PAGES 128U
#endif

struct quota {
    uint64_t bytes, arenas, connections, names;
};

struct core_config {
    uint64_t max_bytes;
    struct quota user_quota;
    uint32_t admin_uid; /* beside root */
    bool membarrier;    /* the backing's fence_clients() works */

    /* For tests, on a new instance: start near the limits. 0 means the real ones. */
    uint32_t first_generation;
    uint32_t usable_ids;
};

struct segment {
    struct arena *arena;
    uint32_t first_index;    /* of its slots, among the arena's */
    uint32_t top_generation; /* above every handle that was freed: the id's next floor */
};

struct core {
    struct backing *backing;
    struct core_config config;
    uint64_t now_ns;
    char error[CORE_ERROR_BYTES];

    struct file state_file, directory_file;
    struct state *state;
    struct directory *directory;
    struct journal journal;
    struct map state_page_users; /* by system page + 1; see state_pages.h */

    uint64_t reserved_bytes;
    uint64_t overdrawn_bytes; /* see budget.h */
    uint64_t overdraft_bytes; /* how far the reservation at hand may overdraw; mostly 0 */
    bool short_of_memory;     /* the last refusal was one that a trim might cure */
    struct map users;

    struct list arenas;
    uint32_t arena_count, damaged_count;
    struct text_index arena_names;
    struct segment segments[SEGMENT_IDS];
    uint16_t idle_ids[SEGMENT_IDS]; /* a queue, longest idle first */
    uint32_t idle_first, idle_count;

    struct session *sessions[SESSION_IDS];
    uint32_t session_count;
    uint64_t blocked_sessions[SESSION_IDS / 64]; /* another user's file has their name */
    struct list sessions_with_events;            /* whose doorbell the server should ring */

    struct names names;
    struct map handle_watches;
    struct map foreign; /* by maker and serial number: how many handles are left */

    /* Background work */
    struct reclaim reclaim;
    struct list ending_sessions, ending_arenas, collecting_arenas;
    struct list stirred_arenas, trimming_arenas;
    struct list unchecked_sessions;
    uint64_t trim_due_ns, releases_due_ns;
    uint64_t allocation_cost, collector_debt; /* see daemon/values/pace.c */
    uint64_t endings;                         /* of sessions and arenas, counted as they begin */
    uint64_t trim_passes;                     /* how often no arena was left to trim */
};

/* Starts a new instance, or recovers the one that the backing has. Sessions come back open; the
 * caller ends those whose process is gone. `core` starts all zero; close it even if this fails. */
int core_open(struct core *core, struct backing *backing, const struct core_config *config);

/* Frees private memory. Shared memory stays for the next daemon. */
void core_close(struct core *core);

/* Does one slice of each kind of background work that is due at `core->now_ns`. */
void core_step(struct core *core);

/* When core_step() next has something to do: 0 for now, or NEVER. */
uint64_t core_due_ns(const struct core *core);

/* After a request was refused for lack of room: frees what is only waiting to be freed. CORE_AGAIN
 * while at it, 0 when the request is worth another try, and -1 when nothing more can be done.
 * `arena` is the request's, or NULL. */
int core_relieve(struct core *core, struct session *session, struct arena *arena);

/* Reclaims, collects and trims one arena now. May return CORE_AGAIN. */
int core_tidy(struct core *core, struct session *session, struct arena *arena);

void core_set_error(struct core *core, const char *format, ...) PRINTF_LIKE(2);
#define REFUSE(core, code, ...) (core_set_error(core, __VA_ARGS__), -(code))

#define FILE_NAME(core, file) ((core)->backing->name((core)->backing, file).text)

/* For bookkeeping on paths that cannot be refused. The next daemon recovers all. */
_Noreturn void core_out_of_memory(void);

static inline void must(bool allocated)
{
    if (UNLIKELY(!allocated))
        core_out_of_memory();
}

static inline struct map_entry *must_put(struct map *map, uint64_t key)
{
    struct map_entry *entry = map_put(map, key);
    must(entry != NULL);
    return entry;
}

static inline void *must_calloc(size_t bytes)
{
    void *memory = calloc(1, bytes);
    must(memory != NULL);
    return memory;
}
