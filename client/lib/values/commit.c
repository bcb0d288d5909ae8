#include "client/lib/values/commit.h"

#include "client/lib/holding/retain.h"
#include "client/lib/link/call.h"
#include "client/lib/values/guard.h"
#include "client/lib/values/slicer.h"

static struct gate *gate_of(const hd_client *client)
{
    return STATE_IN(struct gate, client->commits);
}

void commits_forget(hd_client *client)
{
    *gate_of(client) = (struct gate){0};
}

static int send_tree(const hd_builder *builder, hd_client *client, hd_arena arena, hd_handle *root)
{
    if (tree_is_small(builder)) {
        Wire__Build whole = slice_of_small_tree(builder);
        return call_simple(client, request_on(arena.raw, REQUEST(BUILD, build, &whole)), root);
    }
    SLICER(slicer);
    slicer_open(&slicer, client, arena);
    slicer_add_value(&slicer, builder, &(struct tree_cursor){0});
    return slicer_finish(&slicer, root);
}

/* Null, true and false are never really retained or released, so their report is sent at once. */
int commit_retain(hd_client *client, hd_arena arena, hd_handle root)
{
    client_lock(client);
    retains_note_fresh_value(client, root);
    if (handle_id(root) == hd_arena_id(arena) && handle_slot(root) < IMMORTALS)
        call_post(client, request_on(root, REQUEST(RELEASED, released, EMPTY)), NULL);
    client_unlock(client);
    return hd_retain(client, root, NULL);
}

int commit_begin(hd_client *client, hd_arena arena, struct gate_pass *pass)
{
    struct attachment *attachment;

    int r = find_value_arena(client, arena, &attachment);
    return r < 0 ? r : gate_enter(client, gate_of(client), pass);
}

void commit_cancel(hd_client *client)
{
    call_post_cleanup(client, REQUEST(CANCEL_BUILD, cancel_build, EMPTY));
}

/* A tree is sent again if the daemon restarted meanwhile, or if its root is an interned scalar that
 * another thread released before we could retain it. */
int hd_builder_commit(const hd_builder *builder, hd_client *client, hd_arena arena, hd_handle *out)
{
    GATE_PASS(pass);
    hd_handle root = HD_NULL;

    *out = HD_NULL;
    int r = builder_check_complete(builder);
    if (r == 0)
        r = commit_begin(client, arena, &pass);
    if (r < 0)
        return r;

    do {
        while ((r = send_tree(builder, client, arena, &root)) == -EAGAIN)
            continue;
    } while (r == 0 && (r = commit_retain(client, arena, root)) == -ESTALE);

    if (r == 0)
        *out = root;
    else
        commit_cancel(client);
    return r;
}

static int find_immortal(hd_client *client, hd_arena arena, enum immortal index, hd_handle *out)
{
    struct attachment *attachment;

    *out = HD_NULL;
    int r = find_value_arena(client, arena, &attachment);
    if (r < 0)
        return r;
    uint64_t word = place_word((struct place){attachment, index});
    if (!word_is_live(word))
        return fail_stale(arena.raw);
    *out = table_handle(attachment->table, index, word_generation(word));
    return 0;
}

int hd_value_new_null(hd_client *client, hd_arena arena, hd_handle *out)
{
    return find_immortal(client, arena, IMMORTAL_NULL, out);
}

int hd_value_new_bool(hd_client *client, hd_arena arena, bool value, hd_handle *out)
{
    return find_immortal(client, arena, value ? IMMORTAL_TRUE : IMMORTAL_FALSE, out);
}

int hd_value_new_int(hd_client *client, hd_arena arena, int64_t value, hd_handle *out)
{
    BUILDER(builder);
    hd_builder_int(&builder, value);
    return hd_builder_commit(&builder, client, arena, out);
}

int hd_value_new_double(hd_client *client, hd_arena arena, double value, hd_handle *out)
{
    BUILDER(builder);
    hd_builder_double(&builder, value);
    return hd_builder_commit(&builder, client, arena, out);
}

int hd_value_new_handle(hd_client *client, hd_arena arena, hd_handle value, hd_handle *out)
{
    BUILDER(builder);
    hd_builder_handle(&builder, value);
    return hd_builder_commit(&builder, client, arena, out);
}

int hd_value_new_string(hd_client *client, hd_arena arena, const char *text, size_t length,
                        hd_handle *out)
{
    BUILDER(builder);
    hd_builder_string(&builder, text, length);
    return hd_builder_commit(&builder, client, arena, out);
}

int hd_value_new_bytes(hd_client *client, hd_arena arena, const void *bytes, size_t length,
                       hd_handle *out)
{
    BUILDER(builder);
    hd_builder_bytes(&builder, bytes, length);
    return hd_builder_commit(&builder, client, arena, out);
}

int hd_value_new_array(hd_client *client, hd_arena arena, hd_handle *out)
{
    BUILDER(builder);
    hd_builder_begin_array(&builder);
    hd_builder_end(&builder);
    return hd_builder_commit(&builder, client, arena, out);
}

int hd_value_new_object(hd_client *client, hd_arena arena, hd_handle *out)
{
    BUILDER(builder);
    hd_builder_begin_object(&builder);
    hd_builder_end(&builder);
    return hd_builder_commit(&builder, client, arena, out);
}

int hd_value_new_placeholder(hd_client *client, hd_arena arena, hd_handle *out)
{
    BUILDER(builder);
    builder_placeholder(&builder);
    return hd_builder_commit(&builder, client, arena, out);
}
