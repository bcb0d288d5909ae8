#include "daemon/requests/inspect.h"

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

int handle_status(struct call *call)
{
    const struct core *core = call->core;
    Wire__Status *status = call->reply.status = call_message(call, &wire__status__descriptor);

    status->starts = core->state->starts;
    status->arenas = core->arenas->count;
    status->damaged_arenas = core->arenas->damaged_count;
    status->clients = core->lifetimes->session_count;
    status->names = core->lifetimes->names.count;
    status->reserved_bytes = core->arenas->reserved_bytes;
    status->max_bytes = core->config.max_bytes;
    for (size_t kind = 0; kind < REQUEST_KINDS; kind++)
        status->requests += call->host->metrics[kind].count;
    call->host->describe(call->host, status);
    return 0;
}

static void count_contents(struct core *core, struct arena *arena, Wire__ArenaInfo *info)
{
    struct kind_counts counts = arena->kind->count(core, arena);
    const struct contents *contents = &arena->contents;
    uint64_t unseen = arena->kind->builtin_objects + counts.stock_objects;

    info->objects = contents->tally.objects - min_u64(contents->tally.objects, unseen);
    info->bytes = contents->tally.bytes - counts.stock_bytes;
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

static void add_arena(struct call *call, struct arena *arena)
{
    Wire__ArenaInfo *info = call_message(call, &wire__arena_info__descriptor);
    const struct table *table = arena->table;

    call->reply.arenas[call->reply.n_arenas++] = info;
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
    count_contents(call->core, arena, info);
}

/* Even an arena of mode 0 is listed for its owner. */
static bool may_see(const struct call *call, const struct arena *arena)
{
    return arena_allows(arena, &call->session->caller, RIGHT_READ) ||
           (!arena->damage && arena->table->uid == call->session->caller.credentials.uid);
}

/* As arena_find(), but it admits one that is damaged, or destroyed and still held. */
static int find_target(struct call *call)
{
    call->arena = arena_at(call->core, call->request->target);
    if (call->arena && may_see(call, call->arena))
        return 0;
    return arena_find(call->core, &call->session->caller, call->request->target, RIGHT_READ,
                      &call->arena);
}

int handle_list_arenas(struct call *call)
{
    uint64_t id = call->request->list_arenas->value;

    call->reply.arenas = call_list(call, ROWS_PER_REPLY);
    if (call->request->has_target) {
        int r = find_target(call);
        if (r == 0)
            add_arena(call, call->arena);
        return r;
    }
    for (; id < SEGMENT_IDS && call->reply.n_arenas < ROWS_PER_REPLY; id++) {
        struct arena *arena = call->core->arenas->segments[id].arena;
        if (arena && arena->id == id && may_see(call, arena))
            add_arena(call, arena);
    }
    if (id < SEGMENT_IDS)
        call_continue_at(call, id);
    return 0;
}

static void add_client(struct call *call, struct session *session)
{
    Wire__ClientInfo *info = call_message(call, &wire__client_info__descriptor);
    const struct session_record *record = session->record;
    struct stock_count stock = stock_count_session(call->core, session);

    call->reply.clients[call->reply.n_clients++] = info;
    info->id = session->id;
    info->pid = record->pid;
    info->uid = record->uid;
    info->connected = call->host->is_connected(session);
    info->command = text_to_wire(
        (struct text){record->command, strnlen(record->command, sizeof(record->command))});
    info->arenas = session->created_arenas;
    info->owned_objects = session->owned_objects;
    info->owned_bytes = session->owned_bytes;
    info->stock_objects = stock.objects;
    info->stock_bytes = stock.bytes;
    info->requests = session->requests;
}

int handle_list_clients(struct call *call)
{
    const struct caller *caller = &call->session->caller;
    uint64_t id = call->request->list_clients->value;
    uint32_t end = call->core->state->session_count;

    call->reply.clients = call_list(call, ROWS_PER_REPLY);
    for (; id < end && call->reply.n_clients < ROWS_PER_REPLY; id++) {
        struct session *session = session_at(call->core, id);
        if (session && !session->ending &&
            (caller->is_admin || session->caller.user == caller->user))
            add_client(call, session);
    }
    if (id < end)
        call_continue_at(call, id);
    return 0;
}

static void add_holds(struct call *call, const struct session *holder,
                      const struct holds_piece *piece)
{
    for (size_t i = 0; i < piece->count; i++) {
        uint64_t hold = piece->holds[i];
        const struct arena *arena = hold != 0 ? hold_arena(call->core, holder, hold) : NULL;
        if (!arena || (call->arena && arena != call->arena) ||
            !arena_allows(arena, &call->session->caller, RIGHT_READ))
            continue;

        Wire__HoldInfo *info = call_message(call, &wire__hold_info__descriptor);
        call->reply.holds[call->reply.n_holds++] = info;
        info->handle = hold_is_guard(hold) ? 0 : hold;
        info->arena = arena->reference;
        info->client = holder->id;
        info->kind = hold_is_guard(hold)          ? HOLD_KIND_GUARD
                     : piece->region == HOLD_PINS ? HOLD_KIND_PIN
                                                  : HOLD_KIND_RETAIN;
        info->held_bytes = arena->kind->bytes_held_by(call->core, arena, hold);
    }
}

/* The cursor is [client:32 | region:16 | block:16]. A reply has at most one piece's holds. */
int handle_list_holds(struct call *call)
{
    struct core *core = call->core;
    uint64_t position = call->request->list_holds->value;
    uint64_t id = position >> 32;
    struct holds_cursor cursor = {.region = position >> 16 & 0xffff ? HOLD_RETAINS : HOLD_PINS,
                                  .block = position & 0xffff};

    int r = call->request->has_target ? find_target(call) : 0;
    if (r < 0)
        return r;

    struct holds_piece *piece = call_take(call, sizeof(*piece));
    call->reply.holds = call_list(call, COUNT_OF(piece->holds));
    for (uint32_t reads = 0; id < core->state->session_count; reads++) {
        struct session *holder = session_at(core, id);
        if (call->reply.n_holds > 0 || reads == ROWS_PER_REPLY) {
            call_continue_at(call, id << 32 | (uint64_t)cursor.region << 16 | cursor.block);
            break;
        }
        if (holder && !holder->ending && holds_read(core, holder, &cursor, piece)) {
            add_holds(call, holder, piece);
        } else {
            cursor = (struct holds_cursor){0};
            id++;
        }
    }
    return 0;
}

int handle_metrics(struct call *call)
{
    call->reply.metrics = call_list(call, REQUEST_KINDS);
    for (unsigned kind = 0; kind < REQUEST_KINDS; kind++) {
        if (kind != 0 && kind < WIRE__REQUEST__BODY_CREATE_ARENA)
            continue;
        struct request_metrics *metrics = &call->host->metrics[kind];
        const ProtobufCFieldDescriptor *field =
            protobuf_c_message_descriptor_get_field(&wire__request__descriptor, kind);
        Wire__Metric *metric = call_message(call, &wire__metric__descriptor);

        call->reply.metrics[call->reply.n_metrics++] = metric;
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
    struct call *call = context;
    size_t length = strnlen(problem, CORE_ERROR_BYTES);

    if (call->reply.n_problems < PROBLEMS_PER_REPLY)
        call->reply.problems[call->reply.n_problems++] =
            (ProtobufCBinaryData){length, memcpy(call_take(call, length), problem, length)};
}

int handle_check(struct call *call)
{
    if (!call->session->caller.is_admin)
        return REFUSE(call->core, EACCES,
                      "permission denied: only root and the daemon's user may run the audit");
    call->reply.problems = call_take(call, PROBLEMS_PER_REPLY * sizeof(ProtobufCBinaryData));
    core_audit(call->core, add_problem, call);
    return 0;
}
