/* A private copy of what the daemon reports. Each part is one or more requests, so the parts are
 * not from one instant, and a difference of two counts may come out negative. */
#pragma once

#include "client/handlectl/program.h"

struct client {
    struct hd_client_info info; /* `command` NULL: another user's, of which only holds are seen */
    uint64_t pins, retains, guards;
    uint64_t held_bytes;  /* freed, but kept by those */
    uint64_t arena_bytes; /* resident in the arenas that end with it */
};

struct binding {
    char *name;
    hd_handle handle;
};

struct snapshot {
    struct hd_status_info status;
    VECTOR(struct hd_arena_info) arenas; /* by id */
    VECTOR(struct client) clients;       /* by id */
    VECTOR(struct hd_hold_info) holds;   /* by handle, then client */
    VECTOR(struct binding) names;        /* by handle, then name */
};

void snapshot_free(struct snapshot *snapshot);
#define AUTO_SNAPSHOT CLEANUP(snapshot_free) struct snapshot

int snapshot_add_status(struct snapshot *snapshot);
int snapshot_add_arenas(struct snapshot *snapshot);
int snapshot_add_arena(struct snapshot *snapshot, hd_arena arena);
int snapshot_add_names(struct snapshot *snapshot);

/* The clients but this one, and their holds in the arena, or with `arena.raw` 0, in all. The arenas
 * must have been added. */
int snapshot_add_clients(struct snapshot *snapshot, hd_arena arena);

/* Adds the arena, or ends the program. The result lasts until the next one is added. */
const struct hd_arena_info *snapshot_inspect(struct snapshot *snapshot, hd_arena arena);

/* NULL: not in the snapshot. */
const struct hd_arena_info *snapshot_find_arena(const struct snapshot *snapshot, hd_arena arena);
struct client *snapshot_find_client(const struct snapshot *snapshot, uint32_t id);

/* The entries from `first` up to `end` are those of the handle. */
struct range {
    size_t first, end;
};
struct range snapshot_holds_on(const struct snapshot *snapshot, hd_handle handle);
struct range snapshot_names_of(const struct snapshot *snapshot, hd_handle handle);
