/* Finding the daemon, and the library's manners inside somebody else's program. */
#include "tests/support/harness.h"

#include <fcntl.h>
#include <handled/names.h>
#include <pthread.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/stat.h>

static uint64_t instance_at(const char *path)
{
    hd_client *connection;

    OK(hd_connect(path, &connection));
    uint64_t id = hd_instance_id(connection);
    hd_disconnect(connection);
    return id;
}

TEST_WITH(without_a_daemon_the_error_names_the_path_and_a_remedy, TEST_ONCE)
{
    hd_client *connection = client;

    /* A killed daemon leaves its socket, which may linger for a moment; a stopped one does not. */
    daemon_kill(&test_daemon);
    EVENTUALLY(hd_connect(NULL, &connection) == -ECONNREFUSED);
    ERROR_SAYS("handled --run");
    daemon_start(&test_daemon);
    daemon_stop(&test_daemon);
    FAILS(hd_connect(NULL, &connection), ENOENT);
    ERROR_SAYS(test_daemon.socket);
    ERROR_SAYS("handled --run");
    ck_assert_ptr_null(connection);
}

TEST_WITH(a_socket_path_may_have_107_bytes_and_no_more, TEST_NO_DAEMON | TEST_ONCE)
{
    char path[109];

    snprintf(path, sizeof(path), "%s/%0*d", test_daemon.directory,
             107 - (int)strlen(test_daemon.directory), 0);
    FAILS(hd_connect(path, &client), ENAMETOOLONG);
    ERROR_SAYS("too long");
    FAILS(hd_connect("", &client), EINVAL);
    struct outcome refused = shell("handled --instance %s --socket %s", test_daemon.instance, path);
    ck_assert_int_eq(refused.status, 1);
    CONTAINS(refused.err, "too long");
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, 0);

    path[107] = 0;
    test_daemon.arguments[0] = "--socket";
    test_daemon.arguments[1] = path;
    daemon_start(&test_daemon);
    ck_assert_uint_ne(instance_at(path), 0);
    daemon_stop(&test_daemon);
}

static uint64_t start_on(struct daemon *daemon, const char *directory)
{
    daemon_init(daemon);
    snprintf(daemon->socket, sizeof(daemon->socket), "%s/handled/handled.sock",
             directory ? directory : daemon->directory);
    daemon_start(daemon);
    return instance_at(daemon->socket);
}

TEST_WITH(the_variable_goes_before_the_runtime_directory, TEST_ONCE)
{
    struct daemon user;
    uint64_t user_id = start_on(&user, NULL);

    ck_assert_uint_ne(user_id, hd_instance_id(client));
    setenv("XDG_RUNTIME_DIR", user.directory, 1);
    ck_assert_uint_eq(instance_at(NULL), hd_instance_id(client));
    daemon_purge(&user);
}

TEST_WITH(the_runtime_directory_goes_before_the_system_socket, TEST_ROOT | TEST_ONCE)
{
    struct daemon system;
    struct daemon user;
    hd_client *none;

    ck_assert_int_eq(mount("tmpfs", "/run", "tmpfs", 0, NULL), 0);
    setenv("HANDLED_SOCKET", "", 1);
    setenv("XDG_RUNTIME_DIR", "/run/user", 1);
    ck_assert_int_eq(mkdir("/run/user", 0700), 0);
    FAILS(hd_connect(NULL, &none), ENOENT);
    ERROR_SAYS("/run/handled/handled.sock");

    uint64_t system_id = start_on(&system, "/run");
    ck_assert_uint_eq(instance_at(NULL), system_id);
    uint64_t user_id = start_on(&user, "/run/user");
    ck_assert_uint_eq(instance_at(NULL), user_id);
    daemon_purge(&user);
    daemon_purge(&system);
}

static void work_without_standard_descriptors(struct child *parent, void *context)
{
    (void)parent;
    (void)context;
    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        close(fd);
    hd_client *connection = must_connect();
    must_alloc(connection, must_create(connection, NULL), 8);
    EXPECT(hd_event_fd(connection) >= 0);
    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        EXPECT(fcntl(fd, F_GETFD) < 0);
}

/* Else a program's messages would go into the socket, or over its own pins. */
TEST_WITH(the_library_leaves_closed_standard_descriptors_closed, TEST_ONCE)
{
    struct child child = child_start(work_without_standard_descriptors, NULL);
    child_join(&child);
}

