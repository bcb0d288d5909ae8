/* What the simulator's files share: the model, and the clients that act on it.
 *
 * The model does not predict when background work happens. It knows what must stay, what may go and
 * what must have gone once the daemon is idle, and looks at shared memory after every call. */
#pragma once

#include "shm/cell.h"
#include "tests/sim/chance.h"
#include "tests/sim/memory.h"
#include "tests/sim/queues.h"
#include "tests/sim/sim.h"

#include <errno.h>

#define ACTORS 4U
#define ARENAS 5U
#define NAMES 8U
#define STOCKS 2U
#define HOLDS 6U
#define WATCHES 4U
#define SIGHTS 6U

struct model_arena {
    uint64_t reference; /* 0: this entry is not in use */
    uint32_t flags;
    uint64_t creator; /* an actor's life, as are owners and makers; 0: none */
    const struct table *table;
    char *data;
    uint32_t attached; /* a bit for each actor */
    bool destroyed, was_used, is_rooted;
};

struct object {
    uint64_t handle;
    struct model_arena *arena;
    uint64_t owner, maker, serial;
    uint64_t *bytes; /* NULL: foreign, or in stock */
    uint64_t size, pattern;
    bool in_stock, given_back, is_queue;
    struct message message;
};

struct node {
    uint64_t handle;
    struct model_arena *arena;
    enum cell_type type;
    struct text content;
    u64_vector children;
    bool is_copy, is_reached;
};

struct model_stock {
    uint64_t key, arena; /* key 0: none */
    Wire__Allocate kind;
    bool trailer;
    uint32_t lane, position;
    u64_vector handles;
};

/* A cell that a guard has seen. */
struct sight {
    uint64_t handle;
    const uint32_t *cell;
    uint32_t head;
    struct text content;
};

struct hold {
    uint64_t value; /* 0: none */
    struct model_arena *arena;
    bool is_confirmed;
    struct object object;
    struct sight sights[SIGHTS];
};

struct model_watch {
    bool is_set;
    uint32_t name; /* NAMES: it watches the handle */
    uint64_t handle;
};

/* A tree in prefix order, as ops and as what they should come to. */
struct sketch {
    enum cell_type type;
    uint32_t children;
    size_t end; /* of its subtree */
    struct text content;
    uint64_t existing;
};

struct tree {
    uint64_t arena; /* 0: none is under way */
    VECTOR(struct sketch) sketches;
    u32_vector ops;
    u64_vector numbers;
    byte_vector text;
    size_t sent_ops, sent_numbers, sent_text;
    uint32_t sequence;
};

struct actor;

/* Something that a client does. `begin` returns true if it has made a request. */
struct action {
    const char *name;
    uint32_t weight;
    bool (*begin)(struct actor *actor);
    void (*finish)(struct actor *actor, const Wire__Reply *reply);
};

struct pending {
    const struct action *action; /* NULL: the actor is idle */
    Wire__Request request;
    union {
        Wire__Empty empty;
        Wire__Number number;
        Wire__Name name;
        Wire__Handles handles;
        Wire__CreateArena create_arena;
        Wire__Access access;
        Wire__Allocate allocate;
        Wire__Refill refill;
        Wire__Bind bind;
        Wire__Watch watch;
        Wire__Build build;
        Wire__Change change;
        Wire__CreateQueue create_queue;
        Wire__OpenEnd open_end;
    } body;
    Wire__Allocate objects;
    uint32_t subject; /* which name, stock, hold, queue or end it is about */
    struct attempt attempt;
    bool is_repeat; /* it was applied, but the reply was lost */
    uint64_t reply_digest;
};

struct actor {
    uint64_t life; /* 0: there is no such process */
    uint32_t id;
    uint64_t secret, requests, serials, fresh;
    uint64_t last_arena; /* that it has created */
    bool has_shared_last_arena;
    struct session *session; /* NULL until it is back after a restart */
    struct pending pending;
    u64_vector list; /* the handles of a request */
    struct holds *holds_file;
    struct hold holds[HOLD_REGIONS][HOLDS];
    struct model_stock stocks[STOCKS];
    struct model_watch watches[WATCHES];
    struct tree tree;
    struct model_end ends[ENDS];
    struct errand errand;
};

struct world {
    uint64_t seed, step, digest, lives, messages_sent;
    const struct profile *profile;
    const struct sim_options *options;
    bool is_calm; /* no crashes or failures for now */
    bool has_crashed;
    struct core *core;
    const struct directory *directory;

    struct actor actors[ACTORS];
    struct model_arena arenas[ARENAS + ACTORS];
    uint64_t names[NAMES];
    struct model_queue queues[QUEUES];
    VECTOR(struct object) objects;
    VECTOR(struct node) nodes;
    struct map positions; /* of live handles, in one of those two */
    struct map issued;
    u64_vector graveyard;
};

