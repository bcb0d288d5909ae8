/* Binding a name to a new tree. Nothing is locked: a step that loses a race is tried again. */
#include "client/lib/allocating/arena.h"
#include "client/lib/base/options.h"
#include "client/lib/link/call.h"
#include "client/lib/values/guard.h"
#include "client/lib/values/stream.h"

#include <handled/admin.h>
#include <stdio.h>

/* An attempt fails when another process creates the arena just before us. But if an arena that we
 * may not see has the name, all attempts fail, so there is a limit. */
#define CREATE_MAX_ATTEMPTS 1024
#define LOST_RACE (-EAGAIN)

#define PUBLISH_OPTIONS_FIRST_SIZE 32U

struct publication {
    hd_client *client;
    const char *name;
    struct hd_publish_options options;
    hd_handle previous; /* what the name stood for when we last looked */
    hd_arena arena;
    bool is_for_values; /* the arena is known to hold values */
    bool is_cut_short;  /* the writer failed when part of its tree had been sent */
};

static int check_holds_values(const struct publication *p, hd_arena arena, const char *name,
                              const char *kind)
{
    struct attachment *attachment;

    int r = attachment_for_arena(p->client, arena.raw, &attachment);
    if (r == 0 && !attachment->values)
        return FAIL(EINVAL,
                    "the name %s belongs to %s of bytes, not to a document; remove that, or choose "
                    "another name",
                    QUOTED(text_of(name)), kind);
    return r;
}

static int find_arena_of_previous(const struct publication *p, hd_arena *arena)
{
    int r = hd_arena_of(p->client, p->previous, arena);
    return r < 0 ? r : check_holds_values(p, *arena, p->name, "an object");
}

static int create_arena(struct publication *p, const char *name)
{
    struct hd_arena_options options = {
        .name = name,
        .flags = p->options.has_group ? HD_ARENA_SET_GROUP : 0,
        .mode = p->options.mode,
        .group = (uint32_t)p->options.group,
    };
    return arena_create_for_document(p->client, &options, &p->arena);
}

/* An arena takes ids, memory and address space, and any of them can run out first. */
static int suggest_sharing(int error)
{
    char cause[ERROR_TEXT_BYTES];

    if (error != -ENOSPC && error != -EDQUOT && error != -ENOMEM)
        return error;
    snprintf(cause, sizeof(cause), "%s", hd_last_error());
    return hd_fail(error,
                   "%s. Each document takes an arena of its own, unless many are published into "
                   "one arena, with --arena (hd_publish_options.arena)",
                   cause);
}

static int open_or_create_arena(struct publication *p)
{
    const char *name = p->options.arena ? p->options.arena : p->name;
    int r = -EEXIST;

    for (int attempt = 0; r == -EEXIST && attempt < CREATE_MAX_ATTEMPTS; attempt++) {
        r = hd_arena_open(p->client, name, &p->arena);
        if (r == -ENOENT)
            r = create_arena(p, name);
    }
    if (r == 0)
        r = check_holds_values(p, p->arena, name, "an arena");
    return p->options.arena ? r : suggest_sharing(r);
}

/* Changing the arena's access would change that of every other document in it. */
static int check_access(const struct publication *p)
{
    const struct hd_publish_options *wanted = &p->options;
    struct attachment *attachment;

    int r = attachment_for_arena(p->client, p->arena.raw, &attachment);
    if (r < 0)
        return r;
    uint32_t mode = LOAD_RELAXED(attachment->table->mode);
    uint32_t group = LOAD_RELAXED(attachment->table->gid);
    if ((wanted->mode != 0 && wanted->mode != mode) ||
        (wanted->has_group && wanted->group != group))
        return FAIL(EEXIST,
                    "the document's arena %u exists with mode %04o and group %u; change those with "
                    "`handlectl chmod` or `chown`, or choose another arena",
                    hd_arena_id(p->arena), mode, group);
    return 0;
}

static int choose_arena(struct publication *p)
{
    hd_arena present = {0};

    p->arena.raw = 0;
    int r = hd_name_lookup(p->client, p->name, &p->previous);
    if (r == 0)
        r = find_arena_of_previous(p, p->options.arena ? &present : &p->arena);
    if (r == -ENOENT || (r == 0 && p->options.arena))
        r = open_or_create_arena(p);
    if (r == 0)
        r = check_access(p);
    p->is_for_values = r == 0;
    return r == -ESTALE ? LOST_RACE : r;
}

/* By compare and swap, so that an object of bytes that takes the name meanwhile keeps it. The
 * root's retain ends here. */
static int bind_root(struct publication *p, hd_handle root)
{
    hd_arena other;
    int r;

    while ((r = hd_name_replace(p->client, p->name, p->previous, root, &p->previous)) == -EAGAIN)
        if (p->previous != HD_NULL && (r = find_arena_of_previous(p, &other)) < 0 && r != -ESTALE)
            break;
    hd_release(p->client, root);
    return r;
}

