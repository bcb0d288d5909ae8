/* Costs that must follow the size of the work, and not that of whatever else is there. */
#include "tests/bench/processes.h"

#include <handled/value.h>
#include <stdio.h>

#define MANY 1000000U
#define FEW 1000U
#define ARRAY_BYTES (4 * (size_t)MANY)
#define OBJECT_BYTES (8 * (size_t)MANY + 8 * MIB) /* with its index */
#define CHANGES 8U
#define LOADERS 16U
#define LOAD_NS (1500 * NS_PER_MS)

static struct daemon server;
static hd_client *client;

struct container {
    bool is_object;
    hd_arena arena;
    hd_handle handle, null;
    uint32_t oldest, next; /* the numbers of its keys */
};

static struct container make_container(bool is_object, uint32_t length)
{
    hd_arena arena = arena_create(client, HD_ARENA_VALUES);
    struct container made = {.is_object = is_object, .arena = arena, .next = length};
    hd_builder *builder;

    MUST(hd_builder_create(&builder));
    MUST(is_object ? hd_builder_begin_object(builder) : hd_builder_begin_array(builder));
    for (uint32_t i = 0; i < length; i++) {
        char key[16];
        if (is_object)
            hd_builder_key(builder, key, (size_t)snprintf(key, sizeof(key), "%u", i));
        hd_builder_null(builder);
    }
    hd_builder_end(builder);
    MUST(hd_builder_commit(builder, client, arena, &made.handle));
    MUST(hd_value_new_null(client, arena, &made.null));
    hd_builder_destroy(builder);
    return made;
}

static void remove_one(struct container *container)
{
    char key[16];
    size_t length = (size_t)snprintf(key, sizeof(key), "%u", container->oldest++);

    MUST(container->is_object ? hd_value_remove(client, container->handle, key, length)
                              : hd_value_remove_at(client, container->handle, 0));
}

static uint64_t remove_oldest(void *container)
{
    for (uint32_t i = 0; i < CHANGES; i++)
        remove_one(container);
    return CHANGES;
}

static uint64_t add_newest(void *context)
{
    struct container *container = context;

    for (uint32_t i = 0; i < CHANGES; i++) {
        char key[16];
        size_t length = (size_t)snprintf(key, sizeof(key), "%u", container->next++);
        MUST(container->is_object
                 ? hd_value_set(client, container->handle, key, length, container->null)
                 : hd_value_append(client, container->handle, container->null));
    }
    return CHANGES;
}

struct buffers {
    char *from, *to;
    size_t bytes;
};

static uint64_t copy_buffer(void *context)
{
    const struct buffers *buffers = context;

    for (uint32_t i = 0; i < CHANGES; i++) {
        memcpy(buffers->to, buffers->from, buffers->bytes);
        consume((uintptr_t)buffers->to);
    }
    return CHANGES;
}

/* `bytes` is the size of the container's cell. */
static void race_changes(bool is_object, size_t bytes, const char *removal, const char *addition)
{
    struct container large = make_container(is_object, MANY);
    struct container small = make_container(is_object, FEW);
    struct buffers buffers = {must_allocate(bytes), must_allocate(bytes), bytes};
    struct contender all[] = {
        CONTENDER("", remove_oldest, &large),       CONTENDER("", add_newest, &large),
        CONTENDER("", remove_oldest, &small),       CONTENDER("among 1,000", add_newest, &small),
        CONTENDER("memcpy", copy_buffer, &buffers),
    };

    memset(buffers.from, 1, bytes);
    race(all, COUNT_OF(all), 9);
    report(removal, UNIT_NS, &all[0].series, &all[4].series, 10);
    report(addition, UNIT_NS, &all[1].series, &all[3].series, 4);
    free(buffers.from);
    free(buffers.to);
}

/* No earlier removal has left pages for it to reuse, so this is mostly what the kernel takes. */
static void measure_first_removal(bool is_object, size_t bytes, const char *work)
{
    struct container large = make_container(is_object, MANY);
    struct buffers buffers = {must_allocate(bytes), must_allocate(bytes), bytes};
    struct series removals = {.name = ""};
    struct series copies = {.name = "memcpy"};

    memset(buffers.from, 1, bytes);
    copy_buffer(&buffers);
    for (int round = 0; round < 9; round++) {
        MUST(hd_collect(client, large.arena));
        uint64_t began = monotonic_ns();
        remove_one(&large);
        uint64_t removed = monotonic_ns();
        uint64_t count = copy_buffer(&buffers);
        series_add(&removals, (double)(removed - began), 0);
        series_add(&copies, (double)(monotonic_ns() - removed) / (double)count, 0);
    }
    report(work, UNIT_NS, &removals, &copies, NO_TARGET);
    free(buffers.from);
    free(buffers.to);
}

