/* The machine runs out of something. The error names it, nothing is left half done, and the same
 * call works once the cause is gone. */
#include "tests/support/seccomp.h"
#include "tests/support/witness.h"

#include <fcntl.h>
#include <handled/value.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#define FILLER "/dev/shm/filler"
#define NOBODY 65534

/* What a failed call must leave as it was. */
struct footprint {
    uint64_t arenas, clients, files;
};

static struct footprint footprint(void)
{
    struct hd_status_info status = status_info(client);
    return (struct footprint){status.arenas, status.clients, daemon_shm_usage(&test_daemon).files};
}

static bool has_footprint(struct footprint expected)
{
    struct footprint now = footprint();
    return memcmp(&now, &expected, sizeof(now)) == 0;
}

/* ---- Shared memory. TEST_ROOT has made /dev/shm a private one. ---- */

static void resize_shm(const char *size)
{
    ck_assert_int_eq(mount(NULL, "/dev/shm", NULL, MS_REMOUNT, size), 0);
}

/* With a limit of its own that is out of the way. */
static void start_in_small_shm(void)
{
    resize_shm("size=8m");
    test_daemon.arguments[0] = "--max-bytes=1G";
    test_start();
}

static void fill_shm(void)
{
    static const char page[4096];
    CLEANUP(close_fd) int fd = open(FILLER, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);

    while (write(fd, page, sizeof(page)) > 0)
        continue;
    ck_assert_int_eq(errno, ENOSPC);
}

#define FAILS_FOR_SHM(call)     \
    do {                        \
        FAILS(call, ENOSPC);    \
        ERROR_SAYS("/dev/shm"); \
    } while (0)

TEST_WITH(filling_shared_memory_is_an_error_and_never_a_signal, TEST_ROOT | TEST_NO_DAEMON)
{
    static hd_handle handles[20000];
    size_t count = 0;

    start_in_small_shm();
    hd_arena arena = must_create(client, NULL);
    FAILS_FOR_SHM(hd_alloc(client, arena, 16 * MIB, handles));
    FAILS_FOR_SHM(hd_alloc_many(client, arena, 1000, COUNT_OF(handles), handles));
    ck_assert_uint_eq(arena_info(client, arena).objects, 0);

    for (; hd_alloc(client, arena, 1000, &handles[count]) == 0; count++)
        witness_mark(client, handles[count]);
    FAILS_FOR_SHM(hd_last_code());
    ck_assert_uint_gt(count, 6000);
    ck_assert_uint_eq(arena_info(client, arena).objects, count);
    for (size_t i = 0; i < count; i++)
        EXPECT(witness_is_intact(client, handles[i]));

    /* Even in another arena, and at once. */
    OK(hd_free_many(client, handles, count));
    witness_new(client, must_create(client, NULL), 4 * MIB);
}

static int build_large_value(hd_arena values)
{
    static const char bytes[1 << 20];
    return hd_value_new_bytes(client, values, bytes, sizeof(bytes), &(hd_handle){0});
}

TEST_WITH(another_program_fills_shared_memory_later, TEST_ROOT | TEST_NO_DAEMON)
{
    hd_client *late;
    hd_handle handle;

    start_in_small_shm();
    hd_arena arena = must_create(client, NULL);
    hd_arena values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    hd_handle untouched = must_alloc(client, arena, MIB);
    struct footprint before = footprint();
    fill_shm();

    witness_mark(client, untouched);
    FAILS_FOR_SHM(hd_alloc(client, arena, MIB, &handle));
    FAILS_FOR_SHM(hd_arena_create(client, NULL, &(hd_arena){0}));
    FAILS_FOR_SHM(hd_connect(NULL, &late));
    FAILS_FOR_SHM(hd_name_bind(client, "name", untouched));
    FAILS_FOR_SHM(build_large_value(values));
    HD_SCOPE(scope, client);
    ck_assert(hd_pin(&scope, untouched));
    fill_shm();
    while (hd_pin(&scope, untouched))
        continue;
    FAILS_FOR_SHM(hd_last_code());
    EVENTUALLY(has_footprint(before));
    ck_assert_uint_eq(arena_info(client, arena).objects + arena_info(client, values).objects, 1);

    /* A restart needs no room. */
    daemon_kill(&test_daemon);
    fill_shm();
    daemon_start(&test_daemon);
    ck_assert_uint_eq(arena_info(client, arena).objects, 1);

    unlink(FILLER);
    ck_assert(hd_pin(&scope, untouched) && witness_is_intact(client, untouched));
    witness_new(client, arena, MIB);
    OK(hd_name_bind(client, "name", untouched));
    OK(build_large_value(values));
    witness_service();
}

