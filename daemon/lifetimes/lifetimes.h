/* This layer's parts of the core and of each arena. */
#pragma once

#include "daemon/arenas/arena.h"
#include "daemon/lifetimes/names.h"
#include "daemon/lifetimes/reclaim.h"

/* The stages of destroying an arena, which it passes in this order. */
enum arena_ending {
    ENDING_NOT,
    ENDING_REVOKING,
    ENDING_HELD, /* until no pin is left */
    ENDING_DISCARDING,
    ENDING_OBSERVED, /* until no observer is left; then back to DISCARDING */
};

/* Who may have the arena's files for another arena; see spares.h. */
struct recycler {
    uint32_t session_id;
    uint64_t connection_number;
    uint64_t key; /* 0: nobody */
};

struct arena_life {
    struct arena *arena;
    struct recycler recycler;
    uint32_t watch_count;
    struct list holding_link; /* among the arenas that the next scan covers */

    enum arena_ending ending;
    uint32_t ending_cursor;
    uint64_t ending_number, ending_scan;
    struct list ending_link;
};

struct core_lifetimes {
    struct session *sessions[SESSION_IDS];
    uint32_t session_count;
    uint64_t blocked_sessions[SESSION_IDS / 64]; /* another user's file has their name */
    struct list sessions_with_events;            /* whose doorbell the server should ring */

    struct names names;
    struct map handle_watches;

    /* Background work */
    struct reclaim reclaim;
    struct list ending_sessions, ending_arenas, unchecked_sessions;
    uint64_t releases_due_ns;
    uint64_t endings; /* of sessions and arenas, counted as they begin */
};

extern const struct layer lifetimes_layer;

/* NULL if no session has the id, which is below SESSION_IDS. */
static inline struct session *session_at(const struct core *core, uint64_t id)
{
    return core->lifetimes->sessions[id];
}

/* arena_new() and arena_free(), with this layer's part. */
struct arena *arena_life_new(struct core *core, uint32_t id);
void arena_life_free(struct core *core, struct arena *arena);
