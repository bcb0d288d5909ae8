/* A tree that is sent while it is still being written, so that the daemon builds it meanwhile. */
#pragma once

#include "client/lib/link/gate.h"
#include "client/lib/values/slicer.h"

#define STREAM_HOLD_BACK 1

struct stream {
    hd_builder builder; /* what the writer adds to */
    hd_client *client;

    /* It is asked only when there is something to send; a small tree never gets that far. It may
     * answer STREAM_HOLD_BACK, and then the stream does not begin. */
    int (*choose_arena)(void *context, hd_arena *arena);
    void *context;

    bool has_begun; /* if not, the builder has the whole tree */
    hd_arena arena;
    struct gate_pass pass;
    struct slicer slicer;
};

#define STREAM(name) CLEANUP(stream_close) struct stream name = {0}

void stream_open(struct stream *stream, hd_client *client,
                 int (*choose_arena)(void *context, hd_arena *arena), void *context);

/* For a stream that has begun: sends the rest, and retains the root. The writer never hears of a
 * failure to send; it is reported here. After -EAGAIN or -ESTALE, writing the tree again may help.
 */
int stream_commit(struct stream *stream, hd_handle *root);

/* Takes back a tree that was not committed. */
void stream_close(struct stream *stream);