static void try_wild_handle(const hd_guard *guard, hd_handle wild)
{
    enum hd_state state;
    enum hd_type type;
    size_t size;
    HD_SCOPE(scope, client);

    EXPECT(!hd_deref(client, wild) && !hd_pin(&scope, wild));
    EXPECT(hd_size(client, wild, &size) < 0 && hd_read(client, wild, 0, &size, 1) < 0);
    EXPECT(hd_explain(client, wild, &state) == 0 && state != HD_STATE_LIVE);
    EXPECT(hd_value_type(client, wild, &type) < 0);
    EXPECT(hd_view_type(hd_view_of(guard, wild)) == HD_TYPE_INVALID);
    OK(hd_free_later(client, wild));
}

/* Reading a hole in a mapped file takes a page, so any hole that a handle can reach is a SIGBUS. */
TEST_WITH(wild_handles_are_safe_when_shared_memory_is_full, TEST_ROOT | TEST_NO_DAEMON | TEST_ONCE)
{
    hd_guard guard;

    start_in_small_shm();
    hd_arena arena = must_create(client, NULL);
    hd_arena values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    hd_arena empty = must_create(client, NULL);
    hd_handle handle = witness_new(client, arena, 64);
    OK(hd_guard_open(client, values, &guard));
    fill_shm();

    for (uint64_t id = 0; id <= hd_arena_id(empty) + 1; id++)
        for (uint64_t slot = 15; slot < 65536; slot += 16)
            try_wild_handle(&guard, (uint64_t)1 << 32 | id << 16 | slot);
    for (uint64_t id = 0; id < 65536; id += 16)
        try_wild_handle(&guard, (uint64_t)(arc4random() | 2) << 32 | id << 16);
    hd_guard_close(&guard);
    OK(hd_flush(client));
    ck_assert(witness_is_intact(client, handle));
    unlink(FILLER);
}

TEST_WITH(a_first_start_without_room_leaves_nothing, TEST_ROOT | TEST_NO_DAEMON | TEST_ONCE)
{
    resize_shm("size=256k");
    struct outcome start = shell("timeout 20 handled --socket %s --instance %s --max-bytes 1G",
                                 test_daemon.socket, test_daemon.instance);
    ck_assert_int_eq(start.status, 1);
    CONTAINS(start.err, "no space left in the shared memory file system");
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, 0);

    start_in_small_shm();
    witness_service();
}

/* ---- Descriptors ---- */

/* Sets the soft limit, and returns the old one. */
static rlim_t set_limit(pid_t pid, int resource, rlim_t soft)
{
    struct rlimit old;

    EXPECT(prlimit(pid, resource, NULL, &old) == 0);
    EXPECT(prlimit(pid, resource, &(struct rlimit){soft, old.rlim_max}, NULL) == 0);
    return old.rlim_cur;
}

static int attach_to(hd_handle handle)
{
    return hd_deref(client, handle) ? 0 : hd_last_code();
}

static int connect_briefly(hd_handle unused)
{
    hd_client *another;
    int r = hd_connect(NULL, &another);

    (void)unused;
    hd_disconnect(another);
    return r;
}

static int watch(hd_handle handle)
{
    return hd_watch_handle(client, handle, NULL);
}

/* With room for one descriptor more each time, so that the call fails at each of its steps. */
static void raise_own_limit_until_it_works(int (*call)(hd_handle), hd_handle handle)
{
    int first_free = dup(0);
    int failures = 0;

    close(first_free);
    for (;; failures++) {
        rlim_t old = set_limit(0, RLIMIT_NOFILE, first_free + failures);
        int r = call(handle);
        set_limit(0, RLIMIT_NOFILE, old);
        if (r == 0)
            break;
        FAILS(r, EMFILE);
        ERROR_SAYS("this process is at its limit of file descriptors");
    }
    ck_assert_int_ge(failures, 2);
}

TEST(a_client_runs_out_of_descriptors)
{
    hd_client *maker = must_connect();
    hd_handle handle = witness_new(maker, must_create(maker, NULL), 64);
    struct footprint before = footprint();

    raise_own_limit_until_it_works(attach_to, handle);
    raise_own_limit_until_it_works(connect_briefly, handle);
    raise_own_limit_until_it_works(watch, handle);
    ck_assert(witness_is_intact(client, handle));
    EVENTUALLY(has_footprint(before));
    hd_disconnect(maker);
}

