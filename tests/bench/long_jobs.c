/* What a small client's requests take while another client keeps the daemon at a long job. */
#include "tests/bench/bulk.h"

#include <handled/admin.h>
#include <handled/value.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>

#define LIMIT_NS 2e6
#define PROBE_INTERVAL_US 200U
#define TREE_LEAVES 2000000
#define HUGE_ARENA_OBJECTS 10000000U
#define AUDITS 8U                        /* so that there are enough probes for a percentile */
#define TABLE_ENTRIES INSTANCE_MAX_NAMES /* also for the tables that have no limit */

static struct daemon instance;
static hd_client *client;

/* Each job tells when its long part begins and when it has ended. */

static void reserve_gigabytes(int fd, void *context)
{
    hd_arena arena;
    hd_handle handle;

    (void)context;
    MUST(hd_arena_create(client, &(struct hd_arena_options){.max_bytes = 2 * GIB}, &arena));
    put(fd, 0);
    MUST(hd_alloc(client, arena, 2 * GIB, &handle));
    MUST(hd_arena_destroy(client, arena));
    put(fd, 0);
}

static hd_arena make_huge_arena(void)
{
    hd_arena arena = arena_create(client, 0);
    hd_handle handle;

    for (size_t i = 0; i < HUGE_ARENA_OBJECTS; i++)
        MUST(hd_alloc(client, arena, 64, &handle));
    return arena;
}

static void destroy_huge_arena(int fd, void *context)
{
    hd_arena arena = make_huge_arena();

    (void)context;
    put(fd, 0);
    MUST(hd_arena_destroy(client, arena));
    put(fd, 0);
}

static hd_builder *plan_tree(int64_t step)
{
    hd_builder *builder;

    MUST(hd_builder_create(&builder));
    hd_builder_begin_array(builder);
    for (int64_t i = 0; i < TREE_LEAVES; i += step) {
        hd_builder_begin_array(builder);
        hd_builder_int(builder, i);
        hd_builder_end(builder);
    }
    hd_builder_end(builder);
    return builder;
}

/* The small tree shares every fourth leaf of the large one, a cycle, so its end leaves holes. */
static void collect_and_compact(int fd, void *context)
{
    hd_arena arena = arena_create(client, HD_ARENA_VALUES);
    hd_builder *builders[] = {plan_tree(1), plan_tree(4)};
    hd_handle trees[COUNT_OF(builders)];

    (void)context;
    put(fd, 0);
    for (size_t i = 0; i < COUNT_OF(builders); i++)
        MUST(hd_builder_commit(builders[i], client, arena, &trees[i]));
    MUST(hd_value_append(client, trees[0], trees[0]));
    MUST(hd_release(client, trees[0]));
    MUST(hd_collect(client, arena));
    put(fd, 0);
}

static void flood(int fd, void *context)
{
    hd_arena arena = arena_create(client, 0);
    hd_handle handle;

    (void)context;
    put(fd, 0);
    for (size_t i = 0; i < 20000000; i++) {
        MUST(hd_alloc(client, arena, 64, &handle));
        MUST(hd_free_later(client, handle));
    }
    put(fd, 0);
}

static hd_handle new_object(hd_arena arena)
{
    hd_handle handle;

    MUST(hd_alloc(client, arena, 16, &handle));
    return handle;
}

static void add_name(struct bulk *bulk, hd_arena arena, uint32_t number)
{
    Wire__Bind bind = WIRE__BIND__INIT;
    char name[32];

    snprintf(name, sizeof(name), "name %u", number);
    bind.name = string_to_wire(name);
    bulk_add(bulk, WIRE__REQUEST__BODY_BIND, new_object(arena), &bind);
}

static void add_clone(struct bulk *bulk, hd_arena arena, uint32_t number)
{
    (void)number;
    bulk_add(bulk, WIRE__REQUEST__BODY_CLONE, new_object(arena), &(Wire__Empty)WIRE__EMPTY__INIT);
}

static void add_foreign_handle(struct bulk *bulk, hd_arena arena, uint32_t number)
{
    Wire__Number serial = WIRE__NUMBER__INIT;

    serial.value = number;
    bulk_add(bulk, WIRE__REQUEST__BODY_CREATE_FOREIGN, arena.raw, &serial);
}

