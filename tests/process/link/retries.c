/* Requests whose replies are lost or late: each takes effect once, or its caller knows better. */
#include "tests/support/raw.h"
#include "tests/support/witness.h"

#include <handled/value.h>
#include <poll.h>
#include <signal.h>
#include <sys/un.h>

/* ---- A proxy that loses the first reply to every request, and the connection with it ---- */

struct proxy {
    int listener, caller;
    struct raw daemon;
    uint64_t last_lost_id, losses;
    bool crashes_daemon; /* after each loss */
};

static struct sockaddr_un proxy_address = {.sun_family = AF_UNIX};

static bool pass_requests(struct proxy *proxy)
{
    char bytes[4096];
    ssize_t count = read(proxy->caller, bytes, sizeof(bytes));
    return count > 0 && raw_write(proxy->daemon.fd, bytes, count, NULL);
}

static bool pass_reply(struct proxy *proxy)
{
    const Wire__Reply *reply = raw_receive(&proxy->daemon);
    byte_vector frame = {0};

    ck_assert_ptr_nonnull(reply);
    if (!reply->welcome && reply->id > proxy->last_lost_id) {
        proxy->last_lost_id = reply->id;
        proxy->losses++;
        if (proxy->crashes_daemon) {
            daemon_kill(&test_daemon);
            daemon_start(&test_daemon);
        }
        return false;
    }
    EXPECT(frame_append(&frame, &reply->base));
    bool is_sent = raw_write(proxy->caller, frame.items, frame.count, &proxy->daemon.descriptors);
    VECTOR_FREE(&frame);
    return is_sent;
}

/* True if it is the first that is readable. */
static bool await_either(int first, int second)
{
    struct pollfd fds[2] = {{first, POLLIN, 0}, {second, POLLIN, 0}};
    EXPECT(poll(fds, 2, -1) > 0);
    return fds[0].revents != 0;
}

static void run_behind_proxy(void (*calls)(struct child *, void *), bool crashes_daemon)
{
    struct proxy proxy = {.listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0),
                          .crashes_daemon = crashes_daemon};

    snprintf(proxy_address.sun_path, sizeof(proxy_address.sun_path), "%s/proxy",
             test_daemon.directory);
    EXPECT(bind(proxy.listener, (struct sockaddr *)&proxy_address, sizeof(proxy_address)) == 0);
    EXPECT(listen(proxy.listener, 1) == 0);

    struct child child = child_start(calls, NULL);
    while (await_either(proxy.listener, child.fd)) {
        proxy.caller = accept4(proxy.listener, NULL, NULL, SOCK_CLOEXEC);
        proxy.daemon = raw_connect();
        while (await_either(proxy.caller, proxy.daemon.fd) ? pass_requests(&proxy)
                                                           : pass_reply(&proxy))
            continue;
        raw_close(&proxy.daemon);
        close(proxy.caller);
    }
    child_join(&child);
    close(proxy.listener);
    ck_assert_uint_ge(proxy.losses, 10);
}

static hd_client *connect_to_proxy(void)
{
    hd_client *unlucky;
    OK(hd_connect(proxy_address.sun_path, &unlucky));
    return unlucky;
}