static void allow_few_descriptors(void)
{
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64});
}

static void expect_daemon_out_of_descriptors(int result)
{
    FAILS(result, EMFILE);
    ERROR_SAYS("the daemon has too many open file descriptors");
}

/* Each further arena shifts the step at which a connection runs out. */
TEST_WITH(the_daemon_runs_out_of_descriptors, TEST_NO_DAEMON)
{
    hd_client *crowd[64];

    test_daemon.before_exec = allow_few_descriptors;
    test_start();
    hd_arena arena = must_create(client, NULL);
    hd_handle handle = witness_new(client, arena, 64);
    for (int round = 0; round < 6; round++) {
        must_create(client, NULL);
        struct footprint before = footprint();
        size_t count = 0;
        while (hd_connect(NULL, &crowd[count]) == 0)
            ck_assert_uint_lt(++count, COUNT_OF(crowd));
        expect_daemon_out_of_descriptors(hd_last_code());
        for (int again = 0; again < 3; again++)
            expect_daemon_out_of_descriptors(connect_briefly(HD_NULL));

        /* Those who are in are served; at most the call that needs descriptors fails. */
        for (size_t i = 0; i < count; i++)
            if (hd_event_fd(crowd[i]) < 0)
                expect_daemon_out_of_descriptors(hd_last_code());
        expect_daemon_out_of_descriptors(connect_briefly(HD_NULL));
        ck_assert(witness_is_intact(client, witness_new(client, arena, 100000)));

        while (count > 0)
            hd_disconnect(crowd[--count]);
        EVENTUALLY(has_footprint(before));
        witness_service();
    }
    ck_assert(witness_is_intact(client, handle));
}

TEST_WITH(arenas_do_not_use_up_the_daemons_descriptors, TEST_NO_DAEMON | TEST_ONCE)
{
    hd_handle handles[200];

    test_daemon.before_exec = allow_few_descriptors;
    test_start();
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        handles[i] = witness_new(client, must_create(client, NULL), 64);
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);

    hd_client *newcomer = must_connect();
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        EXPECT(witness_is_intact(newcomer, handles[i]));
    hd_disconnect(newcomer);
}

/* ---- Address space and mappings ---- */

static rlim_t limit_address_space(pid_t pid, uint64_t more_bytes)
{
    return set_limit(pid, RLIMIT_AS, witness_process_bytes(pid, "VmSize") + more_bytes);
}

static hd_client *connect_with_own_mappings(void)
{
    hd_client *connection;

    OK(hd_connect_with(&(struct hd_connect_options){.flags = HD_CONNECT_MAP_WHOLE}, &connection));
    return connection;
}

TEST_WITH(a_client_runs_out_of_address_space, TEST_ONCE | TEST_UNSANITIZED)
{
    hd_client *maker = connect_with_own_mappings();
    hd_handle handle = witness_new(maker, must_create(maker, NULL), 64);
    struct hd_arena_options small = {.max_bytes = MIB, .max_objects = 1000};
    hd_handle in_small = witness_new(maker, must_create(maker, &small), 64);
    struct footprint before = footprint();

    rlim_t old = limit_address_space(getpid(), 100 * MIB);
    FAILS(attach_to(handle), ENOMEM);
    ERROR_SAYS("ulimit -v");
    ERROR_SAYS("it needs 4608 MiB");
    ERROR_SAYS("left of its limit of");
    ck_assert(witness_is_intact(client, in_small));
    FAILS(connect_briefly(HD_NULL), ENOMEM);
    ERROR_SAYS("ulimit -v");
    EVENTUALLY(has_footprint(before));

    set_limit(0, RLIMIT_AS, old);
    ck_assert(witness_is_intact(client, handle));
    witness_service();
    hd_disconnect(maker);
}

TEST_WITH(the_daemon_runs_out_of_address_space, TEST_UNSANITIZED)
{
    hd_arena arena = must_create(client, NULL);
    struct footprint before = footprint();

    rlim_t old = limit_address_space(test_daemon.pid, 32 * MIB);
    for (uint32_t flags = 0; flags <= HD_ARENA_VALUES; flags += HD_ARENA_VALUES) {
        struct hd_arena_options options = {.flags = flags, .max_objects = flags ? 1000 : 16000000};
        FAILS(hd_arena_create(client, &options, &(hd_arena){0}), ENOMEM);
        ERROR_SAYS("the daemon is out of memory or address space");
    }
    ck_assert(has_footprint(before));
    ck_assert(witness_is_intact(client, witness_new(client, arena, MIB)));

    set_limit(test_daemon.pid, RLIMIT_AS, old);
    witness_service();
}

