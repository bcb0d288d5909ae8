#include "tests/support/harness.h"

#include "shm/support/vector.h"

#include <sched.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/mount.h>

#define TEST_TIMEOUT_SECONDS 120

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define SANITIZED true
#else
#define SANITIZED false
#endif

struct test {
    TTest check;
    void (*body)(void);
    int flags;
};

hd_client *client;

static VECTOR(struct test) tests;
static const struct test *current;
static jmp_buf skipped;

void test_start(void)
{
    daemon_start(&test_daemon);
    client = must_connect();
}

void test_skip(const char *reason)
{
    printf("SKIPPED %s: %s\n", current->check.name, reason);
    fflush(stdout);
    longjmp(skipped, 1);
}

static void enter_private_mounts(void)
{
    if (geteuid() != 0 || unshare(CLONE_NEWNS) < 0)
        test_skip("needs root, with the right to make namespaces");
    ck_assert_int_eq(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL), 0);
    ck_assert_int_eq(mount("tmpfs", "/dev/shm", "tmpfs", 0, "mode=1777"), 0);
}

/* $SKIP_LIST names a file in which each line has a test's name, then why it cannot run here. */
static void skip_if_listed(void)
{
    static char line[256];
    const char *name = current->check.name;
    const char *path = getenv("SKIP_LIST");
    bool is_listed = false;

    if (!path)
        return;
    FILE *list = fopen(path, "re");
    ck_assert_msg(list != NULL, "cannot read %s", path);
    while (!is_listed && fgets(line, sizeof(line), list))
        is_listed = strncmp(line, name, strlen(name)) == 0 && line[strlen(name)] == ' ';
    fclose(list);
    line[strcspn(line, "\n")] = '\0';
    if (is_listed)
        test_skip(line + strlen(name) + 1);
}

static void run_body(void)
{
    if (setjmp(skipped) != 0)
        return;
    skip_if_listed();
    if (SANITIZED && (current->flags & TEST_UNSANITIZED))
        test_skip("cannot run under a sanitizer");
    if (current->flags & TEST_ROOT)
        enter_private_mounts();
    if (!(current->flags & TEST_NO_DAEMON))
        test_start();
    current->body();
}

/* Check's loop index is twice the test's number, plus 1 for epoll. */
static void run_test(int index)
{
    size_t descriptors = count_descriptors(getpid());

    current = &tests.items[index / 2];
    daemon_init(&test_daemon);
    test_daemon.io = index % 2 ? "epoll" : "auto";
    setenv("HANDLED_SOCKET", test_daemon.socket, 1);
    run_body();

    hd_disconnect(client);
    client = NULL;
    if (test_daemon.pid != 0)
        daemon_audit(&test_daemon);
    daemon_purge(&test_daemon);
    ck_assert_uint_eq(count_descriptors(getpid()), descriptors);
}

void test_register(const char *name, const char *file, int line, void (*body)(void), int flags)
{
    if (!VECTOR_PUSH(&tests, (struct test){{name, run_test, file, line}, body, flags}))
        abort();
}

/* To keep `make test` short, these run on epoll only in `make test-epoll`. */
static bool is_far_from_sockets(const char *file)
{
    return strstr(file, "tests/process/") && !strstr(file, "/link/") && !strstr(file, "/server/");
}

int main(void)
{
    Suite *suite = suite_create(program_invocation_short_name);
    bool only_the_rest = getenv("REST_ON_EPOLL") != NULL;

    for (int i = 0; i < (int)tests.count; i++) {
        const struct test *test = &tests.items[i];
        bool is_once = (test->flags & TEST_ONCE) || is_far_from_sockets(test->check.file);
        if (only_the_rest && !is_once)
            continue;
        TCase *test_case = tcase_create(test->check.name);
        tcase_set_timeout(test_case, TEST_TIMEOUT_SECONDS);
        int first = 2 * i + only_the_rest;
        tcase_add_loop_test(test_case, &test->check, first, first + (is_once ? 1 : 2));
        suite_add_tcase(suite, test_case);
    }

    SRunner *runner = srunner_create(suite);
    daemons_begin();
    srunner_run_all(runner, CK_ENV);
    daemons_end();
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failed != 0;
}

hd_client *must_connect(void)
{
    hd_client *connection = NULL;
    OK(hd_connect(NULL, &connection));
    return connection;
}

hd_arena must_create(hd_client *connection, const struct hd_arena_options *options)
{
    hd_arena arena;
    OK(hd_arena_create(connection, options, &arena));
    return arena;
}

hd_handle must_alloc(hd_client *connection, hd_arena arena, size_t size)
{
    hd_handle handle;
    OK(hd_alloc(connection, arena, size, &handle));
    return handle;
}

static int copy_arena_info(void *out, const struct hd_arena_info *info)
{
    struct hd_arena_info *copy = out;
    *copy = *info;
    copy->name = copy->damage = NULL;
    return 0;
}

struct hd_arena_info arena_info(hd_client *connection, hd_arena arena)
{
    struct hd_arena_info info;
    OK(hd_arena_inspect(connection, arena, copy_arena_info, &info));
    return info;
}

static int copy_status_info(void *out, const struct hd_status_info *status)
{
    struct hd_status_info *copy = out;
    *copy = *status;
    copy->version = copy->instance = copy->socket_path = copy->io = NULL;
    return 0;
}

struct hd_status_info status_info(hd_client *connection)
{
    struct hd_status_info status;
    OK(hd_status(connection, copy_status_info, &status));
    return status;
}