/* `client` has a connection of its own, straight to the daemon, and checks the effects. */
static void call_on_objects(struct child *parent, void *context)
{
    hd_client *unlucky = connect_to_proxy();
    hd_handle batch[5000];
    hd_handle clone;
    hd_handle previous;

    (void)parent, (void)context;
    hd_arena arena = must_create(unlucky, &(struct hd_arena_options){.name = "once"});
    hd_handle large = witness_new(unlucky, arena, 100000);
    OK(hd_alloc_many(unlucky, arena, 32, COUNT_OF(batch), batch));
    for (size_t i = 0; i < COUNT_OF(batch); i++)
        witness_mark(client, batch[i]);
    for (int i = 0; i < 200; i++)
        EXPECT(witness_is_intact(client, witness_new(unlucky, arena, 64)));
    OK(hd_clone(unlucky, large, &clone));
    OK(hd_disown(unlucky, clone));
    OK(hd_foreign_create(unlucky, arena, 1, &(hd_handle){0}));
    ck_assert_uint_eq(arena_info(client, arena).objects, 1 + COUNT_OF(batch) + 200 + 2);

    OK(hd_name_bind(unlucky, "name", large));
    OK(hd_name_set(unlucky, "name", clone, &previous));
    ck_assert_uint_eq(previous, large);
    OK(hd_name_replace(unlucky, "name", clone, large, NULL));
    OK(hd_name_unbind(unlucky, "name", &previous));
    ck_assert_uint_eq(previous, large);

    OK(hd_free(unlucky, large));
    ck_assert(witness_matches(hd_deref(client, clone), 100000, large));
    for (size_t i = 0; i < COUNT_OF(batch); i++)
        OK(hd_free_later(unlucky, batch[i]));
    OK(hd_flush(unlucky));
    ck_assert_uint_eq(arena_info(client, arena).objects, 200 + 2);
    OK(hd_arena_destroy(unlucky, arena));
    ck_assert_uint_eq(status_info(client).arenas, 0);
}