static hd_arena make_filled_arena(uint32_t objects)
{
    hd_arena arena = arena_create(client, 0);
    hd_handle *handles = must_allocate(objects * sizeof(hd_handle));

    MUST(hd_alloc_many(client, arena, 16, objects, handles));
    free(handles);
    return arena;
}

static uint64_t own_one_and_leave(void *arena)
{
    const struct hd_alloc_options owned = {.flags = HD_ALLOC_OWNED};

    for (uint32_t i = 0; i < CHANGES; i++) {
        hd_client *visitor = daemon_connect(&server);
        hd_handle handle;
        MUST(hd_alloc_with(visitor, *(hd_arena *)arena, 16, 1, &owned, &handle));
        hd_disconnect(visitor);
    }
    return CHANGES;
}

static void race_visits(void)
{
    hd_arena large = make_filled_arena(10 * MANY);
    hd_arena small = make_filled_arena(FEW);
    struct contender all[] = {CONTENDER("", own_one_and_leave, &large),
                              CONTENDER("among 1,000", own_one_and_leave, &small)};

    race(all, COUNT_OF(all), 15);
    report("connect, own one object among 10 million, and disconnect", UNIT_NS, &all[0].series,
           &all[1].series, 2);
    MUST(hd_arena_destroy(client, large));
}

enum load_kind {
    LOAD_RECORDS,
    LOAD_TEXT,
};

struct load {
    enum load_kind kind;
    hd_arena arena;
    int64_t salt;
};

static hd_builder *plan_version(enum load_kind kind, int64_t salt)
{
    static char text[MIB];
    hd_builder *builder;

    MUST(hd_builder_create(&builder));
    hd_builder_begin_array(builder);
    memcpy(text, &salt, sizeof(salt));
    if (kind == LOAD_TEXT)
        hd_builder_bytes(builder, text, sizeof(text));
    for (int64_t i = 0; kind == LOAD_RECORDS && i < 10000; i++) {
        hd_builder_begin_array(builder);
        hd_builder_int(builder, salt << 20 | i);
        hd_builder_end(builder);
    }
    hd_builder_end(builder);
    return builder;
}

/* Makes one version, and then replaces it as often as it can in the time. */
static void reload(int fd, void *context)
{
    const struct load *load = context;
    hd_client *loader = daemon_connect(&server);
    int64_t salt = load->salt << 20;
    hd_handle previous = HD_NULL;

    for (uint64_t until = 0;; until = get(fd)) {
        do {
            hd_builder *builder = plan_version(load->kind, salt++);
            hd_handle root;
            MUST(hd_builder_commit(builder, loader, load->arena, &root));
            if (previous != HD_NULL)
                MUST(hd_release(loader, previous));
            previous = root;
            hd_builder_destroy(builder);
        } while (monotonic_ns() < until);
        put(fd, 0);
    }
}

static void measure_loaders(enum load_kind kind, bool shares_arena, const char *work)
{
    uint64_t before = daemon_shared_bytes(&server);
    hd_arena arenas[LOADERS];
    int fds[LOADERS];

    for (uint32_t i = 0; i < LOADERS; i++) {
        arenas[i] = shares_arena && i > 0 ? arenas[0] : arena_create(client, HD_ARENA_VALUES);
        fds[i] = worker_start(reload, &(struct load){kind, arenas[i], i});
        get(fds[i]);
    }
    uint64_t at_rest = daemon_shared_bytes(&server);
    uint64_t peak = at_rest;
    uint64_t until = monotonic_ns() + LOAD_NS;

    for (uint32_t i = 0; i < LOADERS; i++)
        put(fds[i], until);
    for (; monotonic_ns() < until; usleep(10000))
        peak = max_u64(peak, daemon_shared_bytes(&server));
    for (uint32_t i = 0; i < LOADERS; i++)
        get(fds[i]);
    for (uint32_t i = 0; i < LOADERS; i++)
        MUST(hd_arena_destroy(client, arenas[i]));
    report_once(work, UNIT_BYTES, (double)(peak - before), "one version each",
                (double)(at_rest - before), 5);
}

void bench_costs(void)
{
    server = daemon_start(0, "auto");
    client = daemon_connect(&server);

    measure_loaders(LOAD_RECORDS, true, "peak memory while 16 processes reload documents");
    measure_loaders(LOAD_RECORDS, false, "the same with an arena for each");
    measure_loaders(LOAD_TEXT, true, "the same with texts of 1 MiB");
    race_changes(false, ARRAY_BYTES, "remove from an array of a million",
                 "append to it after a removal");
    race_changes(true, OBJECT_BYTES, "remove from an object of a million",
                 "add to it after a removal");
    measure_first_removal(false, ARRAY_BYTES, "remove from that array, into fresh pages");
    measure_first_removal(true, OBJECT_BYTES, "remove from that object, into fresh pages");
    race_visits();
}