extern struct world world;

/* NOLINTBEGIN(bugprone-macro-parentheses): `item` is declared */
#define EACH(item, array) \
    for (__typeof__(&(array)[0]) item = (array); item < (array) + COUNT_OF(array); item++)
/* NOLINTEND(bugprone-macro-parentheses) */

/* ---- run.c ---- */

_Noreturn void sim_fail(const char *format, ...) PRINTF_LIKE(1);
void trace(const char *format, ...) PRINTF_LIKE(1);

#define REQUIRE(condition, ...) ((condition) ? (void)0 : sim_fail(__VA_ARGS__))

/* ---- daemon.c ---- */

/* Calls into the core. False: it crashed, and a new one has recovered. */
bool daemon_call(void (*function)(void *argument), void *argument);
void daemon_start(void);
void daemon_stop(void);
void daemon_audit(void);

/* ---- long_jobs.c ---- */

void long_jobs_advance(void);
void long_jobs_finish(void); /* or gives them up */
void long_jobs_forget(void); /* the daemon is gone */

/* ---- actors.c ---- */

bool is_alive(uint64_t life);
void actor_connect(struct actor *actor);
void actor_disconnect(struct actor *actor);
void actor_die(struct actor *actor);
void actor_forget_socket(struct actor *actor);
void actor_begin(struct actor *actor, const struct action *action);

/* One call of dispatch() for its pending request. */
void actor_serve(struct actor *actor);
void daemon_work(uint32_t steps);
void daemon_restart(void);

/* Starts the actor's request, and returns its zeroed body. */
void *ask(struct actor *actor, Wire__Request__BodyCase kind, uint64_t target);
#define ASK(actor, KIND, target) ask(actor, WIRE__REQUEST__BODY_##KIND, target)

/* True if it succeeded. It must end with `expected`, unless the run allows a lack of room. */
bool reply_is(const Wire__Reply *reply, int expected);
uint64_t only_result(const Wire__Reply *reply);

/* ---- model.c ---- */

/* NULL once its id is idle. */
struct model_arena *arena_of(uint64_t handle);
bool arena_is_working(uint64_t handle);
struct model_arena *any_arena(bool values);

/* As a client sees them. */
uint32_t index_of(uint64_t handle);
uint64_t word_of(uint64_t handle);
bool handle_is_live(uint64_t handle);

void note_issued(uint64_t handle, size_t position);
void note_gone(uint64_t handle, uint64_t moved_handle);
uint64_t any_stale_handle(void);
void model_free(void);

/* ---- The parts of the model. Each list of actions ends with an empty one. ---- */

extern const struct action arena_actions[], recycling_actions[], object_actions[], stock_actions[],
    hold_actions[], name_actions[], tree_actions[], change_actions[], queue_actions[];

void arenas_observe(void);
void arenas_check_idle(void);
extern const struct action trim_action, destroy_action, watch_ledger_action;

struct object *object_of(uint64_t handle);
struct object *object_add(uint64_t handle, uint64_t owner);
uint64_t any_object(void);
Wire__Allocate any_kind(uint64_t size, uint32_t count);
void object_fill(struct object *object, const Wire__Allocate *kind, uint64_t size);
void object_verify(const struct object *object);
bool ask_to_free(struct actor *actor, uint64_t handle);
void objects_observe(void);
void objects_compare(void);
void objects_check_idle(void);

void stock_issue(const struct actor *actor, struct model_stock *stock, size_t count);

/* For a refill whose reply the client did not get. */
void stock_note_unknown(const struct actor *actor);

void holds_verify(void);
void holds_interleave(void);
bool holds_exist(void);
size_t holds_count_stale(const struct model_arena *arena);

void watches_check_idle(const struct actor *actor);
extern const struct action take_events_action;

struct node *node_of(uint64_t handle);
struct node *node_add(uint64_t handle, enum cell_type type, struct text content);
void node_note_leaf(uint64_t handle, enum cell_type type, struct text content);
void nodes_add_immortals(const struct model_arena *arena);
uint64_t any_node(const struct model_arena *arena);
struct text any_key(uint32_t choices);
struct text some_text(uint32_t offset, uint32_t length);
bool same_text(struct text a, struct text b);
const uint32_t *cell_at(const struct model_arena *arena, uint32_t index);
uint64_t child_at(uint64_t container, size_t position);
struct text content_at(const uint32_t *cell);
void nodes_observe(void);
void nodes_compare(void);
void nodes_check_idle(bool collected);
void tree_free(struct tree *tree);
