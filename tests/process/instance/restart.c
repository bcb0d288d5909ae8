/* The daemon dies or stops, and another carries on. retries.c has the requests in flight. */
#include "tests/support/witness.h"

#include <handled/value.h>
#include <linux/ptrace.h>
#include <poll.h>
#include <signal.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#define OBJECTS 3000U

static void crash_and_restart(void)
{
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
}

/* Some of everything that the daemon keeps. */
struct world {
    hd_arena kept, mine, destroyed, values;
    hd_handle objects[OBJECTS]; /* every third is freed */
    hd_handle owned, clone, clone_origin, foreign, pinned, in_destroyed, document;
    const void *pinned_bytes;
    struct hd_arena_info info;
};

static void make_document(struct world *world)
{
    hd_handle text;

    world->values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    OK(hd_value_new_object(client, world->values, &world->document));
    OK(hd_value_new_string(client, world->values, "text", 4, &text));
    OK(hd_value_set(client, world->document, "key", 3, text));
    OK(hd_release(client, text));
}

static void make_world(struct world *world)
{
    struct hd_arena_options options = {
        .name = "kept", .flags = HD_ARENA_PERSISTENT, .mode = 0640, .max_bytes = 64 * MIB};
    struct hd_alloc_options owned = {.flags = HD_ALLOC_OWNED, .type = "node"};

    world->kept = must_create(client, &options);
    for (size_t i = 0; i < OBJECTS; i++)
        world->objects[i] = witness_new(client, world->kept, i % 500 == 1 ? 70000 : i % 200);
    for (size_t i = 0; i < OBJECTS; i += 3)
        OK(hd_free_later(client, world->objects[i]));
    OK(hd_flush(client));
    OK(hd_name_bind(client, "first", world->objects[1]));
    OK(hd_alloc_with(client, world->kept, 24, 1, &owned, &world->owned));
    world->clone_origin = witness_new(client, world->kept, 500);
    OK(hd_clone(client, world->clone_origin, &world->clone));
    OK(hd_free(client, world->clone_origin));

    world->mine = must_create(client, NULL);
    OK(hd_foreign_create(client, world->mine, 42, &world->foreign));
    world->pinned = witness_new(client, world->mine, 64);
    OK(hd_retain(client, world->pinned, (void **)&world->pinned_bytes));
    OK(hd_free(client, world->pinned));

    world->destroyed = must_create(client, NULL);
    world->in_destroyed = must_alloc(client, world->destroyed, 8);
    OK(hd_arena_destroy(client, world->destroyed));
    make_document(world);
    world->info = arena_info(client, world->kept);
}

/* As any client sees it. */
static void check_contents(hd_client *viewer, const struct world *world)
{
    struct hd_arena_info info = arena_info(viewer, world->kept);
    hd_arena arena;
    hd_handle handle;
    char text[5] = "";

    ck_assert_uint_eq(info.objects, world->info.objects);
    ck_assert_uint_eq(info.bytes, world->info.bytes);
    ck_assert(info.mode == 0640 && info.max_bytes == 64 * MIB && info.flags == HD_ARENA_PERSISTENT);
    OK(hd_arena_open(viewer, "kept", &arena));
    OK(hd_name_lookup(viewer, "first", &handle));
    ck_assert(arena.raw == world->kept.raw && handle == world->objects[1]);
    for (size_t i = 0; i < OBJECTS; i++)
        EXPECT(witness_is_intact(viewer, world->objects[i]) == (i % 3 != 0));

    ck_assert(witness_matches(hd_deref(viewer, world->clone), 500, world->clone_origin));
    ck_assert(hd_deref_as(viewer, world->owned, "node", 24));
    ck_assert(hd_is_foreign(viewer, world->foreign));
    ck_assert(!hd_deref(viewer, world->clone_origin) && !hd_deref(viewer, world->pinned));
    ck_assert(!hd_deref(viewer, world->in_destroyed));
    FAILS(hd_alloc(viewer, world->destroyed, 8, &handle), ESTALE);
    OK(hd_collect(viewer, world->values));
    OK(hd_value_get(viewer, world->document, "key", 3, &handle));
    OK(hd_value_read(viewer, handle, 0, text, 4));
    ck_assert_str_eq(text, "text");
}

