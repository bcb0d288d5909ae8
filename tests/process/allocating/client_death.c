/* However a client ends, what it owned goes and the rest stays. Until then, all of it stays. */
#include "tests/support/witness.h"

#include <handled/value.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#define ISSUED 50U

static hd_arena common, values;
static hd_handle pinned;

static void set_scene(void)
{
    common = must_create(client, NULL);
    values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    pinned = witness_new(client, common, 64);
}

/* One of each thing that ends with a client, and objects from stock, which do not. */
static void acquire(void)
{
    static hd_scope scope;
    hd_handle handle = HD_NULL;

    must_alloc(client, must_create(client, &(struct hd_arena_options){.name = "theirs"}), MIB);
    for (size_t i = 0; i < ISSUED; i++)
        handle = witness_new(client, common, 48);
    OK(hd_clone(client, handle, &handle));
    OK(hd_alloc_with(client, common, 8, 1, &(struct hd_alloc_options){.flags = HD_ALLOC_OWNED},
                     &handle));
    OK(hd_foreign_create(client, common, 1, &handle));
    OK(hd_watch_handle(client, handle, NULL));
    OK(hd_value_new_array(client, values, &handle));
    OK(hd_scope_open(client, &scope));
    EXPECT(hd_pin(&scope, pinned));
    OK(hd_free(client, pinned));
}

static void expect_all_kept(void)
{
    OK(hd_arena_open(client, "theirs", &(hd_arena){0}));
    OK(hd_arena_trim(client, common));
    OK(hd_collect(client, values));
    struct hd_arena_info info = arena_info(client, common);
    ck_assert_uint_eq(info.objects, ISSUED + 3);
    ck_assert(info.held_objects == 1 && info.stock_objects > 0);
    ck_assert_uint_eq(arena_info(client, values).objects, 1);
}

static void expect_all_released(void)
{
    size_t found = 0;

    EVENTUALLY(status_info(client).clients == 1 && status_info(client).arenas == 2);
    EVENTUALLY(arena_info(client, common).held_objects == 0);
    EVENTUALLY(arena_info(client, values).objects == 0);
    ck_assert_uint_eq(arena_info(client, common).stock_objects, 0);
    for (hd_handle at = HD_NULL; hd_arena_next(client, common, &at) == 0; found++)
        EXPECT(witness_is_intact(client, at));
    ck_assert_uint_eq(found, ISSUED);
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, 8); /* 3, a client's, 2 an arena */
}

static void report_and_wait(struct child *parent, uint64_t report)
{
    child_send(parent, report);
    child_receive(parent);
}

static void acquire_and_wait(struct child *parent, void *context)
{
    (void)context;
    acquire();
    report_and_wait(parent, 0);
}

/* Returns what the child reports once it has acquired. */
static pid_t start_owner(struct child *child, void (*body)(struct child *, void *), void *context)
{
    set_scene();
    *child = child_start(body, context);
    pid_t report = (pid_t)child_receive(child);
    expect_all_kept();
    return report;
}

static void restart_daemon(void)
{
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    expect_all_kept();
}

TEST(a_killed_client_leaks_nothing)
{
    struct child child;

    start_owner(&child, acquire_and_wait, NULL);
    child_kill(&child);
    expect_all_released();
}

static void churn_owned_things(struct child *parent, void *context)
{
    struct hd_alloc_options owned = {.flags = HD_ALLOC_OWNED};
    hd_handle handles[64];

    (void)context;
    for (child_send(parent, 0);;) {
        hd_arena arena = must_create(client, NULL);
        must_alloc(client, arena, 100000);
        OK(hd_alloc_with(client, common, 100, COUNT_OF(handles), &owned, handles));
        for (size_t i = 0; i < COUNT_OF(handles); i++) {
            OK(hd_retain(client, handles[i], NULL));
            OK(hd_free_later(client, handles[i]));
            OK(hd_alloc_with(client, common, 32, 1, &owned, &handles[i]));
        }
        OK(hd_clone(client, pinned, handles));
        OK(hd_value_new_array(client, values, handles));
        OK(hd_value_append(client, handles[0], handles[0]));
        OK(hd_flush(client));
        OK(hd_arena_destroy(client, arena));
    }
}

TEST(clients_killed_at_random_points_leak_nothing)
{
    set_scene();
    size_t descriptors = count_descriptors(test_daemon.pid);
    for (int i = 0; i < 40; i++) {
        struct child child = child_start(churn_owned_things, NULL);
        child_receive(&child);
        usleep(arc4random_uniform(4000));
        child_kill(&child);
    }
    witness_service(); /* by now the daemon has met them all */
    EVENTUALLY(status_info(client).clients == 1 && status_info(client).arenas == 2);
    OK(hd_arena_trim(client, common));
    OK(hd_collect(client, values));
    struct hd_arena_info info = arena_info(client, common);
    ck_assert_uint_eq(info.objects + info.stock_objects + info.held_objects, 1);
    ck_assert(witness_is_intact(client, pinned));
    ck_assert_uint_eq(arena_info(client, values).objects, 0);
    EVENTUALLY(count_descriptors(test_daemon.pid) <= descriptors);
}

/* ---- PID namespaces ---- */

/* The owner is process 1 of its namespace. */
static void acquire_in_namespace(struct child *parent, void *context)
{
    ck_assert_int_eq(unshare(CLONE_NEWPID), 0);
    struct child inner = child_start(acquire_and_wait, context);
    child_receive(&inner);
    report_and_wait(parent, 0);
    child_kill(&inner);
}

