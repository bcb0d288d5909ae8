/* The handlers, and what they share. There is one for each request. They follow the conventions of
 * daemon/store/core.h; `request.results` become the reply's handles. */
#pragma once

#include "daemon/requests/dispatch.h"

typedef int handler(struct exchange *exchange);

/* arenas.c */
handler handle_create_arena, handle_open_arena, handle_attach, handle_destroy_arena;
handler handle_abandon_arena, handle_set_access, handle_trim;

/* objects.c */
handler handle_allocate, handle_refill, handle_free, handle_clone, handle_adopt, handle_disown;
handler handle_create_foreign, handle_check_foreign, handle_released;

/* names.c */
handler handle_bind, handle_lookup, handle_list_names, handle_watch, handle_unwatch;
handler handle_open_events, handle_take_events;

/* values.c */
handler handle_build, handle_cancel_build, handle_change, handle_root;
handler handle_edit, handle_history, handle_end_history;

/* queues.c */
handler handle_create_queue, handle_open_end, handle_close_end, handle_watch_ledger;
handler handle_list_queues, handle_list_messages;

/* saving.c */
handler handle_begin_save, handle_end_save;

/* inspect.c */
handler handle_status, handle_list_arenas, handle_list_clients, handle_list_holds, handle_metrics;
handler handle_check;

static inline void *exchange_take(struct exchange *exchange, size_t bytes)
{
    void *memory = scratch_take(exchange->scratch, bytes);
    must(memory != NULL);
    return memory;
}

/* A message for the reply, and room for a repeated field's pointers. */
static inline void *exchange_message(struct exchange *exchange,
                                     const ProtobufCMessageDescriptor *descriptor)
{
    void *message = exchange_take(exchange, descriptor->sizeof_message);
    protobuf_c_message_init(descriptor, message);
    return message;
}

static inline void *exchange_list(struct exchange *exchange, size_t count)
{
    return exchange_take(exchange, count * sizeof(void *));
}

static inline int exchange_give(struct exchange *exchange, uint64_t result)
{
    must(VECTOR_PUSH(&exchange->session->request.results, result));
    return 0;
}

static inline void exchange_continue_at(struct exchange *exchange, uint64_t cursor)
{
    exchange->reply.has_cursor = true;
    exchange->reply.cursor = cursor;
}

/* Takes a descriptor or an error, as the host gives them. */
static inline int exchange_enclose(struct exchange *exchange, int fd)
{
    if (fd >= 0)
        exchange->descriptors.fds[exchange->descriptors.count++] = fd;
    return fd < 0 ? fd : 0;
}

static inline int exchange_enclose_file(struct exchange *exchange, struct file *file, bool writable)
{
    struct host *host = exchange->host;
    return exchange_enclose(exchange, host->share_file(host, exchange->session, file, writable));
}
