#include "daemon/requests/dispatch.h"

#include "daemon/lifetimes/receipts.h"
#include "daemon/requests/handlers.h"

#include <errno.h>

#define REQUEST_MAX_ID (((uint64_t)1 << 48) - 1) /* what a receipt has room for */

enum rule_flag {
    TAKES_ROOM = 0x1, /* when that is short, reclaiming may help */
    ON_ARENA = 0x2,   /* the target is an arena's reference */
};

struct rule {
    handler *handle;
    enum right right; /* to the target's arena; with RIGHT_NONE the handler checks for itself */
    unsigned flags;
};

#define BODY(name) [WIRE__REQUEST__BODY_##name]

static const struct rule rules[REQUEST_KINDS] = {
    BODY(CREATE_ARENA) = {handle_create_arena, RIGHT_NONE, TAKES_ROOM},
    BODY(OPEN_ARENA) = {handle_open_arena, RIGHT_NONE, 0},
    BODY(ATTACH) = {handle_attach, RIGHT_READ, ON_ARENA},
    BODY(DESTROY_ARENA) = {handle_destroy_arena, RIGHT_NONE, 0},
    BODY(ABANDON_ARENA) = {handle_abandon_arena, RIGHT_DESTROY, ON_ARENA},
    BODY(SET_ACCESS) = {handle_set_access, RIGHT_OWN, ON_ARENA},
    BODY(TRIM) = {handle_trim, RIGHT_DESTROY, ON_ARENA},

    BODY(ALLOCATE) = {handle_allocate, RIGHT_WRITE, TAKES_ROOM | ON_ARENA},
    BODY(REFILL) = {handle_refill, RIGHT_NONE, TAKES_ROOM},
    BODY(FREE) = {handle_free, RIGHT_NONE, 0},
    BODY(CLONE) = {handle_clone, RIGHT_WRITE, TAKES_ROOM},
    BODY(ADOPT) = {handle_adopt, RIGHT_WRITE, 0},
    BODY(DISOWN) = {handle_disown, RIGHT_WRITE, 0},
    BODY(CREATE_FOREIGN) = {handle_create_foreign, RIGHT_WRITE, TAKES_ROOM | ON_ARENA},
    BODY(RELEASED) = {handle_released, RIGHT_NONE, 0},

    BODY(BIND) = {handle_bind, RIGHT_NONE, TAKES_ROOM},
    BODY(LOOKUP) = {handle_lookup, RIGHT_NONE, 0},
    BODY(LIST_NAMES) = {handle_list_names, RIGHT_NONE, 0},
    BODY(WATCH) = {handle_watch, RIGHT_NONE, 0},
    BODY(UNWATCH) = {handle_unwatch, RIGHT_NONE, 0},
    BODY(CHECK_FOREIGN) = {handle_check_foreign, RIGHT_NONE, 0},
    BODY(OPEN_EVENTS) = {handle_open_events, RIGHT_NONE, 0},
    BODY(TAKE_EVENTS) = {handle_take_events, RIGHT_NONE, 0},

    BODY(BUILD) = {handle_build, RIGHT_WRITE, TAKES_ROOM | ON_ARENA},
    BODY(CANCEL_BUILD) = {handle_cancel_build, RIGHT_NONE, 0},
    BODY(CHANGE) = {handle_change, RIGHT_WRITE, TAKES_ROOM},
    BODY(EDIT) = {handle_edit, RIGHT_NONE, TAKES_ROOM},
    BODY(HISTORY) = {handle_history, RIGHT_READ, ON_ARENA},
    BODY(END_HISTORY) = {handle_end_history, RIGHT_NONE, 0},
    BODY(ROOT) = {handle_root, RIGHT_NONE, 0},

    BODY(CREATE_QUEUE) = {handle_create_queue, RIGHT_WRITE, TAKES_ROOM | ON_ARENA},
    BODY(OPEN_END) = {handle_open_end, RIGHT_READ, 0},
    BODY(CLOSE_END) = {handle_close_end, RIGHT_NONE, 0},
    BODY(WATCH_LEDGER) = {handle_watch_ledger, RIGHT_NONE, 0},
    BODY(LIST_QUEUES) = {handle_list_queues, RIGHT_NONE, 0},
    BODY(LIST_MESSAGES) = {handle_list_messages, RIGHT_READ, 0},

    BODY(BEGIN_SAVE) = {handle_begin_save, RIGHT_NONE, 0},
    BODY(END_SAVE) = {handle_end_save, RIGHT_NONE, 0},

    BODY(STATUS) = {handle_status, RIGHT_NONE, 0},
    BODY(LIST_ARENAS) = {handle_list_arenas, RIGHT_NONE, 0},
    BODY(LIST_CLIENTS) = {handle_list_clients, RIGHT_NONE, 0},
    BODY(LIST_HOLDS) = {handle_list_holds, RIGHT_NONE, 0},
    BODY(METRICS) = {handle_metrics, RIGHT_NONE, 0},
    BODY(CHECK) = {handle_check, RIGHT_NONE, 0},
};