static void kill_in_namespace(struct child *child)
{
    child_send(child, 0);
    child_join(child);
    expect_all_released();
}

TEST_WITH(a_client_in_a_pid_namespace_leaks_nothing, TEST_ROOT)
{
    struct child child;

    start_owner(&child, acquire_in_namespace, NULL);
    kill_in_namespace(&child);
}

TEST_WITH(a_client_in_a_pid_namespace_is_followed_across_a_restart, TEST_ROOT)
{
    struct child child;

    start_owner(&child, acquire_in_namespace, NULL);
    restart_daemon();
    kill_in_namespace(&child);
}

/* The process that the harness knows stays outside, and the daemon dies with it. */
static void enter_pid_namespace(void)
{
    if (unshare(CLONE_NEWPID) < 0)
        _exit(1);
    if (fork() != 0)
        _exit(wait(NULL) < 0);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
}

TEST_WITH(a_daemon_that_sees_no_process_ids_still_sees_deaths,
          TEST_ROOT | TEST_NO_DAEMON | TEST_UNSANITIZED)
{
    struct child child;

    test_daemon.before_exec = enter_pid_namespace;
    test_start();
    ck_assert_uint_eq(status_info(client).pid, 1);
    start_owner(&child, acquire_and_wait, NULL);
    restart_daemon();
    child_kill(&child);
    expect_all_released();

    test_daemon.before_exec = NULL;
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
}

/* ---- Children ---- */

/* Skips the fork handlers, so the child keeps the socket and the holds file open. */
static pid_t raw_clone(void)
{
    return (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
}

static pid_t start_sleeper(pid_t (*split)(void))
{
    pid_t pid = split();
    if (pid != 0)
        return pid;
    for (;;)
        pause();
}

static void acquire_and_split(struct child *parent, void *split)
{
    acquire();
    report_and_wait(parent, start_sleeper(split));
    hd_disconnect(client);
    report_and_wait(parent, 0);
}

static pid_t start_family(struct child *child, pid_t (*split)(void))
{
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    return start_owner(child, acquire_and_split, split);
}

static void kill_orphan(pid_t pid)
{
    child_kill(&(struct child){pid, -1});
}

static void kill_parent_first(pid_t (*split)(void), bool restarts)
{
    struct child child;
    pid_t grandchild = start_family(&child, split);

    if (restarts)
        restart_daemon();
    child_kill(&child);
    expect_all_released();
    kill_orphan(grandchild);
}

TEST(a_forked_child_does_not_prolong_its_parent)
{
    kill_parent_first(fork, false);
}

TEST(a_cloned_child_does_not_prolong_its_parent)
{
    kill_parent_first(raw_clone, false);
}

TEST(a_cloned_child_does_not_prolong_a_parent_that_has_not_reconnected)
{
    kill_parent_first(raw_clone, true);
}

TEST(a_cloned_child_does_not_prolong_a_connection_that_was_closed)
{
    struct child child;
    pid_t grandchild = start_family(&child, raw_clone);

    report_and_wait(&child, 0);
    expect_all_released();
    child_kill(&child);
    kill_orphan(grandchild);
}

static void own_an_arena(struct child *parent, void *context)
{
    (void)context;
    witness_new(client, must_create(client, NULL), 64);
    report_and_wait(parent, hd_client_id(client));
}

static void acquire_and_outlive_children(struct child *parent, void *context)
{
    (void)context;
    acquire();
    struct child forked = child_start(own_an_arena, NULL);
    ck_assert_uint_ne(child_receive(&forked), hd_client_id(client));
    ck_assert_uint_eq(status_info(client).arenas, 4);
    child_kill(&forked);
    kill_orphan(start_sleeper(raw_clone));
    EVENTUALLY(status_info(client).arenas == 3);
    report_and_wait(parent, 0);
}

TEST(a_child_that_dies_first_takes_only_its_own)
{
    struct child child;

    start_owner(&child, acquire_and_outlive_children, NULL);
    restart_daemon();
    child_kill(&child);
    expect_all_released();
}

/* ---- Exec and stop ---- */

static void acquire_and_exec(struct child *parent, void *context)
{
    acquire_and_wait(parent, context);
    execlp("sleep", "sleep", "100", NULL);
}

static void exec_and_expect_release(bool restarts)
{
    struct child child;

    start_owner(&child, acquire_and_exec, NULL);
    if (restarts)
        restart_daemon();
    child_send(&child, 0);
    expect_all_released();
    child_kill(&child);
}

TEST(exec_ends_the_connection)
{
    exec_and_expect_release(false);
}

TEST(exec_ends_a_client_that_has_not_reconnected)
{
    exec_and_expect_release(true);
}

static void acquire_and_carry_on(struct child *parent, void *context)
{
    acquire_and_wait(parent, context);
    ck_assert_uint_eq(arena_info(client, common).objects, ISSUED + 3);
}

TEST(a_stopped_client_is_not_taken_for_dead_and_delays_nobody)
{
    struct child child;

    start_owner(&child, acquire_and_carry_on, NULL);
    child_stop(&child);
    witness_service();
    expect_all_kept();
    restart_daemon();

    /* It holds back what it has pinned, and nothing else. */
    for (int i = 0; i < 20; i++)
        OK(hd_free(client, must_alloc(client, common, 100000)));
    expect_all_kept();

    kill(child.pid, SIGCONT);
    child_send(&child, 0);
    child_join(&child);
    expect_all_released();
}
