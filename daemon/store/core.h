/* The core: arenas, allocation, lifetimes and names, with no I/O and no clock of its own.
 *
 * Functions return 0, or a negative errno with the cause in `core->error`, having changed nothing.
 * Those that say so may return CORE_AGAIN: the work is long, or waits for background work, so call
 * core_step() and then call again with the same arguments. */
#pragma once

#include "daemon/store/backing.h"
#include "daemon/store/journal.h"
#include "daemon/store/save_hooks.h"
#include "daemon/store/state.h"
#include "shm/directory.h"
#include "shm/support/map.h"

#define CORE_AGAIN 1
#define CORE_ERROR_BYTES 440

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
    bool is_restoring;  /* the instance is made, and opened, with STATE_MAGIC_RESTORING */

    /* For tests, on a new instance: start near the limits. 0 means the real ones. */
    uint32_t first_generation;
    uint32_t usable_ids;
};

struct core {
    struct backing *backing;
    struct core_config config;
    uint64_t now_ns;
    char error[CORE_ERROR_BYTES];
    bool short_of_memory; /* the last refusal was one that giving unused things back might cure */
    bool has_auditor;     /* some session's audit is under way */

    struct file state_file, directory_file;
    struct state *state;
    struct directory *directory;
    struct journal journal;

    /* The only ways to reach a higher layer. All end with NULL; see daemon/instance/layers.c. */
    const struct layer *const *layers;
    const struct arena_kind *const *kinds;
    struct save_hooks *saves; /* those under way, each of which leads to the next */

    /* The state of each higher layer, which only that layer's header declares. */
    struct core_arenas *arenas;
    struct core_lifetimes *lifetimes;
    struct core_spares *spares;
    struct core_values *values;
    struct core_queues *queues;
};

void core_set_error(struct core *core, const char *format, ...) PRINTF_LIKE(2);
#define REFUSE(core, code, ...) (core_set_error(core, __VA_ARGS__), -(code))

/* Puts a failure of the backing into words, in `core->error`, and returns it. */
int core_explain(struct core *core, int error, const struct file *file);

#define FILE_NAME(core, file) ((core)->backing->name((core)->backing, file).text)

/* Ends the daemon when private memory runs out in work that cannot be refused or undone. Nothing is
 * lost: the next daemon recovers from shared memory. */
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