static void call_on_values(struct child *parent, void *context)
{
    hd_client *unlucky = connect_to_proxy();
    hd_handle array;
    hd_handle placeholder;
    hd_handle number;
    size_t length = 0;

    (void)parent, (void)context;
    hd_arena arena = must_create(unlucky, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    OK(hd_value_new_array(unlucky, arena, &array));
    OK(hd_value_new_placeholder(unlucky, arena, &placeholder));
    OK(hd_value_new_int(unlucky, arena, 5, &number));
    for (int i = 0; i < 3; i++)
        OK(hd_value_append(unlucky, array, number));
    OK(hd_value_remove_at(unlucky, array, 0));
    OK(hd_value_fill(unlucky, placeholder, array));
    OK(hd_collect(unlucky, arena));

    OK(hd_value_length(client, array, &length));
    ck_assert_uint_eq(length, 2);
    ck_assert_uint_eq(arena_info(client, arena).objects, 3);
}

TEST(calls_take_effect_once_when_their_replies_are_lost)
{
    run_behind_proxy(call_on_objects, false);
}

TEST(calls_take_effect_once_when_the_daemon_dies_before_replying)
{
    run_behind_proxy(call_on_objects, true);
}

TEST_WITH(value_calls_take_effect_once_when_their_replies_are_lost, TEST_ONCE)
{
    run_behind_proxy(call_on_values, false);
}

TEST_WITH(value_calls_take_effect_once_when_the_daemon_dies_before_replying, TEST_ONCE)
{
    run_behind_proxy(call_on_values, true);
}

/* ---- Time-outs ---- */

static void freeze_daemon(void)
{
    child_stop(&(struct child){test_daemon.pid, -1});
    hd_set_timeout(client, 20);
}

static void expect_unknown_outcome(int result)
{
    FAILS(result, ETIMEDOUT);
    ck_assert(hd_last_outcome_unknown());
    ERROR_SAYS("outcome is unknown");
    hd_set_timeout(client, 0);
}

TEST(a_request_that_never_left_has_no_effect)
{
    hd_arena arena = must_create(client, NULL);
    hd_handle kept = witness_new(client, arena, 64);

    daemon_stop(&test_daemon); /* a killed one's sockets can linger, and take the request */
    hd_set_timeout(client, 20);
    FAILS(hd_alloc(client, arena, 9000, &(hd_handle){0}), ETIMEDOUT);
    ck_assert(!hd_last_outcome_unknown());
    ERROR_SAYS(test_daemon.socket);
    ERROR_SAYS("was not sent");
    FAILS(hd_free(client, kept), ETIMEDOUT);
    ck_assert(!hd_last_outcome_unknown());

    daemon_start(&test_daemon);
    hd_set_timeout(client, 0);
    ck_assert_uint_eq(arena_info(client, arena).objects, 1);
    ck_assert(witness_is_intact(client, kept));
    ck_assert_uint_eq(witness_request_count("allocate") + witness_request_count("free"), 0);
}

TEST(a_free_that_timed_out_may_still_take_effect)
{
    hd_handle handle = must_alloc(client, must_create(client, NULL), 64);

    freeze_daemon();
    expect_unknown_outcome(hd_free(client, handle));
    kill(test_daemon.pid, SIGCONT);
    EVENTUALLY(!hd_deref(client, handle));
}

TEST(what_a_late_reply_brings_is_undone)
{
    hd_arena arena = must_create(client, NULL);
    hd_arena values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    hd_handle kept = witness_new(client, arena, 64);
    hd_handle out[10];

    OK(hd_value_new_null(client, values, out));
    ck_assert_int_ge(hd_event_fd(client), 0);
    for (int call = 0; call < 5; call++) {
        freeze_daemon();
        expect_unknown_outcome(call == 0   ? hd_alloc_many(client, arena, 64, COUNT_OF(out), out)
                               : call == 1 ? hd_clone(client, kept, out)
                               : call == 2 ? hd_foreign_create(client, arena, 1, out)
                               : call == 3 ? hd_value_new_array(client, values, out)
                                           : hd_arena_create(client, NULL, &(hd_arena){0}));
        kill(test_daemon.pid, SIGCONT);
        EVENTUALLY(status_info(client).arenas == 2);
        EVENTUALLY(arena_info(client, arena).objects + arena_info(client, values).objects == 1);
    }
    ck_assert_uint_eq(witness_request_count("free"), 3);
    ck_assert_uint_eq(witness_request_count("released"), 1);
    ck_assert_uint_eq(witness_request_count("abandon_arena"), 1);
    ck_assert(witness_is_intact(client, kept));
}

TEST(a_reply_that_comes_only_from_the_next_daemon_is_undone)
{
    hd_arena arena = must_create(client, NULL);
    hd_handle kept = witness_new(client, arena, 64);

    freeze_daemon();
    expect_unknown_outcome(hd_clone(client, kept, &(hd_handle){0}));
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    EVENTUALLY(witness_request_count("free") == 1);
    ck_assert_uint_eq(arena_info(client, arena).objects, 1);
}

TEST(a_late_reply_is_undone_before_the_client_disconnects)
{
    hd_client *owner = must_connect();
    hd_arena arena = must_create(owner, NULL);

    must_alloc(client, arena, 64);
    freeze_daemon();
    expect_unknown_outcome(hd_alloc(client, arena, 9000, &(hd_handle){0}));
    kill(test_daemon.pid, SIGCONT);
    hd_disconnect(client);
    client = owner;
    EVENTUALLY(status_info(client).clients == 1);
    ck_assert_uint_eq(arena_info(client, arena).objects, 1);
}

TEST_WITH(deferred_frees_outlast_a_time_out, TEST_ONCE)
{
    hd_handle handle = must_alloc(client, must_create(client, NULL), 64);

    daemon_kill(&test_daemon);
    hd_set_timeout(client, 20);
    OK(hd_free_later(client, handle));
    FAILS(hd_flush(client), ETIMEDOUT);
    daemon_start(&test_daemon);
    hd_set_timeout(client, 0);
    OK(hd_flush(client));
    ck_assert(!hd_deref(client, handle));
}

TEST_WITH(the_environment_sets_the_time_out_of_connecting, TEST_ONCE)
{
    hd_client *impatient;

    freeze_daemon();
    setenv("HANDLED_TIMEOUT_MS", "30", 1);
    uint64_t began = monotonic_ns();
    FAILS(hd_connect(NULL, &impatient), ETIMEDOUT);
    ck_assert_uint_ge(monotonic_ns() - began, 30 * NS_PER_MS);
    ERROR_SAYS("is it stopped?");

    unsetenv("HANDLED_TIMEOUT_MS");
    hd_set_timeout(client, 0);
    kill(test_daemon.pid, SIGCONT);
    EVENTUALLY(status_info(client).clients == 1);
}