TEST_WITH(the_librarys_descriptors_are_close_on_exec, TEST_NO_DAEMON | TEST_ONCE)
{
    size_t descriptors = count_descriptors(getpid());
    char before[256];
    char command[160];

    snprintf(before, sizeof(before), "%s", shell("ls /proc/self/fd").out);
    test_start();
    hd_handle handle = must_alloc(client, must_create(client, NULL), 8);
    OK(hd_retain(client, handle, NULL));
    ck_assert_int_ge(hd_event_fd(client), 0);
    ck_assert_uint_gt(count_descriptors(getpid()), descriptors);

    /* system() runs no fork handlers, which would close them too. */
    snprintf(command, sizeof(command), "ls /proc/self/fd >%s/fds", test_daemon.directory);
    ck_assert_int_eq(system(command), 0);
    struct outcome after = shell("cat %s/fds", test_daemon.directory);
    ck_assert_str_eq(after.out, before);
}

static void read_dispositions(sighandler_t handlers[NSIG])
{
    for (int number = 1; number < NSIG; number++) {
        struct sigaction action = {0};
        sigaction(number, NULL, &action);
        handlers[number] = action.sa_handler;
    }
}

TEST_WITH(the_library_raises_no_sigpipe_and_installs_no_handler, TEST_NO_DAEMON)
{
    sighandler_t before[NSIG] = {0};
    sighandler_t after[NSIG] = {0};
    hd_arena arena;

    signal(SIGPIPE, SIG_DFL);
    read_dispositions(before);
    test_start();
    must_alloc(client, must_create(client, NULL), 8);

    daemon_stop(&test_daemon);
    hd_set_timeout(client, 20);
    FAILS(hd_arena_create(client, NULL, &arena), ETIMEDOUT);
    read_dispositions(after);
    ck_assert_mem_eq(before, after, sizeof(before));
}

static void *fail_differently(void *context)
{
    ck_assert_int_eq(hd_last_code(), 0);
    FAILS(hd_arena_open(client, "elsewhere", &(hd_arena){0}), ENOENT);
    return context;
}

TEST_WITH(the_last_error_is_each_threads_own_and_survives_success, TEST_ONCE)
{
    pthread_t thread;

    FAILS(hd_arena_open(client, "here\033[2J", &(hd_arena){0}), ENOENT);
    pthread_create(&thread, NULL, fail_differently, NULL);
    pthread_join(thread, NULL);
    must_create(client, NULL);
    ERROR_SAYS("here");
    ck_assert_ptr_null(strchr(hd_last_error(), '\033'));
    ck_assert_str_eq(hd_version(), HD_VERSION);
}

/* ---- Options structs, as a program that was built against later headers passes them ---- */

static int try_connect(const void *options)
{
    hd_client *connection;
    int r = hd_connect_with(options, &connection);
    hd_disconnect(connection);
    return r;
}

static int try_create(const void *options)
{
    return hd_arena_create(client, options, &(hd_arena){0});
}

static int try_alloc(const void *options)
{
    return hd_alloc_with(client, must_create(client, NULL), 8, 1, options, &(hd_handle){0});
}

static void expect_room_to_grow(int (*call)(const void *options), size_t size)
{
    size_t options[16] = {size + 16};
    size_t *new_field = &options[size / sizeof(size_t)];

    OK(call(options));
    *new_field = 1;
    FAILS(call(options), EINVAL);
    ERROR_SAYS("lacks");

    /* What lies beyond the stated size is not looked at. */
    options[0] = size;
    OK(call(options));
    options[0] = 0;
    OK(call(options));
    options[0] = size - 8;
    FAILS(call(options), EINVAL);
    ERROR_SAYS("struct_size");
}

TEST_WITH(options_structs_can_grow, TEST_ONCE)
{
    expect_room_to_grow(try_connect, sizeof(struct hd_connect_options));
    expect_room_to_grow(try_create, sizeof(struct hd_arena_options));
    expect_room_to_grow(try_alloc, sizeof(struct hd_alloc_options));
    FAILS(try_connect(&(struct hd_connect_options){.flags = 0x8000}), EINVAL);
    FAILS(try_alloc(&(struct hd_alloc_options){.flags = 0x8000}), EINVAL);
}
