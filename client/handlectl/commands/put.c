/* put. The objects are owned until all of them are complete, so a put that fails or is killed
 * leaves nothing. */
#include "client/handlectl/commands.h"
#include "client/handlectl/describe.h"
#include "client/handlectl/payload.h"
#include "client/handlectl/resolve.h"

#include <signal.h>

struct stored {
    hd_handle handle;
    hd_arena arena;
    uint64_t size;
};

static void check_operands(const struct arguments *arguments)
{
    size_t pipes = 0;

    for (size_t i = 1; i < arguments->count; i++)
        pipes += strcmp(operand(arguments, i), "-") == 0;
    if (pipes > 1)
        fail_usage("standard input can be read only once");
    if (arguments->options[OPTION_NAME] && arguments->count > 2)
        fail_usage("--name is for one file, and there are %zu", arguments->count - 1);
    if (arguments->options[OPTION_REPLACE] && !arguments->options[OPTION_NAME])
        fail_usage("--replace needs --name");
}

/* What the name stands for, or HD_NULL. Ends the program unless this put may take the name. */
static hd_handle check_name(const char *name, bool replaces)
{
    struct object object;
    hd_handle handle;

    int r = hd_name_lookup(connection(), name, &handle);
    if (r == -ENOENT)
        return HD_NULL;
    must(r);
    if (!replaces)
        fail("the name \"%s\" exists already: it stands for " HANDLE_FORMAT
             "; put without --name, then `handlectl bind --replace`, or add --replace to free the "
             "old object too",
             name, handle);

    /* If it has gone since the look-up, so has the name, which take_name() will find. */
    if ((r = object_inspect(handle, &object)) != -ESTALE)
        must(r);
    free(object.type);
    if (object.flags & (HD_OBJECT_VALUE | HD_OBJECT_QUEUE | HD_OBJECT_FOREIGN))
        fail(
            "the name \"%s\" stands for an object of the kind \"%s\", and put replaces only bytes; "
            "`handlectl unbind` removes the name",
            name, object_kind(&object));
    return handle;
}

/* Returns the most that could fit. */
static uint64_t check_arena(hd_arena arena)
{
    AUTO_SNAPSHOT snapshot = {0};
    const struct hd_arena_info *info = snapshot_inspect(&snapshot, arena);

    if (info->damage)
        fail("%s", info->damage);
    if (info->flags & HD_ARENA_VALUES)
        fail("arena %u holds values, not bytes; use `handlectl json load`", hd_arena_id(arena));
    must(snapshot_add_status(&snapshot));
    return smaller(info->max_bytes, snapshot.status.max_bytes);
}

static struct stored store(hd_arena arena, const char *path, const char *type, uint64_t limit)
{
    struct hd_alloc_options owned = {.type = type, .flags = HD_ALLOC_OWNED};
    struct source source = source_measure(input_open(path), limit);
    struct stored stored = {.arena = arena, .size = source.size};
    void *object;

    must(hd_alloc_with(connection(), arena, source.size, 1, &owned, &stored.handle));
    must(hd_retain(connection(), stored.handle, &object)); /* never write into another's object */
    source_copy(&source, object);
    must(hd_release(connection(), stored.handle));
    source_close(&source);
    return stored;
}

static void print_stored(const struct stored *stored, const char *name)
{
    if (json_wanted)
        record_print(RECORD(FIELD(HANDLE, "handle", NULL, stored->handle),
                            FIELD(ID, "arena", NULL, hd_arena_id(stored->arena)),
                            FIELD(BYTES, "size", NULL, stored->size), TEXT("name", NULL, name)));
    else
        print(HANDLE_FORMAT "\n", stored->handle);
}

/* Only their handles lead to unnamed objects, so they stay owned until those have been written. */
static void keep_unnamed(const struct stored *stored, size_t count)
{
    bool is_array = json_wanted && count > 1;

    for (size_t i = 0; i < count; i++)
        must(hd_writable(connection(), stored[i].handle));
    if (is_array)
        json_open_array(NULL);
    for (size_t i = 0; i < count; i++)
        print_stored(&stored[i], NULL);
    if (is_array)
        json_close();
    print_flush();

    /* Whoever reads the output may have freed or adopted an object already. */
    for (size_t i = 0; i < count; i++) {
        int r = hd_disown(connection(), stored[i].handle);
        if (r != -ESTALE && r != -EACCES)
            must(r);
    }
}

/* Returns what the name stood for. Compare and swap makes sure that this is what was checked. */
static hd_handle take_name(const char *name, hd_handle handle, bool replaces)
{
    for (;;) {
        hd_handle old = check_name(name, replaces);
        int r = hd_name_replace(connection(), name, old, handle, NULL);
        if (r != -EAGAIN) {
            must(r);
            return old;
        }
    }
}

/* Takes over the object that has lost its name, unless another name or an owner still needs it.
 * From then on it goes with this process, however that ends. */
static bool adopt_if_unused(hd_handle old)
{
    AUTO_SNAPSHOT snapshot = {0};
    struct object object;

    if (object_inspect(old, &object) < 0)
        return false;
    free(object.type);
    int r = snapshot_add_names(&snapshot);
    struct range names = snapshot_names_of(&snapshot, old);
    if (r == 0 && (object.owner != 0 || names.first < names.end))
        return false;
    if (r == 0)
        r = hd_adopt(connection(), old);
    if (r < 0 && r != -ESTALE)
        fail("the name was replaced, but the old object " HANDLE_FORMAT " is not freed: %s", old,
             hd_last_error());
    return r == 0;
}

static void keep_named(const struct stored *stored, const char *name, bool replaces)
{
    sigset_t all, before;

    /* Between these two steps nothing leads to the old object, so Ctrl-C has to wait. */
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, replaces ? &all : NULL, &before);
    hd_handle old = take_name(name, stored->handle, replaces);
    bool frees_old = old != HD_NULL && adopt_if_unused(old);
    sigprocmask(SIG_SETMASK, &before, NULL);

    print_stored(stored, name);
    int error = print_try_flush();
    if (error != 0) {
        if (old != HD_NULL)
            (void)hd_name_replace(connection(), name, stored->handle, old, NULL);
        (void)hd_free(connection(), stored->handle);
        print_fail(error);
    }
    if (frees_old)
        must(hd_free(connection(), old));
}

void run_put(const struct arguments *arguments)
{
    const char *name = arguments->options[OPTION_NAME];
    bool replaces = arguments->options[OPTION_REPLACE];
    size_t count = arguments->count - 1;

    /* What is bound to fail is refused before a pipe is used up. */
    check_operands(arguments);
    hd_arena arena = resolve_arena(arguments, operand(arguments, 0));
    if (name)
        check_name(name, replaces);
    uint64_t limit = check_arena(arena);

    AUTO_FREE struct stored *stored = allocated(calloc(arguments->count, sizeof(*stored)));
    for (size_t i = 0; i < count; i++)
        stored[i] = store(arena, operand(arguments, i + 1), arguments->options[OPTION_TYPE], limit);
    if (name)
        keep_named(stored, name, replaces);
    else
        keep_unnamed(stored, count);
}
