/* A session is a client's connection as the client sees it: it lasts while the process does, across
 * any number of sockets and daemons. */
#pragma once

#include "daemon/arenas/access.h"
#include "daemon/lifetimes/lifetimes.h"

/* How many ids one request tries, when other users' files have taken their names. */
#define CREATE_MAX_ATTEMPTS 16U

/* The request at hand, and what its reply will carry. */
struct request {
    uint64_t id;
    u64_vector results;
    u32_vector fresh_pages;
};

struct event {
    uint32_t kind;
    uint64_t id, handle;
};

struct session {
    uint32_t id;
    struct session_record *record;
    struct caller caller;
    bool ending;

    struct file holds_file;
    uint64_t receipt_bytes;
    struct request request;
    uint64_t requests;

    struct map ties; /* by the id of each attached arena; see ties.h */
    uint64_t created_arenas, owned_objects, owned_bytes;

    uint64_t connection_number; /* this and the next two: see spares.h */
    struct list spares;
    uint32_t spare_count;

    struct map watches;
    VECTOR(struct event) events;
    bool missed_events;
    struct list events_link;

    struct list unchecked_link; /* see releases_note() */
    uint64_t unsent_releases_seen;

    struct list ending_link;
    uint64_t ending_number;
    size_t ending_position;

    /* The parts of higher layers, which only their headers declare. */
    struct session_bytes *bytes;
    struct build *build; /* NULL until it first makes or changes a value */
    struct session_queues *queues;
    struct audit *audit; /* while its request is one */
    void *server_data;
};

int session_open(struct core *core, const struct credentials *credentials, bool read_only,
                 struct session **out);

/* Finds the session of a client that is back after a restart. */
int session_resume(struct core *core, const struct credentials *credentials, bool read_only,
                   uint32_t id, uint64_t secret, struct session **out);

/* Drops what does not outlive a socket: the request at hand, an unfinished tree, the watches. */
void session_detach(struct core *core, struct session *session);

/* Frees all that ends with the session, and then the session, in the background. */
void session_end(struct core *core, struct session *session);

/* Whether a handle that ends with the session of this id and ending number may still be live. */
bool session_is_ending(const struct core *core, uint32_t id, uint64_t ending_number);
void sessions_step(struct core *core);

/* Around each request, however many calls it takes. */
void request_begin(struct core *core, struct session *session, uint64_t id);
void request_finish(struct core *core, struct session *session);

/* From now on the session's pins count in the arena, and it may own objects there. */
void session_attach(struct session *session, struct arena *arena);

/* For an id that comes from shared memory, and so may be anything. */
bool session_is_attached(const struct core *core, const struct arena *arena, uint32_t id);

/* Counts the object at `index` as the session's own, or with -1, as no longer so. */
void session_count_owned(struct session *session, struct arena *arena, uint32_t index,
                         uint64_t bytes, int change);

/* Learning that a client has dropped a retain. It says so by request, or if its socket is full, in
 * its holds file; see `struct unsent_releases` in shm/holds.h. */
void releases_note(struct core *core, struct session *session, uint64_t handle);
void releases_step(struct core *core);

/* For recovery as well as session_open(). */
struct session *session_new(struct core *core, uint32_t id);
void session_free(struct core *core, struct session *session);
