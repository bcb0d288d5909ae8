/* What programs do to their process: close every descriptor, fork in any way, drop privileges. */
#include "tests/support/observer.h"

#include <poll.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#define DECOYS 24
#define OBJECT_BYTES 100000U

/* Check and the parent need theirs. The library's all come after `first`. */
static void close_from(int first)
{
    EXPECT(close_range((unsigned)first, ~0U, 0) == 0);
}

static int lowest_free_descriptor(void)
{
    int fd = dup(STDIN_FILENO);

    close(fd);
    return fd;
}

/* Sockets and epoll sets take the library's numbers, and none of them may be touched. */
static void open_decoys(int decoys[DECOYS])
{
    for (int i = 0; i < DECOYS; i += 3) {
        EXPECT(socketpair(AF_UNIX, SOCK_STREAM, 0, decoys + i) == 0);
        decoys[i + 2] = epoll_create1(0);
    }
}

static void expect_untouched(const int decoys[DECOYS])
{
    for (int i = 0; i < DECOYS; i++)
        EXPECT(poll(&(struct pollfd){decoys[i], POLLIN, 0}, 1, 0) == 0);
}

/* Keeps the descriptors below `first` taken, so that the library's come above it. */
static int fence_off_descriptors(void)
{
    while (lowest_free_descriptor() < 40)
        EXPECT(dup(STDIN_FILENO) >= 0);
    return 40;
}

static void close_all_and_go_on(struct child *parent, void *unused)
{
    int first = fence_off_descriptors();
    hd_client *connection = must_connect();
    hd_arena arena = must_create(connection, NULL);
    hd_handle handle = witness_new(connection, arena, 64);
    struct hd_event event;
    int decoys[DECOYS];

    (void)unused;
    OK(hd_watch_name(connection, "later", NULL));
    close_from(first);
    open_decoys(decoys);
    child_send(parent, handle);
    child_receive(parent);

    OK(hd_event_next(connection, &event));
    ck_assert_uint_eq(event.kind, HD_EVENT_MISSED);
    EXPECT(poll(&(struct pollfd){hd_event_fd(connection), POLLIN, 0}, 1, 10000) == 1);
    OK(hd_event_next(connection, &event));
    ck_assert_uint_eq(event.handle, handle);
    EXPECT(witness_is_intact(connection, witness_new(connection, arena, 64)));
    expect_untouched(decoys);

    close_from(first);
    open_decoys(decoys);
    hd_disconnect(connection);
    expect_untouched(decoys);
    child_send(parent, 0);
    child_receive(parent);
}

static int count_connected(void *count, const struct hd_client_info *info)
{
    *(int *)count += info->connected;
    return 0;
}

static int connected_clients(void)
{
    int count = 0;

    OK(hd_client_list(client, count_connected, &count));
    return count;
}

TEST(closing_every_descriptor_ends_nothing_and_harms_no_other_file)
{
    struct child child = child_start(close_all_and_go_on, NULL);
    hd_handle handle = child_receive(&child);

    EVENTUALLY(connected_clients() == 1);
    ck_assert_uint_eq(status_info(client).clients, 2);
    OK(hd_name_bind(client, "later", handle));
    child_send(&child, 0);

    /* It has disconnected without a socket, and is still running. */
    child_receive(&child);
    EVENTUALLY(status_info(client).clients == 1 && !hd_deref(client, handle));
    child_send(&child, 0);
    child_join(&child);
}

static void close_all_and_exec(struct child *parent, void *unused)
{
    int first = fence_off_descriptors();
    hd_client *connection = must_connect();

    (void)unused;
    child_send(parent, must_alloc(connection, must_create(connection, NULL), 8));
    close_from(first);
    child_receive(parent);
    execlp("sleep", "sleep", "60", NULL);
}

TEST(exec_ends_a_connection_that_has_no_socket)
{
    struct child child = child_start(close_all_and_exec, NULL);
    hd_handle handle = child_receive(&child);

    EVENTUALLY(connected_clients() == 1);
    ck_assert(hd_deref(client, handle));
    child_send(&child, 0);
    EVENTUALLY(!hd_deref(client, handle));
    child_kill(&child);
}

/* ---- Retains that are inherited ---- */

struct heir {
    hd_handle handle;
    bool skips_handlers;
    bool is_stale_at_fork;
};

