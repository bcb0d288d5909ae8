/* The requests behind <handled/admin.h>. Lists come in pages, so that none delays other clients. */
#include "daemon/requests/handlers.h"

#include "daemon/bytes/stock.h"
#include "daemon/instance/audit.h"

#include <errno.h>

#define ROWS_PER_REPLY 64U
#define PROBLEMS_PER_REPLY 256U

/* The values of the public enum hd_hold_kind. */
enum hold_kind {
    HOLD_KIND_PIN,
    HOLD_KIND_RETAIN,
    HOLD_KIND_GUARD,
};

int handle_status(struct exchange *exchange)
{
    const struct core *core = exchange->core;
    Wire__Status *status = exchange->reply.status =
        exchange_message(exchange, &wire__status__descriptor);

    status->starts = core->state->starts;
    status->arenas = core->arenas->count;
    status->damaged_arenas = core->arenas->damaged_count;
    status->clients = core->lifetimes->session_count;
    status->names = core->lifetimes->names.count;
    status->reserved_bytes = core->arenas->reserved_bytes;
    status->max_bytes = core->config.max_bytes;
    for (size_t kind = 0; kind < REQUEST_KINDS; kind++)
        status->requests += exchange->host->metrics[kind].count;
    exchange->host->describe(exchange->host, status);
    return 0;
}

static void count_contents(struct core *core, struct arena *arena, Wire__ArenaInfo *info)
{
    struct kind_counts counts = arena->kind->count(core, arena);
    const struct contents *contents = &arena->contents;
    uint64_t unseen = arena->kind->builtin_objects + counts.stock_objects;

    info->objects = contents->tally.objects - min_u64(contents->tally.objects, unseen);
    info->bytes = contents->tally.bytes - counts.stock_bytes - arena->unpublished_bytes;
    info->stock_objects = counts.stock_objects;
    info->stock_bytes = counts.stock_bytes;
    info->held_objects = contents->tally.held_objects;
    info->held_bytes = contents->tally.held_bytes;
    info->resident_bytes = (uint64_t)contents->heap.resident_pages * PAGE_BYTES;
    info->idle_bytes = (uint64_t)heap_idle_pages(&contents->heap) * PAGE_BYTES;
    info->table_bytes = arena->charged_bytes - info->resident_bytes;
    info->allocations = arena->allocations;
    info->frees = arena->frees;
    info->collections = counts.collections;
}

static void add_arena(struct exchange *exchange, struct arena *arena)
{
    Wire__ArenaInfo *info = exchange_message(exchange, &wire__arena_info__descriptor);
    const struct table *table = arena->table;

    exchange->reply.arenas[exchange->reply.n_arenas++] = info;
    info->arena = arena->reference;
    info->name = text_to_wire(arena->name.text);
    if (arena->damage) {
        info->damage = string_to_wire(arena->damage);
        return;
    }
    info->flags = table->identity.flags;
    info->uid = table->uid;
    info->gid = table->gid;
    info->mode = table->mode;
    info->creator = table->identity.creator;
    info->destroyed = arena->destroyed;
    info->max_bytes = table->identity.max_bytes;
    info->max_objects = table->identity.max_objects;
    count_contents(exchange->core, arena, info);
}

/* Even an arena of mode 0 is listed for its owner. */
static bool may_see(const struct exchange *exchange, const struct arena *arena)
{
    return arena_allows(arena, &exchange->session->caller, RIGHT_READ) ||
           (!arena->damage && arena->table->uid == exchange->session->caller.credentials.uid);
}

/* As arena_find(), but it admits one that is damaged, or destroyed and still held. */
static int find_target(struct exchange *exchange)
{
    exchange->arena = arena_at(exchange->core, exchange->request->target);
    if (exchange->arena && may_see(exchange, exchange->arena))
        return 0;
    return arena_find(exchange->core, &exchange->session->caller, exchange->request->target,
                      RIGHT_READ, &exchange->arena);
}

int handle_list_arenas(struct exchange *exchange)
{
    uint64_t id = exchange->request->list_arenas->value;

    exchange->reply.arenas = exchange_list(exchange, ROWS_PER_REPLY);
    if (exchange->request->has_target) {
        int r = find_target(exchange);
        if (r == 0)
            add_arena(exchange, exchange->arena);
        return r;
    }
    for (; id < SEGMENT_IDS && exchange->reply.n_arenas < ROWS_PER_REPLY; id++) {
        struct arena *arena = exchange->core->arenas->segments[id].arena;
        if (arena && arena->id == id && may_see(exchange, arena))
            add_arena(exchange, arena);
    }
    if (id < SEGMENT_IDS)
        exchange_continue_at(exchange, id);
    return 0;
}

static void add_client(struct exchange *exchange, struct session *session)
{
    Wire__ClientInfo *info = exchange_message(exchange, &wire__client_info__descriptor);
    const struct session_record *record = session->record;
    struct stock_count stock = stock_count_session(exchange->core, session);

    exchange->reply.clients[exchange->reply.n_clients++] = info;
    info->id = session->id;
    info->pid = record->pid;
    info->uid = record->uid;
    info->connected = exchange->host->is_connected(session);
    info->command = text_to_wire(
        (struct text){record->command, strnlen(record->command, sizeof(record->command))});
    info->arenas = session->created_arenas;
    info->owned_objects = session->owned_objects;
    info->owned_bytes = session->owned_bytes;
    info->stock_objects = stock.objects;
    info->stock_bytes = stock.bytes;
    info->requests = session->requests;
}

