/* Saving and restoring as an administrator does it, and all that can go wrong on the way. */
#include "tests/support/cli.h"
#include "tests/support/saving.h"
#include "tests/support/values.h"

#include <signal.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/wait.h>

#define DOCUMENT "{\"big\":123456789012345678901234567890,\"list\":[1,2.5,null,true,\"x\"]}"

static void fill(void)
{
    make_ballast();
    RUN("handlectl create store --mode 0640 && printf kept | handlectl put store - --name note");
    RUN("echo '" DOCUMENT "' | handlectl json load config -");
}

static void expect_filled(void)
{
    PRINTS("kept", "handlectl get note");
    PRINTS(DOCUMENT "\n", "handlectl json get config");
}

/* The file "bad" must be refused by both readers, and must leave nothing. */
static void expect_refused(const char *cause)
{
    REFUSED(cause, "handlectl verify bad");
    REFUSED(cause, "handled --instance %s --socket socket --restore bad", test_daemon.instance);
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, 0);
}

CLI_TEST(a_file_is_private_and_can_be_verified_listed_and_restored)
{
    fill();
    JSON_HOLDS("j[\"arenas\"] == 3", "umask 0; handlectl --json save saved");
    PRINTS("600\n", "stat -c %%a saved");
    lose_instance();

    JSON_HOLDS("j[\"format\"] == 1 and j[\"arenas\"] == 3 and j[\"names\"] == 2",
               "handlectl --json verify saved");
    MATCHES(RUN("handlectl contents - <saved"), "2 +store +bytes +[a-z0-9]+ +0640 +1 +4 B +1 ");
    restore_instance();
    expect_filled();
}

CLI_TEST(a_save_goes_through_pipes_into_a_private_instance)
{
    fill();
    PRINTS("kept", "handlectl save - | cat | handled --restore - --run handlectl get note");
    REFUSED("Broken pipe", "{ handlectl save -; echo $? >status; } | true; exit $(cat status)");
    CONTAINS(cli_on_terminal("handlectl save -").out, "not for a terminal");
}

CLI_TEST(both_directions_show_progress_on_a_terminal)
{
    fill();
    CONTAINS(cli_on_terminal("handlectl save saved").out, "saving ");
    CONTAINS(cli_on_terminal("handled --restore saved --run true").out, "restoring 0 of 4 MiB");
}

CLI_TEST(a_file_that_is_cut_off_altered_foreign_or_newer_is_refused)
{
    fill();
    RUN("handlectl save saved");
    lose_instance();

    static const char *const lengths[] = {"5", "24", "100", "262180", "-12", "-1"};
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        RUN("head -c %s saved >bad", lengths[i]);
        expect_refused("cut off");
    }
    static const char *const places[] = {"12", "20",      "27",
                                         "40", "3000000", "$(($(wc -c <saved) - 30))"};
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        RUN("cp saved bad; printf '\\377\\376' | dd of=bad bs=1 seek=%s conv=notrunc status=none",
            places[i]);
        expect_refused("checksum");
    }
    RUN("cat saved saved >bad");
    expect_refused("something follows its end");
    RUN("gzip -1 <saved >bad");
    expect_refused("not a file that handled has saved");
    RUN(": >bad");
    expect_refused("it is empty");

    /* The header of format 2, with its checksum. */
    RUN("printf '\\211handled\\r\\n\\032\\n\\2\\0\\0\\0\\323\\206\\133\\203\\76\\323\\34\\321' "
        ">bad");
    expect_refused("format 2, which is newer");
}

CLI_TEST(a_file_that_does_not_fit_is_refused)
{
    fill();
    RUN("handlectl save saved");
    lose_instance();
    REFUSED("raise its --max-bytes", "handled --instance %s --max-bytes 3M --preload saved",
            test_daemon.instance);
    REFUSED("No such file", "handled --restore missing --run true");
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, 0);
}

CLI_TEST(a_restore_never_overwrites_an_instance)
{
    RUN("handlectl save saved");
    fill();
    REFUSED("already running", "handled --instance %s --restore saved", test_daemon.instance);
    daemon_stop(&test_daemon);
    REFUSED("never overwrites", "handled --instance %s --socket socket --restore saved",
            test_daemon.instance);
    RUN("handled --instance %s --preload saved", test_daemon.instance);
    daemon_start(&test_daemon);
    expect_filled();
}

CLI_TEST(a_stopped_instance_is_saved_and_preloaded_as_the_service_does_it)
{
    const char *instance = test_daemon.instance;

    fill();
    RUN("handled --instance %s --preload missing", instance);
    REFUSED("use `handlectl save`", "handled --instance %s --save saved", instance);
    daemon_stop(&test_daemon);
    RUN("handled --instance %s --save saved 2>&1", instance);
    daemon_start(&test_daemon);
    lose_instance();

    RUN("handled --instance %s --preload missing", instance);
    CONTAINS(RUN("handled --instance %s --save saved 2>&1", instance), "nothing was saved");
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, 0);
    RUN("handled --instance %s --preload saved 2>&1", instance);
    test_start();
    expect_filled();
}

CLI_TEST_WITH(a_full_disk_leaves_the_previous_file, TEST_ROOT)
{
    ck_assert(mkdir("disk", 0700) == 0 && mount("tmpfs", "disk", "tmpfs", 0, "size=6m") == 0);
    fill();
    RUN("handlectl save disk/saved && cp disk/saved before");
    REFUSED("No space left", "handlectl save disk/saved");
    PRINTS("saved\n", "cmp before disk/saved && ls -A disk");
    ck_assert_int_eq(umount("disk"), 0);
}

