#include "client/lib/values/stream.h"

#include "client/lib/values/commit.h"

/* Few enough for the builder to stay in the cache. */
#define DRAIN_OPS 4096U

static void begin(struct stream *stream)
{
    int r = stream->choose_arena(stream->context, &stream->arena);
    if (r == STREAM_HOLD_BACK)
        return;
    stream->has_begun = true;
    if (r == 0)
        r = commit_begin(stream->client, stream->arena, &stream->pass);
    if (r < 0) {
        error_save(&stream->slicer.error);
        return;
    }
    slicer_open(&stream->slicer, stream->client, stream->arena);
    slicer_ask_for_shortcuts(&stream->slicer);
}

/* Sends the finished children of the open containers, to be set aside, and leaves in the builder an
 * op that takes each. A child's place is the position of that op, which no other can have. */
static void send_finished(hd_builder *builder, struct slicer *slicer)
{
    struct tree_cursor next = {0};
    uint32_t *ops = builder->ops.items;
    uint32_t kept = 0;

    for (size_t level = 0; level < builder->open.count; level++) {
        struct open_container *open = &builder->open.items[level];
        size_t end = level + 1 < builder->open.count ? open[1].op : builder->ops.count;

        /* If an earlier drain has seen this container, nothing before it has moved since. */
        ops[kept] = ops[open->op];
        next.op = open->op + 1 + open->aside;
        open->op = kept;
        for (kept += 1 + open->aside; next.op < end; kept++, open->aside++) {
            slicer_add_value(slicer, builder, &next);
            slicer_add_op(slicer, op_set_aside(kept));
            ops[kept] = op_take(kept);
        }
    }
    builder->ops.count = kept;
    builder->numbers.count = builder->text.count = 0;
}

/* Without shortcuts, or once the places may run out, the rest waits for the tree's end. */
static void drain(hd_builder *builder)
{
    struct stream *stream = CONTAINER_OF(builder, struct stream, builder);

    if (!stream->has_begun)
        begin(stream);
    if (builder->ops.count <= ASIDE_PLACES && stream->slicer.has_shortcuts)
        send_finished(builder, &stream->slicer);
    else
        builder->drain = NULL;
    builder->drain_at = builder->ops.count + DRAIN_OPS;
}

void stream_open(struct stream *stream, hd_client *client,
                 int (*choose_arena)(void *context, hd_arena *arena), void *context)
{
    stream->builder.drain = drain;
    stream->builder.drain_at = 4 * DRAIN_OPS;
    stream->client = client;
    stream->choose_arena = choose_arena;
    stream->context = context;
}

int stream_commit(struct stream *stream, hd_handle *root)
{
    slicer_add_value(&stream->slicer, &stream->builder, &(struct tree_cursor){0});
    int r = slicer_finish(&stream->slicer, root);
    if (r == 0)
        r = commit_retain(stream->client, stream->arena, *root);
    if (r == 0)
        gate_leave(&stream->pass);
    return r;
}

void stream_close(struct stream *stream)
{
    slicer_close(&stream->slicer);
    if (stream->pass.client)
        commit_cancel(stream->client);
    gate_leave(&stream->pass);
    builder_clear(&stream->builder);
}