/* Splits one region into as many mappings as the process may have, and gives them back one by one,
 * so that attaching fails at each of its steps. */
TEST_WITH(a_client_runs_out_of_mappings, TEST_ONCE | TEST_UNSANITIZED)
{
    CLEANUP(free_pointer) char *setting = read_file("/proc/sys/vm/max_map_count", NULL);
    size_t limit = strtoul(setting, NULL, 10);
    size_t page = (size_t)getpagesize();
    size_t split = 0;

    if (limit > 1100000)
        test_skip("vm.max_map_count is too high to reach");
    hd_client *maker = connect_with_own_mappings();
    hd_handle handle = witness_new(maker, must_create(maker, NULL), 64);
    char *region = mmap(NULL, limit * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    while (mprotect(region + split * page, page, split % 2 ? PROT_READ : PROT_EXEC) == 0)
        split++;

    FAILS(attach_to(handle), ENOMEM);
    do {
        FAILS(hd_last_code(), ENOMEM);
        ERROR_SAYS("vm.max_map_count");
        munmap(region + --split * page, page);
    } while (attach_to(handle) < 0);
    ck_assert(witness_is_intact(client, handle));
    munmap(region, limit * page);
    hd_disconnect(maker);
}

/* ---- No io_uring ---- */

static void expect_fallback(const char *remedy)
{
    int status;

    test_daemon.io = "auto";
    test_start();
    witness_service();
    witness_service();
    if (witness_log_count("with uring") == 1)
        test_skip("this kernel gives a ring all the same");
    ck_assert_uint_eq(witness_log_count("falling back to epoll"), 1);
    ck_assert_uint_eq(witness_log_count("with epoll"), 1);
    if (witness_log_count(remedy) == 0 && witness_log_count("forbids it") == 1)
        test_skip("io_uring is refused here in any case");
    CONTAINS(daemon_log(&test_daemon), remedy);

    /* Where it was asked for by name, there is no falling back. */
    daemon_stop(&test_daemon);
    test_daemon.io = "uring";
    daemon_spawn(&test_daemon);
    ck_assert_int_eq(waitpid(test_daemon.pid, &status, 0), test_daemon.pid);
    test_daemon.pid = 0;
    ck_assert_int_eq(status, W_EXITCODE(1, 0));
    ck_assert_uint_eq(witness_log_count(remedy), 2);
    CONTAINS(daemon_log(&test_daemon), "--io auto");
}

static unsigned refused_call;

/* With EPERM, as Docker's default profile refuses io_uring. */
static void refuse_system_call(void)
{
    forbid_system_call(refused_call);
}

TEST_WITH(auto_falls_back_to_epoll_where_io_uring_is_refused, TEST_NO_DAEMON | TEST_ONCE)
{
    refused_call = SYS_io_uring_setup;
    test_daemon.before_exec = refuse_system_call;
    expect_fallback("seccomp");
}

/* Root is exempt from the limit. */
static void allow_no_locked_memory(void)
{
    setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){4096, 4096});
    if (geteuid() == 0)
        become_user(NOBODY, (gid_t[]){NOBODY, 0});
}

TEST_WITH(auto_falls_back_to_epoll_under_a_low_memlock_limit, TEST_NO_DAEMON | TEST_ONCE)
{
    test_daemon.before_exec = allow_no_locked_memory;
    expect_fallback("ulimit -l");
}

TEST_WITH(pins_hold_where_membarrier_is_refused, TEST_NO_DAEMON | TEST_ONCE)
{
    refused_call = SYS_membarrier;
    test_daemon.before_exec = refuse_system_call;
    test_start();
    hd_arena arena = must_create(client, NULL);
    hd_handle handle = witness_new(client, arena, 64);

    HD_SCOPE(scope, client);
    const void *bytes = hd_pin(&scope, handle);
    OK(hd_free(client, handle));
    OK(hd_arena_trim(client, arena));
    witness_new(client, arena, 64);
    ck_assert(witness_matches(bytes, 64, handle));
}