static void save_as_nobody(struct child *parent, void *context)
{
    (void)parent, (void)context;
    become_user(65534, (const gid_t[]){65534, 0});
    FAILS(hd_save(must_connect(), STDERR_FILENO, NULL, NULL), EACCES);
}

CLI_TEST_WITH(owners_are_kept_and_only_an_administrator_may_save, TEST_ROOT)
{
    struct child nobody = child_start(save_as_nobody, NULL);
    hd_arena arena = cli_arena("theirs");

    child_join(&nobody);
    OK(hd_arena_chown(client, arena, 1234, 5678));
    must_save(NULL, NULL);
    lose_instance();
    restore_instance();
    EXPECT(arena_info(client, arena).uid == 1234 && arena_info(client, arena).gid == 5678);
}

static int stall(void *parent, const struct hd_save_info *info)
{
    (void)info;
    child_send(parent, 0);
    return pause();
}

static void save_and_stall(struct child *parent, void *context)
{
    (void)context;
    hd_save(must_connect(), open("/dev/null", O_WRONLY), stall, parent);
}

CLI_TEST(a_stalled_save_keeps_no_request_waiting_and_its_end_frees_what_it_held)
{
    hd_arena ballast = make_ballast();
    hd_arena values = make_value_arena(HD_ARENA_PERSISTENT);
    size_t files = daemon_shm_usage(&test_daemon).files;
    struct child saver = child_start(save_and_stall, NULL);

    child_receive(&saver);
    OK(hd_arena_destroy(client, ballast));
    OK(hd_arena_destroy(client, values));
    RUN("handlectl check && handlectl save saved");
    EXPECT(daemon_shm_usage(&test_daemon).bytes > 4 * MIB);
    child_kill(&saver);
    EVENTUALLY(daemon_shm_usage(&test_daemon).files == files - 4);
}

static int restart_daemon(void *has_restarted, const struct hd_save_info *info)
{
    EXPECT(!info->is_complete);
    if (!*(bool *)has_restarted) {
        daemon_kill(&test_daemon);
        daemon_start(&test_daemon);
    }
    *(bool *)has_restarted = true;
    return 0;
}

CLI_TEST(a_save_that_a_restart_cuts_off_fails)
{
    int fd = open("/dev/null", O_WRONLY | O_CLOEXEC);

    fill();
    FAILS(hd_save(client, fd, restart_daemon, &(bool){false}), ECONNRESET);
    close(fd);
}

static pid_t start_saving(void)
{
    char program[4200];

    snprintf(program, sizeof(program), "%s/bin/handlectl", build_directory());
    pid_t pid = fork();
    if (pid == 0) {
        dup2(open("/dev/null", O_WRONLY), STDERR_FILENO);
        execl(program, "handlectl", "save", "saved", NULL);
        _exit(127);
    }
    return pid;
}

/* The kills are spread over the time that the work takes when it is left alone. */
CLI_TEST(either_side_of_a_save_can_be_killed_at_any_moment)
{
    fill();
    uint64_t began_ns = monotonic_ns();
    waitpid(start_saving(), NULL, 0);
    uint32_t takes_us = (uint32_t)((monotonic_ns() - began_ns) / NS_PER_US);

    for (int round = 0; round < 16; round++) {
        pid_t saver = start_saving();
        usleep(arc4random_uniform(takes_us));
        if (round % 2) {
            kill(saver, SIGKILL);
        } else {
            daemon_kill(&test_daemon);
            daemon_start(&test_daemon);
        }
        waitpid(saver, NULL, 0);
        RUN("handlectl verify saved");
    }
    lose_instance();
    restore_instance();
    expect_filled();
}

CLI_TEST(a_restore_that_is_killed_at_any_moment_can_be_run_again)
{
    fill();
    must_save(NULL, NULL);
    lose_instance();
    uint64_t began_ns = monotonic_ns();
    restore_instance();
    uint32_t takes_us = (uint32_t)((monotonic_ns() - began_ns) / NS_PER_US);

    for (int round = 0; round < 16; round++) {
        lose_instance();
        test_daemon.arguments[0] = "--restore";
        test_daemon.arguments[1] = "saved";
        daemon_spawn(&test_daemon);
        usleep(arc4random_uniform(takes_us));
        daemon_kill(&test_daemon);
        test_daemon.arguments[0] = NULL;

        /* It may have finished, and then this does nothing. */
        RUN("handled --instance %s --preload saved 2>&1", test_daemon.instance);
        test_start();
        expect_filled();
    }
}

CLI_TEST(a_restore_that_waits_for_its_input_ends_cleanly_on_a_signal)
{
    int status;

    fill();
    RUN("handlectl save saved && mkfifo pipe");
    lose_instance();
    int pipe = open("pipe", O_RDWR | O_CLOEXEC);
    test_daemon.arguments[0] = "--restore";
    test_daemon.arguments[1] = "pipe";
    daemon_spawn(&test_daemon);
    RUN("head -c 2000000 saved >pipe");
    kill(test_daemon.pid, SIGTERM);
    waitpid(test_daemon.pid, &status, 0);
    test_daemon.pid = 0;
    close(pipe);
    ck_assert_int_eq(status, W_EXITCODE(1, 0));
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, 0);
}