/* The parent exits at once, and its child closes all descriptors, as in daemon(3). */
static void daemonize_with_a_retain(struct child *parent, void *context)
{
    const struct heir *heir = context;
    int first = fence_off_descriptors();
    hd_client *connection;
    void *bytes;

    OK(hd_connect_with(&(struct hd_connect_options){.flags = HD_CONNECT_INHERIT_RETAINS},
                       &connection));
    OK(hd_retain(connection, heir->handle, &bytes));
    OK(hd_retain(connection, heir->handle, NULL));
    if (heir->is_stale_at_fork)
        OK(hd_free(connection, heir->handle));
    if ((heir->skips_handlers ? _Fork() : fork()) != 0)
        return;

    close_from(first);
    child_send(parent, 0);
    child_receive(parent);
    bool is_right = witness_matches(bytes, OBJECT_BYTES, heir->handle);
    for (int releases = 0; releases < 3 && !heir->skips_handlers; releases++)
        is_right &= hd_release(connection, heir->handle) == (releases < 2 ? 0 : -EINVAL);
    child_send(parent, is_right);
    _exit(0);
}

static void expect_inherited(struct heir heir)
{
    hd_arena arena = must_create(client, NULL);

    heir.handle = witness_new(client, arena, OBJECT_BYTES);
    struct child child = child_start(daemonize_with_a_retain, &heir);
    ck_assert_int_eq(waitpid(child.pid, NULL, 0), child.pid);
    child_receive(&child);

    OK(hd_free(client, heir.handle));
    EVENTUALLY(connected_clients() == 1);
    OK(hd_arena_trim(client, arena));
    witness_new(client, arena, OBJECT_BYTES);
    child_send(&child, 0);
    ck_assert_uint_eq(child_receive(&child), true);

    EVENTUALLY(status_info(client).clients == 1 && arena_info(client, arena).held_objects == 0);
    close(child.fd);
}

TEST(a_forked_child_inherits_retains)
{
    expect_inherited((struct heir){0});
}

TEST(a_child_that_skips_the_handlers_keeps_the_retains_alive)
{
    expect_inherited((struct heir){.skips_handlers = true});
}

TEST(a_child_gets_a_copy_of_what_it_cannot_retain)
{
    expect_inherited((struct heir){.is_stale_at_fork = true});
}

/* ---- Identity ---- */

static void use_and_drop_privileges(struct child *parent, void *context)
{
    const hd_handle *handles = context;
    hd_arena arena;
    char byte;

    (void)parent;
    OK(hd_read(client, handles[0], 0, &byte, 1));
    OK(hd_writable(client, handles[1]));
    OK(hd_refresh_identity(client));
    become_user(61000, (gid_t[]){61000, 0});

    arena = must_create(client, NULL);
    ck_assert_uint_eq(arena_info(client, arena).uid, 61000);
    FAILS(hd_read(client, handles[0], 0, &byte, 1), EACCES);
    EXPECT(!hd_deref(client, handles[0]));
    FAILS(hd_free(client, handles[0]), EACCES);
    FAILS(hd_writable(client, handles[1]), EACCES);
    EXPECT(witness_is_intact(client, handles[1]));
}

static void drop_privileges_and_only_read(struct child *parent, void *context)
{
    const hd_handle *handles = context;

    (void)parent;
    EXPECT(hd_deref(client, handles[0]));
    become_user(61000, (gid_t[]){61000, 0});
    ck_assert_int_eq(hd_refresh_identity(client), 1);
    EXPECT(!hd_deref(client, handles[0]));
    OK(hd_refresh_identity(client));
}

static void connect_and_drop_privileges(struct child *parent, void *context)
{
    hd_client *own = must_connect();

    (void)parent;
    become_user(61000, (gid_t[]){61000, 0});
    OK(hd_refresh_identity(own));
    EXPECT(witness_is_intact(own, *(hd_handle *)context));
}

TEST_WITH(only_a_forked_worker_takes_on_its_new_identity, TEST_ROOT)
{
    void (*bodies[])(struct child *, void *) = {
        use_and_drop_privileges, drop_privileges_and_only_read, connect_and_drop_privileges};
    hd_handle handles[] = {
        witness_new(client, must_create(client, NULL), 64),
        witness_new(client, must_create(client, &(struct hd_arena_options){.mode = 0644}), 64),
    };

    for (size_t i = 0; i < COUNT_OF(bodies); i++) {
        struct child child = child_start(bodies[i], handles);
        child_join(&child);
    }
}

TEST_WITH(the_library_takes_a_few_words_of_static_tls, TEST_ONCE | TEST_UNSANITIZED)
{
    struct outcome outcome = shell(
        "readelf -lW %s/lib/libhandled.so | awk '$1 == \"TLS\" { print $6 }'", build_directory());
    unsigned long bytes = strtoul(outcome.out, NULL, 16);

    ck_assert_uint_gt(bytes, 0);
    ck_assert_uint_le(bytes, 6 * sizeof(void *));
}
