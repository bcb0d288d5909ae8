/* The socket, its lock or its folder goes away under a running daemon. */
#include "tests/support/raw.h"
#include "tests/support/witness.h"

#include <signal.h>
#include <sys/stat.h>
#include <sys/un.h>

#define IN_DIRECTORY(command) \
    ck_assert_int_eq(shell("cd %s && %s", test_daemon.directory, command).status, 0)

static void start_in_folders(void)
{
    IN_DIRECTORY("mkdir -m 751 a && mkdir -m 710 a/b");
    snprintf(test_daemon.socket, sizeof(test_daemon.socket), "%s/a/b/socket",
             test_daemon.directory);
    setenv("HANDLED_SOCKET", test_daemon.socket, true);
    test_start();
}

/* 0 if nobody answers. */
static uint64_t instance_at_socket(void)
{
    hd_client *newcomer;

    if (hd_connect(NULL, &newcomer) < 0)
        return 0;
    uint64_t id = hd_instance_id(newcomer);
    hd_disconnect(newcomer);
    return id;
}

static bool is_locked(void)
{
    return shell("test -e %1$s.lock && ! flock -n %1$s.lock true", test_daemon.socket).status == 0;
}

static void pause_daemon(void)
{
    child_stop(&(struct child){.pid = test_daemon.pid});
}

static int bind_in_its_place(void)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

    memcpy(address.sun_path, test_daemon.socket, sizeof(test_daemon.socket));
    pause_daemon();
    unlink(test_daemon.socket);
    ck_assert_int_eq(bind(fd, (struct sockaddr *)&address, sizeof(address)), 0);
    ck_assert_int_eq(listen(fd, 8), 0);
    kill(test_daemon.pid, SIGCONT);
    return fd;
}

TEST_WITH(a_lost_socket_is_made_anew_as_it_was, TEST_NO_DAEMON)
{
    static const char *const losses[] = {
        "rm a/b/socket", "mv a/b/socket a/b/moved", "rm -r a/b", "rm -r a", "mv a/b a/c", "mv a z",
    };

    start_in_folders();
    size_t descriptors = count_descriptors(test_daemon.pid);
    for (size_t i = 0; i < COUNT_OF(losses); i++) {
        IN_DIRECTORY(losses[i]);
        EVENTUALLY(instance_at_socket() == hd_instance_id(client));
        ck_assert_uint_eq(witness_log_count("was removed or replaced"), i + 1);
        ck_assert_uint_eq(witness_log_count("anew"), i + 1);
        ck_assert(is_locked());
        ck_assert_str_eq(shell("cd %s && stat -c %%a a a/b a/b/socket", test_daemon.directory).out,
                         "751\n710\n666\n");
    }
    EVENTUALLY(count_descriptors(test_daemon.pid) <= descriptors);
    daemon_stop(&test_daemon);
    ck_assert_str_eq(shell("ls -A %s/a/b", test_daemon.directory).out, "");
    daemon_start(&test_daemon);
}

TEST_WITH(a_lost_lock_is_taken_again, TEST_ONCE)
{
    IN_DIRECTORY("rm socket.lock");
    EVENTUALLY(witness_log_count("the lock of the socket") == 1);
    EVENTUALLY(is_locked());
    ck_assert_uint_eq(witness_log_count("anew"), 0);
}

/* The daemon is stopped until it is about to renew the socket, and then takes a client a turn. */
TEST(clients_that_are_queued_on_the_old_socket_are_served)
{
    static struct raw queued[200];

    IN_DIRECTORY("ln socket other-name && rm socket");
    status_info(client);
    status_info(client);
    pause_daemon();
    struct daemon own = test_daemon;
    snprintf(test_daemon.socket, sizeof(test_daemon.socket), "%s/other-name", own.directory);
    bool was_in_time = access(own.socket, F_OK) != 0;
    for (size_t i = 0; was_in_time && i < COUNT_OF(queued); i++)
        queued[i] = raw_connect();
    test_daemon = own;
    usleep(100000);
    kill(test_daemon.pid, SIGCONT);
    EVENTUALLY(instance_at_socket() == hd_instance_id(client));
    if (!was_in_time)
        test_skip("the machine is too busy to stop the daemon in time");

    for (size_t i = 0; i < COUNT_OF(queued); i++) {
        ck_assert_ptr_nonnull(raw_call(&queued[i], 0, RAW_HELLO, 0)->welcome);
        raw_close(&queued[i]);
    }
}

TEST_WITH(the_path_is_not_taken_from_another_daemon, TEST_ONCE)
{
    struct daemon other;

    daemon_init(&other);
    memcpy(other.socket, test_daemon.socket, sizeof(other.socket));
    pause_daemon();
    IN_DIRECTORY("rm socket socket.lock");
    daemon_start(&other);
    uint64_t others_id = instance_at_socket();
    kill(test_daemon.pid, SIGCONT);
    EVENTUALLY(witness_log_count("another daemon has taken the path") == 1);
    must_create(client, NULL);

    hd_disconnect(client);
    client = NULL;
    daemon_stop(&test_daemon);
    ck_assert(others_id != 0 && instance_at_socket() == others_id && is_locked());
    daemon_purge(&other);
}

TEST_WITH(a_listener_in_its_place_stays_until_it_is_dead, TEST_ONCE)
{
    int stranger = bind_in_its_place();

    EVENTUALLY(witness_log_count("something else is listening") == 1);
    close(stranger);
    EVENTUALLY(instance_at_socket() == hd_instance_id(client));
}

TEST_WITH(a_file_in_its_place_stays_until_it_is_removed, TEST_ONCE)
{
    IN_DIRECTORY("echo precious >file && mv file socket");
    EVENTUALLY(witness_log_count("not a socket") == 1);
    IN_DIRECTORY("grep precious socket && rm socket");
    EVENTUALLY(instance_at_socket() == hd_instance_id(client));
}

TEST_WITH(no_socket_is_made_in_another_users_folder, TEST_ROOT | TEST_NO_DAEMON | TEST_ONCE)
{
    start_in_folders();
    pause_daemon();
    IN_DIRECTORY("rm -r a/b && install -d -o 4711 a/b");
    kill(test_daemon.pid, SIGCONT);
    EVENTUALLY(witness_log_count("its folder is now another user's") == 1);
    IN_DIRECTORY("rmdir a/b");
    EVENTUALLY(instance_at_socket() == hd_instance_id(client));
}

static bool sleeps_through_changes_nearby(void)
{
    const char *count = "grep ctxt_switches /proc/%d/status";
    char before[128];

    snprintf(before, sizeof(before), "%s", shell(count, test_daemon.pid).out);
    IN_DIRECTORY("touch neighbour && rm neighbour && sleep 1.2");
    return strcmp(before, shell(count, test_daemon.pid).out) == 0;
}

/* With a /dev/shm of its own, where no other test's removals wake it. */
TEST_WITH(the_daemon_sleeps_again_once_the_socket_is_back, TEST_ROOT | TEST_ONCE)
{
    IN_DIRECTORY("rm socket socket.lock");
    EVENTUALLY(witness_log_count("anew") == 1);
    usleep(200000);
    for (int tries = 0; !sleeps_through_changes_nearby(); tries++)
        ck_assert_int_lt(tries, 5);
}
