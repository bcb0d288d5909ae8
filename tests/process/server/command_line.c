/* The daemon's options, and its three ways to run. */
#include "tests/support/harness.h"

#include <signal.h>
#include <sys/mount.h>

#define ALONE (TEST_NO_DAEMON | TEST_ONCE)

static void expect_outcome(struct outcome outcome, int status, const char *message)
{
    ck_assert_msg(outcome.status == status, "status %d, not %d: %s", outcome.status, status,
                  outcome.err);
    CONTAINS(outcome.err, message);
}

/* Runs a script under --run, after noting which files of /dev/shm the daemon has open. */
static struct outcome run_script(const char *script)
{
    return shell(
        "cd %s && mkdir -p tmp && TMPDIR=$PWD/tmp exec handled --run sh -c '"
        "test -S \"$HANDLED_SOCKET\" && grep -o \"/dev/shm/.*state\" /proc/$PPID/maps >state"
        " && %s'",
        test_daemon.directory, script);
}

static void expect_no_trace(void)
{
    struct outcome left = shell("cd %s && state=$(head -1 state) && test -n \"$state\" && "
                                "{ ls -d ${state%%state}*; ls -A tmp; }",
                                test_daemon.directory);
    ck_assert_int_eq(left.status, 0);
    ck_assert_str_eq(left.out, "");
}

TEST_WITH(run_gives_the_command_a_daemon_and_says_nothing_itself, ALONE)
{
    struct outcome hello = shell("handled --run '%s/examples/hello'", build_directory());

    ck_assert_str_eq(hello.out, "hello, shared memory\nstale, in every process\n");
    ck_assert_int_eq(hello.status, 0);
    ck_assert(hello.err[0] == 0 || strstr(hello.err, "falling back to epoll"));
    expect_outcome(shell("'%s/examples/hello'", build_directory()), 1, test_daemon.socket);
}

TEST_WITH(run_passes_arguments_and_input_on, ALONE)
{
    struct outcome outcome =
        shell("echo in | handled --max-bytes 8M --run sh -c 'cat; printf [%%s] \"$@\"' - "
              "--help 'a b' ''");
    ck_assert_str_eq(outcome.out, "in\n[--help][a b][]");
}

TEST_WITH(run_exits_with_the_commands_status_and_leaves_no_trace, ALONE)
{
    static const struct {
        const char *script;
        int status;
    } cases[] = {
        {"exit 0", 0},
        {"exit 42", 42},
        {"kill -KILL $$", 128 + SIGKILL},
        {"kill -TERM $PPID; exec sleep 60", 128 + SIGTERM},
        {"trap \"exit 7\" TERM; kill -TERM $PPID; while :; do sleep 0.01; done", 7},
        {"handlectl create kept >/dev/null && echo text | handlectl put kept - >/dev/null", 0},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        expect_outcome(run_script(cases[i].script), cases[i].status, "");
        expect_no_trace();
    }
    expect_outcome(shell("handled --run %s/absent", test_daemon.directory), 127, "absent");
    expect_outcome(shell("handled --run %s", test_daemon.directory), 126, "cannot run");
}

TEST_WITH(run_leaves_the_command_its_signals_limits_and_descriptors, ALONE)
{
    const char *probe = "grep -E '^(SigBlk|SigIgn|Max open)' /proc/self/status /proc/self/limits";
    char plain[1024];

    snprintf(plain, sizeof(plain), "%s", shell("ulimit -Sn 500; %s; ls /proc/self/fd", probe).out);
    CONTAINS(plain, "SigIgn");
    struct outcome inside =
        shell("ulimit -Sn 500; handled --run %s; handled --run ls /proc/self/fd", probe);
    ck_assert_str_eq(inside.out, plain);
}

TEST_WITH(runs_can_nest, ALONE)
{
    expect_outcome(
        shell("handled --run sh -c 'handled --run sh -c "
              "\"test \\$HANDLED_SOCKET != $HANDLED_SOCKET\" && test -S $HANDLED_SOCKET'"),
        0, "");
}

TEST_WITH(a_second_daemon_on_the_instance_or_the_socket_is_refused, TEST_ONCE)
{
    hd_handle handle = must_alloc(client, must_create(client, NULL), 8);
    struct daemon other;

    daemon_init(&other);
    expect_outcome(shell("handled --instance %s --socket %s", test_daemon.instance, other.socket),
                   1, "already running on the instance");
    expect_outcome(shell("handled --instance %s --socket %s", other.instance, test_daemon.socket),
                   1, "already running on the socket");
    ck_assert_uint_eq(daemon_shm_usage(&other).files, 0);
    ck_assert_int_ne(access(other.socket, F_OK), 0);

    hd_client *newcomer = must_connect();
    ck_assert_ptr_nonnull(hd_deref(newcomer, handle));
    hd_disconnect(newcomer);
}