static void add_watch(struct bulk *bulk, hd_arena arena, uint32_t number)
{
    Wire__Watch watch = WIRE__WATCH__INIT;

    watch.id = number + 1;
    bulk_add(bulk, WIRE__REQUEST__BODY_WATCH, new_object(arena), &watch);
}

struct filling {
    void (*add)(struct bulk *bulk, hd_arena arena, uint32_t number);
    uint32_t connections, count_each;
};

static void fill_table(int fd, void *context)
{
    const struct filling *filling = context;
    hd_arena arena = arena_create(client, 0);

    put(fd, 0);
    for (uint32_t connection = 0; connection < filling->connections; connection++) {
        struct bulk bulk = bulk_open(&instance);
        for (uint32_t i = 0; i < filling->count_each; i++)
            filling->add(&bulk, arena, i);
        bulk_flush(&bulk);
    }
    put(fd, 0);
    get(fd); /* the clean-up after this process is another job */
}

static int refuse_problem(void *context, const char *problem)
{
    (void)context;
    fprintf(stderr, "bench: the audit finds: %s\n", problem);
    exit(EXIT_FAILURE);
}

static void audit(int fd)
{
    put(fd, 0);
    for (uint32_t i = 0; i < AUDITS; i++)
        MUST(hd_check(client, refuse_problem, NULL));
    put(fd, 0);
}

static void audit_objects(int fd, void *context)
{
    (void)context;
    make_huge_arena();
    audit(fd);
}

static void audit_values(int fd, void *context)
{
    (void)context;
    MUST(hd_builder_commit(plan_tree(1), client, arena_create(client, HD_ARENA_VALUES),
                           &(hd_handle){0}));
    audit(fd);
}

/* Each job has a daemon of its own, so that none is measured beside the clean-up after another. A
 * probe that is held up once is only one of thousands, so the longest wait has a row too. */
static void probe(const char *during, void (*job)(int fd, void *context), void *context)
{
    instance = daemon_start(0, "auto");
    client = daemon_connect(&instance);

    hd_arena arena = arena_create(client, 0);
    VECTOR(double) times = {0};
    struct pollfd worker = {worker_start(job, context), POLLIN, 0};
    hd_handle handle;
    char work[96];

    get(worker.fd);
    do {
        uint64_t began = monotonic_ns();
        MUST(hd_alloc(client, arena, 64, &handle));
        MUST(hd_free(client, handle));
        INSIST(VECTOR_PUSH(&times, (double)(monotonic_ns() - began)));
        usleep(PROBE_INTERVAL_US);
    } while (poll(&worker, 1, 0) == 0);
    get(worker.fd);

    snprintf(work, sizeof(work), "99th percentile of a free while %s", during);
    report_once(work, UNIT_NS, percentile(times.items, times.count, 0.99), "the limit", LIMIT_NS,
                1);
    report_once("the longest of those", UNIT_NS, percentile(times.items, times.count, 1),
                "the limit", LIMIT_NS, NO_TARGET);
    VECTOR_FREE(&times);
    close(worker.fd);
    hd_disconnect(client);
    server_stop(instance.pid, SIGKILL);
    processes_clean();
}

void bench_long_jobs(void)
{
    probe("2 GiB are reserved and given back", reserve_gigabytes, NULL);
    probe("an arena of 10 million objects is destroyed", destroy_huge_arena, NULL);
    probe("another client floods the daemon", flood, NULL);
    probe("4 million values are built, collected and compacted", collect_and_compact, NULL);
    probe("a million names are bound", fill_table, &(struct filling){add_name, 1, TABLE_ENTRIES});
    probe("a million objects are cloned", fill_table,
          &(struct filling){add_clone, 1, TABLE_ENTRIES});
    probe("a million foreign handles are made", fill_table,
          &(struct filling){add_foreign_handle, 1, TABLE_ENTRIES});
    probe("a million handles come to be watched", fill_table,
          &(struct filling){add_watch, TABLE_ENTRIES / SESSION_MAX_WATCHES, SESSION_MAX_WATCHES});
    probe("10 million objects are audited", audit_objects, NULL);
    probe("4 million values are audited", audit_values, NULL);
}