static void check_world(const struct world *world)
{
    hd_client *newcomer = must_connect();
    uint64_t cookie = 0;

    ck_assert_uint_eq(hd_instance_id(newcomer), hd_instance_id(client));
    check_contents(newcomer, world);
    check_contents(client, world);
    OK(hd_foreign_resolve(client, world->foreign, &cookie));
    ck_assert_uint_eq(cookie, 42);

    /* What is made now takes neither an old handle nor old bytes. */
    OK(hd_arena_trim(newcomer, world->mine));
    hd_arena fresh = must_create(newcomer, NULL);
    for (size_t i = 0; i < OBJECTS; i++) {
        witness_new(newcomer, world->mine, 64);
        witness_new(newcomer, fresh, 8);
        witness_new(newcomer, world->kept, i % 200);
    }
    for (size_t i = 0; i < OBJECTS; i++)
        EXPECT(witness_is_intact(client, world->objects[i]) == (i % 3 != 0));
    ck_assert(!hd_deref(client, world->in_destroyed));
    ck_assert(witness_matches(world->pinned_bytes, 64, world->pinned));

    /* The owner is still known. */
    hd_disconnect(client);
    client = newcomer;
    EVENTUALLY(status_info(client).clients == 1 && status_info(client).arenas == 2);
    ck_assert(!hd_deref(client, world->owned) && !hd_deref(client, world->clone));
    ck_assert(witness_is_intact(client, world->objects[1]));
}

TEST(everything_is_as_it_was_after_a_kill)
{
    static struct world world;

    make_world(&world);
    crash_and_restart();
    ck_assert_uint_eq(status_info(client).starts, 2);
    check_world(&world);
}

TEST(everything_is_as_it_was_after_a_clean_stop)
{
    static struct world world;

    make_world(&world);
    daemon_stop(&test_daemon);
    test_daemon.io = strcmp(test_daemon.io, "epoll") == 0 ? "auto" : "epoll";
    daemon_start(&test_daemon);
    check_world(&world);
}

static long trace(long request, pid_t pid, size_t address, uintptr_t data)
{
    return syscall(SYS_ptrace, request, pid, address, data);
}

static void ask_to_be_traced(void)
{
    if (trace(PTRACE_TRACEME, 0, 0, 0) < 0)
        _exit(1);
}

/* Leaves out calls that are many and change no file. */
static bool counts_as_a_step(uint64_t call)
{
    return call != SYS_futex && call != SYS_mmap && call != SYS_munmap && call != SYS_close;
}

/* Starts a daemon and kills it before its nth step, counting from when it takes its lock. */
static void crash_at_system_call(unsigned n)
{
    int status;

    test_daemon.before_exec = ask_to_be_traced;
    daemon_spawn(&test_daemon);
    test_daemon.before_exec = NULL;
    pid_t pid = test_daemon.pid;
    if (waitpid(pid, &status, 0) != pid || !WIFSTOPPED(status)) {
        test_daemon.pid = 0;
        test_skip("ptrace is not allowed");
    }
    trace(PTRACE_SETOPTIONS, pid, 0, PTRACE_O_TRACESYSGOOD);
    for (unsigned seen = 0; seen < n;) {
        struct ptrace_syscall_info call = {0};
        trace(PTRACE_SYSCALL, pid, 0, 0);
        if (waitpid(pid, &status, 0) != pid || !WIFSTOPPED(status))
            ck_abort_msg("the daemon did not start: %.2000s", daemon_log(&test_daemon));
        trace(PTRACE_GET_SYSCALL_INFO, pid, sizeof(call), (uintptr_t)&call);
        if (call.op == PTRACE_SYSCALL_INFO_ENTRY)
            seen += seen == 0 ? call.entry.nr == SYS_flock : counts_as_a_step(call.entry.nr);
    }
    daemon_kill(&test_daemon);
}

static void crash_at_every_step_of_a_start(void)
{
    size_t starts = witness_log_count("serving instance");
    unsigned n = 0;

    while (witness_log_count("serving instance") == starts)
        crash_at_system_call(++n);
    ck_assert_uint_gt(n, 20);
}

TEST_WITH(a_crash_at_any_step_of_recovery_is_recovered_from, TEST_ONCE)
{
    static struct world world;

    make_world(&world);
    daemon_kill(&test_daemon);
    crash_at_every_step_of_a_start();
    daemon_start(&test_daemon);
    check_world(&world);
}

TEST_WITH(a_crash_at_any_step_of_the_first_start_is_recovered_from, TEST_ONCE | TEST_NO_DAEMON)
{
    crash_at_every_step_of_a_start();
    test_start();
    witness_service();
}

