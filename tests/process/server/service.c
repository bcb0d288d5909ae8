/* The daemon as a service manager sees it. The test plays the manager: it holds the listener, and
 * reads the notifications and the log. */
#include "tests/support/harness.h"

#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>

#define FIRST_PASSED_FD 3
#define PATIENCE_MS 20000
#define MANAGED (TEST_NO_DAEMON | TEST_ONCE)

static struct {
    int listener, notifications;
    char notify_path[96];

    /* What the next daemon is told. */
    const char *watchdog_us;
    const char *journal_stream; /* NULL: its true standard error */
} manager;

static struct sockaddr_un address_of(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof(address.sun_path), "%s", path);
    return address;
}

static int bound_socket(int type, const char *path)
{
    struct sockaddr_un address = address_of(path);
    int fd = socket(AF_UNIX, type | SOCK_CLOEXEC, 0);
    ck_assert_int_eq(bind(fd, (struct sockaddr *)&address, sizeof(address)), 0);
    return fd;
}

/* Replaces the harness's exec, whose --socket would turn activation off. */
static void exec_as_service(void)
{
    char text[PATH_MAX + 16];
    struct stat log;

    dup2(dup(manager.listener), FIRST_PASSED_FD);
    fcntl(FIRST_PASSED_FD, F_SETFD, 0);
    snprintf(text, sizeof(text), "%d", getpid());
    setenv("LISTEN_PID", text, true);
    setenv("LISTEN_FDS", "1", true);
    setenv("NOTIFY_SOCKET", manager.notify_path, true);
    unsetenv("WATCHDOG_PID");
    unsetenv("WATCHDOG_USEC");
    if (manager.watchdog_us)
        setenv("WATCHDOG_USEC", manager.watchdog_us, true);

    fstat(STDERR_FILENO, &log);
    snprintf(text, sizeof(text), "%ju:%ju", (uintmax_t)log.st_dev, (uintmax_t)log.st_ino);
    setenv("JOURNAL_STREAM", manager.journal_stream ? manager.journal_stream : text, true);

    snprintf(text, sizeof(text), "%s/bin/handled", build_directory());
    execl(text, "handled", "--instance", test_daemon.instance, "--io", test_daemon.io,
          "--max-bytes", "64M", NULL);
    _exit(127);
}

static void manager_open(void)
{
    snprintf(manager.notify_path, sizeof(manager.notify_path), "%s/notify", test_daemon.directory);
    manager.notifications = bound_socket(SOCK_DGRAM, manager.notify_path);
    manager.listener = bound_socket(SOCK_STREAM, test_daemon.socket);
    ck_assert_int_eq(listen(manager.listener, SOMAXCONN), 0);
    test_daemon.before_exec = exec_as_service;
}

static void manager_close(void)
{
    close_fd(&manager.notifications);
    close_fd(&manager.listener);
}

static bool is_readable(int fd, int timeout_ms)
{
    return poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, timeout_ms) == 1;
}

/* Lasts until the next call. */
static const char *next_notification(void)
{
    static char text[256];

    ck_assert_msg(is_readable(manager.notifications, PATIENCE_MS), "no notification came");
    ssize_t length = recv(manager.notifications, text, sizeof(text) - 1, 0);
    ck_assert_int_gt(length, 0);
    text[length] = 0;
    return text;
}

static void expect_failed_start(const char *logged)
{
    int status;

    daemon_spawn(&test_daemon);
    waitpid(test_daemon.pid, &status, 0);
    test_daemon.pid = 0;
    ck_assert_int_eq(status, W_EXITCODE(1, 0));
    CONTAINS(daemon_log(&test_daemon), logged);
    EXPECT(!is_readable(manager.notifications, 0));
}

/* Returns once the daemon has dealt with it. */
static void send_oversized_frame(void)
{
    struct sockaddr_un address = address_of(test_daemon.socket);
    CLEANUP(close_fd) int fd = socket(AF_UNIX, SOCK_STREAM, 0);

    ck_assert_int_eq(connect(fd, (struct sockaddr *)&address, sizeof(address)), 0);
    ck_assert_int_eq(write(fd, "\xff\xff\xff\x7f", 4), 4);
    EXPECT(is_readable(fd, PATIENCE_MS));
}

static size_t count_in_log(const char *part)
{
    size_t count = 0;
    for (const char *at = daemon_log(&test_daemon); (at = strstr(at, part)); at++)
        count++;
    return count;
}

/* Checks its object with a request each time that the parent asks, until that sends 0. */
static void patient_client(struct child *parent, void *context)
{
    (void)context;
    manager_close();
    hd_client *own = must_connect();
    hd_arena arena = must_create(own, NULL);
    hd_handle handle = must_alloc(own, arena, 8);

    do {
        ck_assert_uint_eq(arena_info(own, arena).objects, 1);
        EXPECT(hd_deref(own, handle));
        child_send(parent, status_info(own).starts);
    } while (child_receive(parent));
}

