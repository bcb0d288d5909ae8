/* Documents: names that stand for values. */
#include "client/json/format.h"
#include "client/json/parse.h"
#include "client/json/pointer.h"

#include <errno.h>

static void builder_end(hd_builder **builder)
{
    hd_builder_destroy(*builder);
}

#define BUILDER(name) CLEANUP(builder_end) hd_builder *(name) = NULL

struct retained {
    hd_client *client;
    hd_handle value;
};

static void retained_end(struct retained *retained)
{
    if (retained->value != HD_NULL)
        hd_release(retained->client, retained->value);
}

#define RETAINED(name, client) CLEANUP(retained_end) struct retained name = {client, HD_NULL}

static int retain_document(struct retained *root, const char *name)
{
    hd_handle value;
    enum hd_type type;

    int r = hd_name_retain(root->client, name, &value);
    if (r == -ENOENT)
        return hd_fail(r, "there is no document %s; load it first", QUOTED(text_of(name)));
    if (r < 0)
        return r;
    root->value = value;
    r = hd_value_type(root->client, value, &type);
    if (r == -EINVAL)
        return hd_fail(r, "the name %s stands for an object of bytes, not for a document",
                       QUOTED(text_of(name)));
    return r;
}

static int build(hd_builder **builder, struct text text, unsigned flags, size_t depth)
{
    int r = hd_builder_create(builder);
    return r < 0 ? r : parse_at_depth(*builder, text, flags, depth);
}

struct input {
    struct text text;
    unsigned flags;
};

static int write_input(void *context, hd_builder *builder)
{
    const struct input *input = context;
    return parse_at_depth(builder, input->text, input->flags, 0);
}

int hd_json_load_with(hd_client *client, const char *name, const char *text, size_t length,
                      unsigned flags, const struct hd_publish_options *options)
{
    struct input input = {{text, length}, flags};
    return hd_publish_from(client, name, options, write_input, &input);
}

int hd_json_load(hd_client *client, const char *name, const char *text, size_t length)
{
    return hd_json_load_with(client, name, text, length, 0, NULL);
}

int hd_json_get(hd_client *client, const char *name, const char *pointer, unsigned flags,
                char **out, size_t *length)
{
    RETAINED(root, client);

    *out = NULL;
    int r = retain_document(&root, name);
    return r < 0 ? r : format_part(client, root.value, pointer, flags, out, length);
}

int hd_json_set(hd_client *client, const char *name, const char *pointer, const char *text,
                size_t length)
{
    BUILDER(builder);
    size_t steps = 0;

    int r = pointer_check(pointer);
    if (r < 0)
        return r;
    for (const char *c = pointer; *c; c++)
        steps += *c == '/';
    r = build(&builder, (struct text){text, length}, 0, steps);
    return r < 0 ? r : hd_document_set(client, name, pointer, builder);
}

int hd_json_patch(hd_client *client, const char *name, const char *text, size_t length)
{
    BUILDER(builder);
    int r = build(&builder, (struct text){text, length}, 0, 0);
    return r < 0 ? r : hd_document_patch(client, name, builder);
}

int hd_json_merge(hd_client *client, const char *name, const char *text, size_t length)
{
    BUILDER(builder);
    int r = build(&builder, (struct text){text, length}, 0, 0);
    return r < 0 ? r : hd_document_merge(client, name, builder);
}

int hd_json_delete(hd_client *client, const char *name, const char *pointer)
{
    return hd_document_delete(client, name, pointer);
}

int hd_json_increment(hd_client *client, const char *name, const char *pointer, int64_t by,
                      int64_t *out)
{
    return hd_document_increment(client, name, pointer, by, out);
}

/* Only a document is dropped, so the name is unbound only if it has not changed since the check. */
static int unbind_document(hd_client *client, const char *name, hd_arena *arena)
{
    RETAINED(root, client);

    int r = retain_document(&root, name);
    if (r == 0)
        r = hd_arena_of(client, root.value, arena);
    return r < 0 ? r : hd_name_replace(client, name, root.value, HD_NULL, NULL);
}

/* The document's own arena would end by itself, but the caller may want its name at once. The drop
 * has succeeded whatever happens here, so the thread's last error stays. */
static void wait_for_arena(hd_client *client, const char *name, hd_arena arena)
{
    char *last_error = strdup(hd_last_error());
    int last_code = hd_last_code();
    hd_arena own;

    if (!last_error)
        return;
    if (hd_arena_open(client, name, &own) < 0 ||
        (own.raw == arena.raw && hd_collect(client, arena) < 0))
        hd_fail(last_code, "%s", last_error);
    free(last_error);
}

int hd_json_drop(hd_client *client, const char *name)
{
    hd_arena arena = {0};
    int r;

    while ((r = unbind_document(client, name, &arena)) == -EAGAIN)
        continue;
    if (r == 0)
        wait_for_arena(client, name, arena);
    return r;
}
