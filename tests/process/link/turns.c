/* Threads that wait for each other, and reports that wait for room in the socket. */
#include "tests/support/witness.h"

#include <handled/value.h>
#include <pthread.h>
#include <signal.h>

static hd_arena values;
static bool has_finished;

static void *commit_a_large_tree(void *builder)
{
    hd_handle root;

    OK(hd_builder_commit(builder, client, values, &root));
    __atomic_store_n(&has_finished, true, __ATOMIC_RELEASE);
    return NULL;
}

/* The daemon is held up again and again, for less than the time-out, so that the whole tree takes
 * longer than that on any machine. */
static void *hold_the_daemon_up(void *unused)
{
    for (int i = 0; i < 12; i++) {
        kill(test_daemon.pid, SIGSTOP);
        usleep(200000);
        kill(test_daemon.pid, SIGCONT);
        usleep(10000);
    }
    return unused;
}

TEST_WITH(waiting_behind_another_thread_is_no_time_out, TEST_ONCE | TEST_UNSANITIZED)
{
    pthread_t loader;
    pthread_t brake;
    hd_builder *builder;
    hd_handle small;

    values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    OK(hd_builder_create(&builder));
    hd_builder_begin_array(builder);
    for (int i = 0; i < 2000000; i++)
        hd_builder_int(builder, i);
    OK(hd_builder_end(builder));

    hd_set_timeout(client, 1500);
    pthread_create(&loader, NULL, commit_a_large_tree, builder);
    EVENTUALLY(witness_request_count("build") > 0);
    pthread_create(&brake, NULL, hold_the_daemon_up, NULL);
    OK(hd_value_new_int(client, values, -1, &small));
    pthread_join(brake, NULL);
    pthread_join(loader, NULL);
    hd_builder_destroy(builder);
}

static uint64_t busy_calls;

static void *make_values_without_pause(void *unused)
{
    for (hd_handle value; !__atomic_load_n(&has_finished, __ATOMIC_ACQUIRE);) {
        OK(hd_value_new_array(client, values, &value));
        OK(hd_release(client, value));
        __atomic_add_fetch(&busy_calls, 1, __ATOMIC_RELAXED);
    }
    return unused;
}

/* With an unfair lock, the busy thread takes the turn that it has just given up. */
TEST_WITH(threads_take_turns_in_order, TEST_ONCE)
{
    size_t prompt_turns = 0;
    pthread_t busy;
    hd_handle value;

    values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    pthread_create(&busy, NULL, make_values_without_pause, NULL);
    for (int i = 0; i < 100; i++) {
        usleep(500);
        uint64_t before = __atomic_load_n(&busy_calls, __ATOMIC_RELAXED);
        OK(hd_value_new_int(client, values, i, &value));
        prompt_turns += __atomic_load_n(&busy_calls, __ATOMIC_RELAXED) - before <= 2;
    }
    __atomic_store_n(&has_finished, true, __ATOMIC_RELEASE);
    pthread_join(busy, NULL);
    ck_assert_uint_ge(prompt_turns, 75);
}

/* The client makes no further call: a second one watches. */
TEST(releases_that_find_the_socket_full_still_count)
{
    static hd_handle handles[3000];
    hd_client *watcher = must_connect();
    hd_arena bytes = must_create(client, NULL);
    hd_handle freed = must_alloc(client, bytes, 64);

    values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    OK(hd_retain(client, freed, NULL));
    OK(hd_free(client, freed));
    OK(hd_arena_trim(client, bytes));
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        OK(hd_value_new_int(client, values, (int64_t)i, &handles[i]));

    child_stop(&(struct child){.pid = test_daemon.pid});
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        OK(hd_release(client, handles[i]));
    OK(hd_release(client, freed));
    kill(test_daemon.pid, SIGCONT);

    EVENTUALLY(arena_info(watcher, values).objects == 0);
    EVENTUALLY(arena_info(watcher, bytes).held_objects == 0);
    hd_disconnect(watcher);
}