static int attempt(struct publication *p, const hd_builder *builder)
{
    hd_handle root;

    int r = choose_arena(p);
    if (r < 0)
        return r;
    r = hd_builder_commit(builder, p->client, p->arena, &root);
    if (r == 0)
        r = bind_root(p, root);

    /* If the arena still exists, the stale handle is one that the tree refers to, which is the
     * caller's error. */
    return r == -ESTALE && arena_is_destroyed(p->client, p->arena.raw) ? LOST_RACE : r;
}

static int publish_whole(struct publication *p, const hd_builder *builder)
{
    int r = builder_check_complete(builder);
    if (r < 0)
        return r;
    while ((r = attempt(p, builder)) == LOST_RACE)
        continue;
    return r;
}

/* An arena that a program has made with HD_ARENA_UNTIL_EMPTY ends if its first tree is cut off. A
 * writer that fails must not cost the program that arena. */
static bool awaits_first_tree(const struct table *table)
{
    return (table->identity.flags & ARENA_UNTIL_EMPTY) && !table->for_document &&
           !LOAD_RELAXED(table->was_used);
}

static int choose_arena_for_stream(void *context, hd_arena *arena)
{
    struct publication *p = context;
    struct attachment *attachment;

    int r = choose_arena(p);
    if (r == 0)
        r = attachment_for_arena(p->client, p->arena.raw, &attachment);
    *arena = p->arena;
    return r == 0 && awaits_first_tree(attachment->table) ? STREAM_HOLD_BACK : r;
}

/* A writer's result is its own, so `*must_repeat` says whether to start again. */
static int publish_streamed(struct publication *p, hd_tree_writer *write, void *context,
                            bool *must_repeat)
{
    STREAM(stream);
    hd_handle root;

    stream_open(&stream, p->client, choose_arena_for_stream, p);
    int r = write(context, &stream.builder);
    if (r >= 0)
        r = builder_check_complete(&stream.builder);
    if (r < 0) {
        p->is_cut_short = stream.has_begun && stream.slicer.error.code == 0;
        return r;
    }
    if (!stream.has_begun)
        return publish_whole(p, &stream.builder);
    r = stream_commit(&stream, &root);
    if (r == 0)
        r = bind_root(p, root);
    *must_repeat = r == LOST_RACE || r == -ESTALE;
    return r;
}

/* The arena goes if it was made for a document and is empty. Unless the daemon is silent, that is
 * waited for, so that the name is free when the caller looks. So is the end of a tree that its
 * writer gave up, whose room the caller's next one may need. */
static void abandon_arena(const struct publication *p, int error)
{
    call_post_cleanup(p->client,
                      request_on(p->arena.raw, REQUEST(ABANDON_ARENA, abandon_arena, EMPTY)));
    if ((p->previous == HD_NULL || p->is_cut_short) && error != -ETIMEDOUT && error != -EINTR &&
        p->is_for_values)
        hd_arena_trim(p->client, p->arena);
}

static int take_options(struct publication *p, const struct hd_publish_options *options)
{
    int r = options_copy(&p->options, sizeof(p->options), PUBLISH_OPTIONS_FIRST_SIZE, options);
    if (r == 0 && p->options.group > UINT32_MAX)
        r = FAIL(EINVAL, "there is no group %" PRIu64, p->options.group);
    return r;
}

/* After a success the thread's last error is `earlier` again, whatever races were lost. */
static int conclude(const struct publication *p, int result, struct saved_error *earlier)
{
    if (result < 0)
        error_save(earlier);
    if (result < 0 && p->arena.raw != 0)
        abandon_arena(p, result);
    error_restore(earlier);
    return result;
}

int hd_builder_publish_with(const hd_builder *builder, hd_client *client, const char *name,
                            const struct hd_publish_options *options)
{
    struct publication p = {.client = client, .name = name};
    struct saved_error earlier;

    error_save(&earlier);
    int r = take_options(&p, options);
    return r < 0 ? r : conclude(&p, publish_whole(&p, builder), &earlier);
}

/* A stream keeps nothing that it has sent. So after a restart or a lost race the tree is written
 * once more, into a builder that keeps it for as many attempts as it takes. */
int hd_publish_from(hd_client *client, const char *name, const struct hd_publish_options *options,
                    hd_tree_writer *write, void *context)
{
    BUILDER(whole);
    struct publication p = {.client = client, .name = name};
    struct saved_error earlier;
    bool must_repeat = false;

    error_save(&earlier);
    int r = take_options(&p, options);
    if (r == 0)
        r = publish_streamed(&p, write, context, &must_repeat);
    if (must_repeat && (r = write(context, &whole)) >= 0)
        r = publish_whole(&p, &whole);
    return conclude(&p, r, &earlier);
}

int hd_builder_publish(const hd_builder *builder, hd_client *client, const char *name)
{
    return hd_builder_publish_with(builder, client, name, NULL);
}
