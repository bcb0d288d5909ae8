/* A session is a client's connection as the client sees it: it lasts while the process does, across
 * any number of sockets and daemons. */
#pragma once

#include "daemon/core/arena.h"

struct credentials {
    uint32_t uid, gid, pid;
    u32_vector groups;
    char command[16];
};

struct progress {
    uint32_t stage;
    uint64_t ticket;
    uint64_t horizon; /* the endings before this are waited for; 0: not set yet */
};

/* Blocks that a request has taken and is still backing with memory. */
struct reservation {
    struct arena *arena; /* NULL: none */
    uint64_t block_bytes;
    u32_vector locations;
    size_t backed;
};

/* The request at hand, and how far it has got if it returned CORE_AGAIN. */
struct request {
    uint64_t id;
    u64_vector results;
    u32_vector fresh_pages;
    struct reservation reservation;
    struct progress progress, relief;
};

struct event {
    uint32_t kind;
    uint64_t id, handle;
};

struct session {
    uint32_t id;
    struct session_record *record;
    struct credentials credentials; /* after a restart, only the uid until the client is back */
    struct user *user;
    bool is_admin, read_only, ending;
    void *server_data;

    struct file holds_file;
    uint64_t receipt_bytes;
    struct request request;
    uint64_t requests;

    struct map ties; /* by the id of each attached arena; see ties.h */
    uint64_t created_arenas, owned_objects, owned_bytes;

    struct map lanes; /* by the client's key */
    uint64_t stock_objects, stock_bytes;

    struct map watches;
    VECTOR(struct event) events;
    bool missed_events;
    struct list events_link;

    struct list unchecked_link; /* see releases.h */
    uint64_t unsent_releases_seen;

    struct build *build;

    struct list ending_link;
    uint64_t ending_number;
    size_t ending_position;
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

/* journal_commit(), with this as the only result. */
void session_commit_result(struct core *core, struct session *session, uint64_t result);

/* From now on the session's pins count in the arena, and it may own objects there. */
void session_attach(struct session *session, struct arena *arena);

/* Counts the object at `index` as the session's own, or with -1, as no longer so. */
void session_count_owned(struct session *session, struct arena *arena, uint32_t index,
                         uint64_t bytes, int change);

int session_check_writer(struct core *core, const struct session *session);

/* For recovery as well as session_open(). */
struct session *session_new(struct core *core, uint32_t id);
void session_free(struct core *core, struct session *session);