int handle_list_clients(struct exchange *exchange)
{
    const struct caller *caller = &exchange->session->caller;
    uint64_t id = exchange->request->list_clients->value;
    uint32_t end = exchange->core->state->session_count;

    exchange->reply.clients = exchange_list(exchange, ROWS_PER_REPLY);
    for (; id < end && exchange->reply.n_clients < ROWS_PER_REPLY; id++) {
        struct session *session = session_at(exchange->core, id);
        if (session && !session->ending &&
            (caller->is_admin || session->caller.user == caller->user))
            add_client(exchange, session);
    }
    if (id < end)
        exchange_continue_at(exchange, id);
    return 0;
}

static void add_holds(struct exchange *exchange, const struct session *holder,
                      const struct holds_piece *piece)
{
    for (size_t i = 0; i < piece->count; i++) {
        uint64_t hold = piece->holds[i];
        const struct arena *arena = hold != 0 ? hold_arena(exchange->core, holder, hold) : NULL;
        if (!arena || (exchange->arena && arena != exchange->arena) ||
            !arena_allows(arena, &exchange->session->caller, RIGHT_READ))
            continue;

        Wire__HoldInfo *info = exchange_message(exchange, &wire__hold_info__descriptor);
        exchange->reply.holds[exchange->reply.n_holds++] = info;
        info->handle = hold_is_guard(hold) ? 0 : hold;
        info->arena = arena->reference;
        info->client = holder->id;
        info->kind = hold_is_guard(hold)          ? HOLD_KIND_GUARD
                     : piece->region == HOLD_PINS ? HOLD_KIND_PIN
                                                  : HOLD_KIND_RETAIN;
        info->held_bytes = arena->kind->bytes_held_by(exchange->core, arena, hold);
    }
}

/* The cursor is [client:32 | region:16 | block:16]. A reply has at most one piece's holds. */
int handle_list_holds(struct exchange *exchange)
{
    struct core *core = exchange->core;
    uint64_t position = exchange->request->list_holds->value;
    uint64_t id = position >> 32;
    struct holds_cursor cursor = {.region = position >> 16 & 0xffff ? HOLD_RETAINS : HOLD_PINS,
                                  .block = position & 0xffff};

    int r = exchange->request->has_target ? find_target(exchange) : 0;
    if (r < 0)
        return r;

    struct holds_piece *piece = exchange_take(exchange, sizeof(*piece));
    exchange->reply.holds = exchange_list(exchange, COUNT_OF(piece->holds));
    for (uint32_t reads = 0; id < core->state->session_count; reads++) {
        struct session *holder = session_at(core, id);
        if (exchange->reply.n_holds > 0 || reads == ROWS_PER_REPLY) {
            exchange_continue_at(exchange, id << 32 | (uint64_t)cursor.region << 16 | cursor.block);
            break;
        }
        if (holder && !holder->ending && holds_read(core, holder, &cursor, piece)) {
            add_holds(exchange, holder, piece);
        } else {
            cursor = (struct holds_cursor){0};
            id++;
        }
    }
    return 0;
}

int handle_metrics(struct exchange *exchange)
{
    exchange->reply.metrics = exchange_list(exchange, REQUEST_KINDS);
    for (unsigned kind = 0; kind < REQUEST_KINDS; kind++) {
        struct request_metrics *metrics = &exchange->host->metrics[kind];
        const ProtobufCFieldDescriptor *field =
            protobuf_c_message_descriptor_get_field(&wire__request__descriptor, kind);
        if (kind != 0 && (kind < WIRE__REQUEST__BODY_CREATE_ARENA || !field))
            continue;
        Wire__Metric *metric = exchange_message(exchange, &wire__metric__descriptor);

        exchange->reply.metrics[exchange->reply.n_metrics++] = metric;
        metric->request = string_to_wire(field ? field->name : "unknown");
        metric->count = metrics->count;
        metric->errors = metrics->errors;
        metric->total_ns = metrics->total_ns;
        metric->n_bucket_limits_ns = metric->n_bucket_counts = LATENCY_BUCKETS;
        metric->bucket_limits_ns = (uint64_t *)latency_limits_ns;
        metric->bucket_counts = metrics->buckets;
    }
    return 0;
}

static void add_problem(void *context, const char *problem)
{
    struct exchange *exchange = context;
    size_t length = strnlen(problem, CORE_ERROR_BYTES);

    if (exchange->reply.n_problems < PROBLEMS_PER_REPLY)
        exchange->reply.problems[exchange->reply.n_problems++] =
            (ProtobufCBinaryData){length, memcpy(exchange_take(exchange, length), problem, length)};
}

int handle_check(struct exchange *exchange)
{
    if (!exchange->session->caller.is_admin)
        return REFUSE(exchange->core, EACCES,
                      "permission denied: only root and the daemon's user may run the audit");
    exchange->reply.problems =
        exchange_take(exchange, PROBLEMS_PER_REPLY * sizeof(ProtobufCBinaryData));
    return audit_for_session(exchange->core, exchange->session, add_problem, exchange);
}