TEST_WITH(a_connection_made_before_the_start_is_served, TEST_NO_DAEMON)
{
    manager_open();
    struct child early = child_start(patient_client, NULL);
    EXPECT(is_readable(manager.listener, PATIENCE_MS));

    daemon_start(&test_daemon);
    ck_assert_uint_eq(child_receive(&early), 1);
    CONTAINS(daemon_log(&test_daemon), test_daemon.socket);
    child_send(&early, 0);
    child_join(&early);
    manager_close();
}

TEST_WITH(the_inherited_listener_carries_clients_over_a_stop_and_a_kill, TEST_NO_DAEMON)
{
    void (*const ways_to_end[])(struct daemon *) = {daemon_stop, daemon_kill};

    manager_open();
    daemon_start(&test_daemon);
    struct child patient = child_start(patient_client, NULL);
    uint64_t starts = child_receive(&patient);

    for (size_t i = 0; i < COUNT_OF(ways_to_end); i++) {
        ways_to_end[i](&test_daemon);
        child_send(&patient, 1);
        daemon_start(&test_daemon);
        ck_assert_uint_eq(child_receive(&patient), ++starts);
    }
    child_send(&patient, 0);
    child_join(&patient);
    manager_close();
}

TEST_WITH(the_loss_of_the_managers_socket_is_logged_and_left_to_the_manager, MANAGED)
{
    manager_open();
    test_start();
    ck_assert_int_eq(unlink(test_daemon.socket), 0);
    EVENTUALLY(count_in_log("systemctl restart handled.socket") == 1);
    must_create(client, NULL);
    ck_assert_int_ne(access(test_daemon.socket, F_OK), 0);
    hd_disconnect(client);
    client = NULL;
    daemon_stop(&test_daemon);
    manager_close();
}

TEST_WITH(readiness_and_stopping_are_reported_with_the_status, MANAGED)
{
    manager_open();
    test_start();
    CONTAINS(next_notification(), "READY=1\nSTATUS=0 arenas, 0 clients, 0 of 64 MiB");
    must_create(client, NULL);

    daemon_stop(&test_daemon);
    CONTAINS(next_notification(), "STOPPING=1\nSTATUS=1 arenas, 1 clients");
    daemon_start(&test_daemon);
    CONTAINS(next_notification(), "READY=1\nSTATUS=1 arenas, 1 clients");
    manager_close();
}

TEST_WITH(an_idle_daemon_feeds_the_watchdog, TEST_NO_DAEMON)
{
    manager_open();
    manager.watchdog_us = "30000";
    daemon_start(&test_daemon);
    CONTAINS(next_notification(), "READY=1");
    for (int i = 0; i < 3; i++)
        CONTAINS(next_notification(), "WATCHDOG=1");
    manager_close();
}

TEST_WITH(the_status_follows_the_arenas, MANAGED)
{
    manager_open();
    manager.watchdog_us = "30000";
    daemon_start(&test_daemon);
    struct child user = child_start(patient_client, NULL);
    EVENTUALLY(strstr(next_notification(), "STATUS=1 arenas, 1 clients"));
    manager_close();
    child_receive(&user);
    child_send(&user, 0);
    child_join(&user);
}

TEST_WITH(a_listener_of_the_wrong_kind_is_an_error, MANAGED)
{
    manager_open();
    close_fd(&manager.listener);
    manager.listener = socket(AF_UNIX, SOCK_DGRAM, 0);
    expect_failed_start("<3>systemd must pass exactly one listening Unix stream socket");
    manager_close();
}

TEST_WITH(a_daemon_that_cannot_recover_is_never_ready, MANAGED)
{
    manager_open();
    daemon_start(&test_daemon);
    daemon_stop(&test_daemon);
    CONTAINS(next_notification(), "READY=1");
    CONTAINS(next_notification(), "STOPPING=1");

    ck_assert_int_eq(shell("truncate -s 1 /dev/shm/handled.%s.state", test_daemon.instance).status,
                     0);
    expect_failed_start("\n<3>");
    manager_close();
}

TEST_WITH(the_journal_gets_priorities, MANAGED)
{
    manager_open();
    daemon_start(&test_daemon);
    send_oversized_frame();
    CONTAINS(daemon_log(&test_daemon), "<6>serving instance");
    CONTAINS(daemon_log(&test_daemon), "\n<4>closing the connection");
    manager_close();
}

TEST_WITH(a_log_that_is_not_the_journal_gets_no_priorities, MANAGED)
{
    manager_open();
    manager.journal_stream = "1:1";
    daemon_start(&test_daemon);
    CONTAINS(daemon_log(&test_daemon), "handled: serving instance");
    ck_assert_uint_eq(count_in_log("<6>"), 0);
    manager_close();
}

TEST_WITH(lines_that_clients_cause_are_rate_limited, MANAGED)
{
    const size_t frames = 100;

    manager_open();
    daemon_start(&test_daemon);
    for (size_t i = 0; i < frames; i++)
        send_oversized_frame();
    ck_assert_uint_lt(count_in_log("closing the connection"), frames / 2);
    CONTAINS(daemon_log(&test_daemon), "<5>too many messages");
    manager_close();
}