TEST_WITH(a_file_in_the_sockets_place_is_not_removed, ALONE)
{
    expect_outcome(
        shell("echo precious >%s; handled --instance %s", test_daemon.socket, test_daemon.instance),
        1, "not a socket");
    ck_assert_str_eq(shell("cat %s", test_daemon.socket).out, "precious\n");
    expect_outcome(shell("handled --instance %s --socket %s/a/b/c", test_daemon.instance,
                         test_daemon.directory),
                   1, "cannot make the socket");
}

TEST_WITH(purge_removes_one_stopped_instance, TEST_ONCE)
{
    struct daemon longer_name;
    uint64_t id = hd_instance_id(client);
    hd_arena arena = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_PERSISTENT});

    daemon_init(&longer_name);
    snprintf(longer_name.instance, sizeof(longer_name.instance), "%.46sx", test_daemon.instance);
    daemon_start(&longer_name);
    daemon_stop(&longer_name);
    expect_outcome(shell("handled --instance %s --purge", test_daemon.instance), 1, "stop it");
    must_alloc(client, arena, 8);

    daemon_stop(&test_daemon);
    ck_assert_uint_gt(daemon_shm_usage(&test_daemon).files, 0);
    for (int i = 0; i < 2; i++)
        expect_outcome(shell("handled --instance %s --purge", test_daemon.instance), 0, "purged");
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, 0);
    ck_assert_uint_gt(daemon_shm_usage(&longer_name).files, 0);
    daemon_purge(&longer_name);

    hd_disconnect(client);
    test_start();
    ck_assert(hd_instance_id(client) != id && status_info(client).arenas == 0);
}

TEST_WITH(max_bytes_bounds_all_arenas_together, TEST_NO_DAEMON)
{
    hd_handle handle;
    hd_arena arenas[2];
    size_t count = 0;

    test_daemon.arguments[0] = "--max-bytes=7.5 MiB";
    test_start();
    ck_assert_uint_eq(status_info(client).max_bytes, 15 * MIB / 2);
    arenas[0] = must_create(client, NULL);
    arenas[1] = must_create(client, NULL);
    while (hd_alloc(client, arenas[count % 2], 64 * KIB, &handle) == 0)
        count++;
    FAILS(hd_last_code(), ENOSPC);
    ERROR_SAYS("--max-bytes");
    ck_assert_uint_ge(count * 64 * KIB, 6 * MIB);
    ck_assert_uint_le(daemon_shm_usage(&test_daemon).bytes, 15 * MIB / 2);

    /* A full daemon still takes a client, which may have come to free something. */
    hd_client *newcomer = must_connect();
    OK(hd_arena_destroy(newcomer, arenas[0]));
    hd_disconnect(newcomer);
    must_alloc(client, arenas[1], 2 * MIB);
}

TEST_WITH(bad_options_are_wrong_usage, ALONE)
{
    static const char *const cases[][2] = {
        {"--frobnicate", "unknown option"},
        {"stray", "unexpected argument"},
        {"--socket", "needs a value"},
        {"--run", "needs a command"},
        {"--run true", "takes no"},
        {"--io fast", "auto, uring or epoll"},
        {"--fence both", "daemon or clients"},
        {"--instance ../up", "letters, digits"},
        {"--instance ''", "letters, digits"},
        {"--max-bytes -1", "not a size"},
        {"--max-bytes 12parsecs", "not a size"},
        {"--max-bytes 99999999999T", "not a size"},
        {"--max-bytes 0", "less than"},
        {"--user-arenas -3", "not a whole number"},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct outcome outcome =
            shell("handled --instance %s %s", test_daemon.instance, cases[i][0]);
        expect_outcome(outcome, 2, cases[i][1]);
        ck_assert_str_eq(outcome.out, "");
    }
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, 0);
}

TEST_WITH(help_and_version_go_to_standard_output, ALONE)
{
    struct outcome help = shell("handled --help");

    ck_assert(help.status == 0 && help.err[0] == 0);
    CONTAINS(help.out, "Examples:");
    ck_assert_str_eq(shell("handled --version").out, "handled " HD_VERSION "\n");
}

TEST_WITH(with_no_options_daemon_and_client_find_each_other, TEST_ROOT | ALONE)
{
    ck_assert_int_eq(mount("tmpfs", "/run", "tmpfs", 0, NULL), 0);
    unsetenv("HANDLED_SOCKET");
    unsetenv("XDG_RUNTIME_DIR");
    struct outcome outcome =
        shell("handled & until '%s/examples/hello' >/dev/null; do sleep 0.01; done; kill $!; "
              "wait $! && stat -c '%%a %%n' /dev/shm/*state && handled --purge && "
              "find /dev/shm /run/handled -mindepth 1",
              build_directory());
    ck_assert_str_eq(outcome.out, "600 /dev/shm/handled.default.state\n");
    ck_assert_int_eq(outcome.status, 0);
}
