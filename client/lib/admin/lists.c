/* What the daemon reports, handed to visitors. */
#include "client/lib/link/call.h"

#include <handled/admin.h>

#define STRING_MAX_BYTES 511U

struct string {
    char text[STRING_MAX_BYTES + 1];
};

static const char *string_from_wire(struct string *string, ProtobufCBinaryData bytes)
{
    struct text text = text_from_wire(bytes);
    size_t length = min_u64(text.length, STRING_MAX_BYTES);

    string->text[length] = 0;
    return memcpy(string->text, text.bytes, length);
}

/* In the block that this is in. */
#define STRING(bytes) string_from_wire(&(struct string){""}, bytes)

int hd_name_list(hd_client *client, hd_name_visitor *visit, void *context)
{
    Wire__Number *cursor = NUMBER(0);
    CALL(call);
    int r;

    while ((r = call_next_page(client, REQUEST(LIST_NAMES, list_names, cursor), cursor, &call)) >
           0) {
        for (size_t i = 0; i < call->reply->n_names; i++) {
            const Wire__Binding *binding = call->reply->names[i];
            if ((r = visit(context, STRING(binding->name), binding->handle)) != 0)
                return r;
        }
    }
    return r;
}

int hd_status(hd_client *client, hd_status_visitor *visit, void *context)
{
    CALL(call);

    int r = call_run(client, REQUEST(STATUS, status, EMPTY), &call);
    if (r < 0)
        return r;
    const Wire__Status *status = call->reply->status;
    if (!status)
        return FAIL(EPROTO, "the daemon's reply has no Status");
    return visit(context, &(struct hd_status_info){
                              .version = STRING(status->version),
                              .instance = STRING(status->instance),
                              .socket_path = link_of(client)->address.sun_path,
                              .io = STRING(status->io),
                              .instance_id = session_of(client)->instance_id,
                              .pid = status->pid,
                              .uptime_ms = status->uptime_ms,
                              .starts = status->starts,
                              .arenas = status->arenas,
                              .damaged_arenas = status->damaged_arenas,
                              .clients = status->clients,
                              .names = status->names,
                              .reserved_bytes = status->reserved_bytes,
                              .max_bytes = status->max_bytes,
                              .requests = status->requests,
                              .unlinked = status->unlinked,
                          });
}

static int visit_arena(const Wire__ArenaInfo *arena, hd_arena_visitor *visit, void *context)
{
    return visit(context, &(struct hd_arena_info){
                              .arena = {arena->arena},
                              .name = arena->name.len ? STRING(arena->name) : NULL,
                              .damage = arena->damage.len ? STRING(arena->damage) : NULL,
                              .flags = arena->flags,
                              .uid = arena->uid,
                              .gid = arena->gid,
                              .mode = arena->mode,
                              .creator = arena->creator,
                              .destroyed = arena->destroyed,
                              .max_bytes = arena->max_bytes,
                              .max_objects = arena->max_objects,
                              .objects = arena->objects,
                              .bytes = arena->bytes,
                              .stock_objects = arena->stock_objects,
                              .stock_bytes = arena->stock_bytes,
                              .held_objects = arena->held_objects,
                              .held_bytes = arena->held_bytes,
                              .resident_bytes = arena->resident_bytes,
                              .idle_bytes = arena->idle_bytes,
                              .table_bytes = arena->table_bytes,
                              .allocations = arena->allocations,
                              .frees = arena->frees,
                              .collections = arena->collections,
                          });
}

static int list_arenas(hd_client *client, const hd_arena *only, hd_arena_visitor *visit,
                       void *context)
{
    Wire__Number *cursor = NUMBER(0);
    Wire__Request request = REQUEST(LIST_ARENAS, list_arenas, cursor);
    CALL(call);
    int r;

    while ((r = call_next_page(client, only ? request_on(only->raw, request) : request, cursor,
                               &call)) > 0)
        for (size_t i = 0; i < call->reply->n_arenas; i++)
            if ((r = visit_arena(call->reply->arenas[i], visit, context)) != 0)
                return r;
    return r;
}

int hd_arena_list(hd_client *client, hd_arena_visitor *visit, void *context)
{
    return list_arenas(client, NULL, visit, context);
}

int hd_arena_inspect(hd_client *client, hd_arena arena, hd_arena_visitor *visit, void *context)
{
    return list_arenas(client, &arena, visit, context);
}

static int visit_client(const Wire__ClientInfo *info, hd_client_visitor *visit, void *context)
{
    return visit(context, &(struct hd_client_info){
                              .id = info->id,
                              .pid = info->pid,
                              .uid = info->uid,
                              .connected = info->connected,
                              .command = STRING(info->command),
                              .arenas = info->arenas,
                              .owned_objects = info->owned_objects,
                              .owned_bytes = info->owned_bytes,
                              .stock_objects = info->stock_objects,
                              .stock_bytes = info->stock_bytes,
                              .requests = info->requests,
                          });
}

int hd_client_list(hd_client *client, hd_client_visitor *visit, void *context)
{
    Wire__Number *cursor = NUMBER(0);
    CALL(call);
    int r;

    while ((r = call_next_page(client, REQUEST(LIST_CLIENTS, list_clients, cursor), cursor,
                               &call)) > 0)
        for (size_t i = 0; i < call->reply->n_clients; i++)
            if ((r = visit_client(call->reply->clients[i], visit, context)) != 0)
                return r;
    return r;
}

int hd_hold_list(hd_client *client, hd_arena arena, hd_hold_visitor *visit, void *context)
{
    Wire__Number *cursor = NUMBER(0);
    Wire__Request request = REQUEST(LIST_HOLDS, list_holds, cursor);
    CALL(call);
    int r;

    while ((r = call_next_page(client, arena.raw ? request_on(arena.raw, request) : request, cursor,
                               &call)) > 0) {
        for (size_t i = 0; i < call->reply->n_holds; i++) {
            const Wire__HoldInfo *hold = call->reply->holds[i];
            struct hd_hold_info info = {
                hold->handle, {hold->arena}, hold->client, hold->kind, hold->held_bytes};
            if ((r = visit(context, &info)) != 0)
                return r;
        }
    }
    return r;
}

int hd_metrics(hd_client *client, hd_metrics_visitor *visit, void *context)
{
    CALL(call);

    int r = call_run(client, REQUEST(METRICS, metrics, EMPTY), &call);
    for (size_t i = 0; r == 0 && i < call->reply->n_metrics; i++) {
        const Wire__Metric *metric = call->reply->metrics[i];
        r = visit(context,
                  &(struct hd_request_metrics){
                      .request = STRING(metric->request),
                      .count = metric->count,
                      .errors = metric->errors,
                      .total_ns = metric->total_ns,
                      .buckets = min_u64(metric->n_bucket_limits_ns, metric->n_bucket_counts),
                      .bucket_limits_ns = metric->bucket_limits_ns,
                      .bucket_counts = metric->bucket_counts,
                  });
    }
    return r;
}

int hd_check(hd_client *client, hd_problem_visitor *visit, void *context)
{
    CALL(call);

    int r = call_run(client, REQUEST(CHECK, check, EMPTY), &call);
    for (size_t i = 0; r == 0 && i < call->reply->n_problems; i++)
        r = visit(context, STRING(call->reply->problems[i]));
    return r;
}