const uint64_t latency_limits_ns[LATENCY_BUCKETS] = {
    1000, 4000, 16000, 64000, 250000, 1000000, 4000000, 32000000, 250000000,
};

const char *request_fault(const Wire__Request *request)
{
    if (!request)
        return "it is not a Request message, or has too many fields";
    if (request->id == 0 || request->id > REQUEST_MAX_ID)
        return "its id is 0 or does not fit 48 bits";
    return NULL;
}

static int run_handler(struct exchange *exchange, const struct rule *rule)
{
    uint64_t target = exchange->request->target;

    if (!rule->handle)
        return REFUSE(exchange->core, EOPNOTSUPP,
                      "unknown or misplaced request; the daemon may be older than this client");
    if ((rule->flags & ON_ARENA) && handle_slot(target) != SLOT_OF_ARENA)
        return REFUSE(exchange->core, ESTALE, HANDLE_FORMAT " is not an arena", target);
    int r = rule->right == RIGHT_NONE ? 0
                                      : arena_find(exchange->core, &exchange->session->caller,
                                                   target, rule->right, &exchange->arena);
    return r < 0 ? r : rule->handle(exchange);
}

static int make_room(struct exchange *exchange, struct attempt *attempt)
{
    struct arena *arena = arena_at(exchange->core, attempt->subject);
    int r = core_make_room(exchange->core, &attempt->cleanup, arena);
    attempt->is_making_room = r == CORE_AGAIN;
    return r;
}

static int run(struct exchange *exchange, struct attempt *attempt)
{
    const struct rule *rule = &rules[exchange->request->body_case];

    if (!attempt->begun) {
        attempt->begun = true;
        attempt->cleanup = (struct cleanup){0};
        attempt->subject = exchange->request->target;
        request_begin(exchange->core, exchange->session, exchange->request->id);
        if (request_rules[exchange->request->body_case].is_once &&
            receipt_recall(exchange->core, exchange->session))
            return 0;
    }
    if (attempt->is_making_room && make_room(exchange, attempt) == CORE_AGAIN)
        return CORE_AGAIN;

    int r = run_handler(exchange, rule);
    if ((r == -ENOSPC || r == -EDQUOT) && (rule->flags & TAKES_ROOM) &&
        make_room(exchange, attempt) >= 0)
        return CORE_AGAIN;
    return r;
}

void reply_refuse(Wire__Reply *reply, const struct core *core, int error)
{
    reply->has_error = reply->has_message = true;
    reply->error = (uint32_t)-error;
    reply->message = string_to_wire(core->error);
}

bool dispatch(struct exchange *exchange, struct attempt *attempt)
{
    const struct request *request = &exchange->session->request;
    Wire__Reply *reply = &exchange->reply;

    *reply = (Wire__Reply)WIRE__REPLY__INIT;
    exchange->attempt = attempt;
    exchange->scratch->used = 0;
    int r = run(exchange, attempt);
    if (r == CORE_AGAIN)
        return false;
    request_finish(exchange->core, exchange->session);

    reply->id = exchange->request->id;
    reply->n_handles = request->results.count;
    reply->handles = request->results.items;
    if (r < 0) {
        descriptors_close(&exchange->descriptors);
        reply_refuse(reply, exchange->core, r);
        return true;
    }
    reply->n_fresh = request->fresh_pages.count;
    reply->fresh = request->fresh_pages.items;
    reply->descriptors = exchange->descriptors.count;
    reply->has_descriptors = reply->descriptors > 0;
    return true;
}

void metrics_record(struct host *host, const Wire__Request *request, bool failed, uint64_t spent_ns)
{
    struct request_metrics *metrics = &host->metrics[request->body_case];
    size_t bucket = 0;

    while (bucket < LATENCY_BUCKETS && spent_ns > latency_limits_ns[bucket])
        bucket++;
    if (bucket < LATENCY_BUCKETS)
        metrics->buckets[bucket]++;
    metrics->count++;
    metrics->errors += failed;
    metrics->total_ns += spent_ns;
}