TEST_WITH(reads_and_pins_go_on_while_the_daemon_is_down, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    hd_handle live = witness_new(client, arena, 64);
    hd_handle freed = witness_new(client, arena, 64);
    char copy[64];

    OK(hd_free(client, freed));
    daemon_kill(&test_daemon);
    ck_assert(witness_is_intact(client, live) && !hd_deref(client, freed));
    OK(hd_read(client, live, 0, copy, sizeof(copy)));
    ck_assert(witness_matches(copy, sizeof(copy), live));

    HD_SCOPE(scope, client);
    ck_assert(!hd_pin(&scope, freed));
    for (int i = 0; i < 5000; i++)
        EXPECT(hd_pin(&scope, live));
    const void *bytes = hd_pin(&scope, live);

    /* The next daemon honours pins that it never heard of. */
    daemon_start(&test_daemon);
    hd_client *other = must_connect();
    OK(hd_free(other, live));
    OK(hd_arena_trim(other, arena));
    for (int i = 0; i < 100; i++)
        witness_new(other, arena, 64);
    ck_assert_uint_eq(arena_info(other, arena).held_objects, 1);
    ck_assert(witness_matches(bytes, 64, live));
    hd_disconnect(other);
}

/* Called only once a call has waited for a while. */
static bool start_the_daemon(void *starts)
{
    if (test_daemon.pid == 0) {
        daemon_start(&test_daemon);
        ++*(int *)starts;
    }
    return false;
}

TEST(calls_wait_for_the_daemon_and_reconnect)
{
    hd_client *maker = must_connect();
    hd_arena arena = must_create(maker, NULL);
    hd_handle unseen = witness_new(maker, arena, 64);
    int starts = 0;

    hd_disconnect(client);
    OK(hd_connect_with(&(struct hd_connect_options){.interrupt_check = start_the_daemon,
                                                    .interrupt_context = &starts},
                       &client));
    uint32_t id = hd_client_id(client);
    daemon_kill(&test_daemon);
    ck_assert(witness_is_intact(client, unseen));
    daemon_stop(&test_daemon);
    hd_handle made = witness_new(client, arena, 64);
    daemon_kill(&test_daemon);
    OK(hd_free_later(client, unseen));
    OK(hd_flush(client));

    ck_assert_int_eq(starts, 3);
    ck_assert(witness_is_intact(maker, made) && !hd_deref(maker, unseen));
    ck_assert_uint_eq(hd_client_id(client), id);
    hd_disconnect(maker);
}

static int copy_client_info(void *out, const struct hd_client_info *info)
{
    struct hd_client_info *copy = out;
    if (info->id == copy->id)
        *copy = *info;
    return 0;
}

static struct hd_client_info listing_of(hd_client *subject)
{
    struct hd_client_info info = {.id = hd_client_id(subject)};
    OK(hd_client_list(client, copy_client_info, &info));
    return info;
}

TEST(an_idle_client_keeps_its_arenas_stock_and_pins)
{
    hd_client *idle = must_connect();
    hd_arena arena = must_create(idle, NULL);
    hd_handle pinned = HD_NULL;
    void *bytes;

    for (int i = 0; i < 100; i++)
        pinned = witness_new(idle, arena, 64);
    OK(hd_retain(idle, pinned, &bytes));
    uint64_t stock = arena_info(idle, arena).stock_objects;
    ck_assert_uint_gt(stock, 10);

    crash_and_restart();
    OK(hd_free(client, pinned));
    crash_and_restart();
    OK(hd_arena_trim(client, arena));
    struct hd_arena_info info = arena_info(client, arena);
    ck_assert(info.objects == 99 && info.stock_objects == stock && info.held_objects == 1);
    ck_assert(witness_matches(bytes, 64, pinned));
    ck_assert(!listing_of(idle).connected && listing_of(idle).arenas == 1);

    /* The stock needs no daemon. */
    daemon_kill(&test_daemon);
    hd_handle from_stock = witness_new(idle, arena, 64);
    daemon_start(&test_daemon);
    ck_assert(witness_is_intact(client, from_stock));
    ck_assert_uint_eq(arena_info(idle, arena).objects, 100);
    ck_assert(listing_of(idle).connected);
    hd_disconnect(idle);
}

static void own_things_and_wait(struct child *parent, void *common)
{
    hd_handle issued = HD_NULL;

    must_create(client, &(struct hd_arena_options){.name = "doomed"});
    for (int i = 0; i < 100; i++)
        issued = witness_new(client, *(hd_arena *)common, 64);
    OK(hd_clone(client, issued, &(hd_handle){0}));
    child_send(parent, issued);
    child_receive(parent);
}

