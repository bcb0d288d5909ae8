/* Queues in the model. A queue and its messages are in `world.objects`, like all objects. */
#pragma once

#include "shm/queue/layout.h"

#define QUEUES 3U
#define ENDS 3U  /* of one actor */
#define HANDS 4U /* the loans of one end, and the messages that it has received */

struct model_queue {
    uint64_t handle; /* 0: this entry is not in use */
    struct model_arena *arena;
    struct queue_header *header;
    uint32_t capacity, flags, max_deliveries;
};

enum end_state {
    END_IS_CLOSED,
    END_IS_IN_DOUBT, /* it is being opened or closed, or its opening has failed */
    END_IS_OPEN,
};

struct received {
    uint64_t handle; /* 0: none */
    struct ring_place *place;
};

struct model_end {
    enum end_state state;
    struct model_queue *queue;
    uint32_t number, ledger_number;
    bool writes;
    bool owes_watch; /* it has set `is_watched`, and not told the daemon yet */
    struct ledger *ledger;
    struct ring ring;
    uint64_t turn; /* in a broadcast */
    struct received hands[HANDS];
};

enum fate {
    FATE_NONE, /* the object is no message */
    FATE_LOANED,
    FATE_WAITING,
    FATE_BEING_TAKEN, /* its receiver has yet to see that the queue is live */
    FATE_RECEIVED,
    FATE_SET_ASIDE,
    FATE_ENDED,
};

struct message {
    enum fate fate;
    uint64_t queue;
    const struct model_end *holder;
    uint64_t sender, sequence; /* the second is 0 once the message has been taken */
    uint32_t deaths;
    bool is_repeat_unseen; /* no receiver has got it since the last death */
};

struct errand;
typedef void errand_step(struct errand *errand);

/* What a client is doing in shared memory. It can be left, or die, between any two steps. */
struct errand {
    errand_step *const *next; /* NULL: there is none */
    uint64_t life;
    struct model_end *end;    /* whose place it is about */
    struct model_end *holder; /* that has the message */
    uint32_t hand;
    uint64_t handle;
    uint64_t finished; /* the message to list as done */
    struct ring_spot spot;
};

struct actor;
struct object;

/* ---- errands.c ---- */

/* Takes a step of the actor's errand, or if it has none, perhaps begins one. */
void errand_advance(struct actor *actor);
void errands_interleave(void);

/* ---- queues.c ---- */

/* A destroyed arena loses its objects one by one, so a message can go before its queue. */
bool queue_is_working(uint64_t queue);

/* A scrap that nobody reads, if the object is gone. */
struct message *message_of(uint64_t handle);

bool message_may_go(const struct object *object);
void queues_note_death(const struct actor *actor);
size_t queues_count_kept(const struct model_arena *arena);
void queues_check_idle(void);