static void expect_cleaned_up(hd_arena common, hd_handle issued)
{
    EVENTUALLY(status_info(client).clients == 1);
    FAILS(hd_arena_open(client, "doomed", &(hd_arena){0}), ENOENT);
    ck_assert_uint_eq(arena_info(client, common).objects, 100);
    ck_assert_uint_eq(arena_info(client, common).stock_objects, 0);
    ck_assert(witness_is_intact(client, issued));
}

TEST(a_client_that_died_meanwhile_is_cleaned_up)
{
    hd_arena common = must_create(client, NULL);
    struct child child = child_start(own_things_and_wait, &common);
    hd_handle issued = child_receive(&child);

    daemon_kill(&test_daemon);
    child_kill(&child);
    daemon_start(&test_daemon);
    expect_cleaned_up(common, issued);
}

TEST(a_client_that_dies_without_having_reconnected_is_cleaned_up)
{
    hd_arena common = must_create(client, NULL);
    struct child child = child_start(own_things_and_wait, &common);
    hd_handle issued = child_receive(&child);

    crash_and_restart();
    OK(hd_arena_open(client, "doomed", &(hd_arena){0}));
    child_kill(&child);
    expect_cleaned_up(common, issued);
}

TEST(a_client_that_disconnects_without_having_reconnected_is_cleaned_up)
{
    hd_client *idle = must_connect();

    must_create(idle, NULL);
    crash_and_restart();
    ck_assert_uint_eq(status_info(client).arenas, 1);
    hd_disconnect(idle);
    EVENTUALLY(status_info(client).clients == 1 && status_info(client).arenas == 0);
}

/* As an event loop would get it: it asks only when the descriptor is readable. */
static struct hd_event await_event(int fd)
{
    struct hd_event event;
    int r;

    do
        ck_assert_int_eq(poll(&(struct pollfd){fd, POLLIN, 0}, 1, 20000), 1);
    while ((r = hd_event_next(client, &event)) == -EAGAIN);
    OK(r);
    return event;
}

TEST(watches_are_established_again_and_report_what_was_missed)
{
    hd_client *other = must_connect();
    hd_arena arena = must_create(other, NULL);
    hd_handle early = must_alloc(other, arena, 8);
    hd_handle late = must_alloc(other, arena, 8);
    hd_handle foreign;
    hd_handle seen[HD_EVENT_MISSED + 1] = {0};
    int fd = hd_event_fd(client);

    OK(hd_watch_name(client, "news", NULL));
    OK(hd_watch_name(client, "quiet", NULL));
    OK(hd_watch_handle(client, early, NULL));
    OK(hd_watch_handle(client, late, NULL));
    OK(hd_foreign_create(client, arena, 7, &foreign));
    daemon_kill(&test_daemon);
    ck_assert_uint_eq(await_event(fd).kind, HD_EVENT_MISSED);
    FAILS(hd_event_next(client, &(struct hd_event){0}), EAGAIN);

    daemon_start(&test_daemon);
    OK(hd_free(other, early));
    OK(hd_free(other, foreign));
    OK(hd_name_bind(other, "news", late));
    for (int i = 0; i < 3; i++) {
        struct hd_event event = await_event(fd);
        seen[event.kind] = event.kind == HD_EVENT_RELEASED ? event.cookie : event.handle;
    }
    ck_assert(seen[HD_EVENT_STALE] == early && seen[HD_EVENT_NAME] == late);
    ck_assert_uint_eq(seen[HD_EVENT_RELEASED], 7);

    OK(hd_name_unbind(other, "news", NULL));
    ck_assert_str_eq(await_event(fd).name, "news");
    OK(hd_free(other, late));
    ck_assert_uint_eq(await_event(fd).handle, late);
    FAILS(hd_event_next(client, &(struct hd_event){0}), EAGAIN);
    ck_assert_int_eq(hd_event_fd(client), fd);
    hd_disconnect(other);
}

static void wait_for_name(struct child *parent, void *context)
{
    hd_handle handle;

    (void)context;
    child_send(parent, hd_client_id(client));
    OK(hd_name_wait(client, "later", 20000, &handle));
    child_send(parent, handle);
}

TEST(waiting_for_a_name_outlasts_a_restart)
{
    hd_handle handle = must_alloc(client, must_create(client, NULL), 8);
    struct child child = child_start(wait_for_name, NULL);

    child_receive(&child);
    EVENTUALLY(witness_request_count("lookup") > 0);
    crash_and_restart();
    OK(hd_name_bind(client, "later", handle));
    ck_assert_uint_eq(child_receive(&child), handle);
    child_join(&child);
}
