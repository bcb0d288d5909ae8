/* Many threads on one client. Also run under ThreadSanitizer, so the workers do not synchronise
 * with each other: the test orders nothing that the library has to. */
#include "tests/support/holding.h"

#include "shm/shared.h"

#include <pthread.h>

#define WORKERS 6U
#define BATCH 24U
#define PLACES 8U
#define SIZE 96U

static hd_arena arena;
static hd_handle places[PLACES]; /* what all threads read, while a second connection frees it */
static hd_client *replacer;
static pthread_t workers[WORKERS];
static uint64_t rounds[WORKERS];
static bool is_over;

static size_t size_of(size_t i)
{
    static const size_t sizes[] = {16, 64, 200, 64, 3000, 64, 64, 9000};
    return sizes[i % COUNT_OF(sizes)];
}

static void allocate_and_free(uint64_t round)
{
    hd_handle handles[BATCH];

    for (size_t i = 0; i < BATCH; i++)
        handles[i] = alloc_stamped(client, arena, size_of(i));
    for (size_t i = 0; i < BATCH; i++) {
        EXPECT(has_stamp(hd_deref(client, handles[i]), size_of(i), handles[i]));
        OK(i == 0 ? hd_free(client, handles[i]) : hd_free_later(client, handles[i]));
    }
    if (round % 4 != 0)
        return;
    OK(hd_flush(client));
    for (size_t i = 0; i < BATCH; i++)
        EXPECT(hd_deref(client, handles[i]) == NULL);
}

static void hold_and_read(uint64_t round)
{
    HD_SCOPE(scope, client);

    for (size_t i = 0; i < (round % 8 == 0 ? 600 : PLACES); i++) {
        hd_handle handle = LOAD_ACQUIRE(places[i % PLACES]);
        void *bytes = hd_pin(&scope, handle);
        EXPECT(bytes ? has_stamp(bytes, SIZE, handle) : hd_last_code() == -ESTALE);
        if (i < PLACES && hd_retain(client, handle, &bytes) == 0) {
            EXPECT(has_stamp(bytes, SIZE, handle));
            OK(hd_release(client, handle));
        }
    }
}

/* Requests that the daemon must carry out exactly once. */
static void clone_and_name(uint64_t round)
{
    char name[32];
    hd_handle handle = must_alloc(client, arena, 8), clone, named;

    snprintf(name, sizeof(name), "%d-%lu", gettid(), (unsigned long)round);
    OK(hd_clone(client, handle, &clone));
    OK(hd_name_bind(client, name, clone));
    OK(hd_name_unbind(client, name, &named));
    EXPECT(named == clone);
    OK(hd_free_many(client, (hd_handle[]){handle, clone}, 2));
}

static void use_own_arena(uint64_t round)
{
    if (round % 8 != 0)
        return;
    hd_arena own =
        must_create(client, &(struct hd_arena_options){.max_bytes = MIB, .max_objects = 1000});
    hd_handle handle = alloc_stamped(client, own, SIZE);
    OK(hd_arena_destroy(client, own));
    EXPECT(hd_deref(client, handle) == NULL);
}

static void do_everything(uint64_t round)
{
    allocate_and_free(round);
    hold_and_read(round);
    clone_and_name(round);
    use_own_arena(round);
}

static void *work(void *context)
{
    uint64_t *round = context;

    while (!LOAD_RELAXED(is_over)) {
        do_everything(*round);
        STORE_RELAXED(*round, *round + 1);
    }
    return NULL;
}

static void replace_places(void)
{
    for (size_t i = 0; i < PLACES; i++) {
        hd_handle old = places[i];
        STORE_RELEASE(places[i], alloc_stamped(replacer, arena, SIZE));
        OK(hd_free_later(replacer, old));
    }
    OK(hd_flush(replacer));
}

static bool all_have_done(uint64_t least_rounds)
{
    for (size_t i = 0; i < WORKERS; i++)
        if (LOAD_RELAXED(rounds[i]) < least_rounds)
            return false;
    return true;
}

/* Disturbs the workers at least so many times, and then finds that they have leaked nothing. */
static void run_workers(void (*disturb)(void), int times)
{
    arena = must_create(client, NULL);
    replacer = must_connect();
    replace_places();
    for (size_t i = 0; i < WORKERS; i++)
        EXPECT(pthread_create(&workers[i], NULL, work, &rounds[i]) == 0);
    for (int i = 0; i < times || !all_have_done(40); i++) {
        replace_places();
        if (i < times)
            disturb();
    }
    STORE_RELAXED(is_over, true);
    for (size_t i = 0; i < WORKERS; i++)
        pthread_join(workers[i], NULL);

    OK(hd_flush(client));
    hd_disconnect(replacer);
    await_sole_client();
    EVENTUALLY(arena_info(client, arena).stock_objects == 0);
    ck_assert_uint_eq(arena_info(client, arena).objects, PLACES);
    ck_assert_uint_eq(held_after_scan(arena), 0);
    EVENTUALLY(status_info(client).arenas == 1);
    ck_assert_uint_eq(status_info(client).names, 0);
}

static void flush_for_all(void)
{
    OK(hd_flush(client));
}

TEST(threads_share_one_client)
{
    run_workers(flush_for_all, 200);
}

static void *exit_in_the_middle(void *unused)
{
    static __thread hd_scope left_open;

    OK(hd_scope_open(client, &left_open));
    hd_pin(&left_open, LOAD_ACQUIRE(places[0]));
    allocate_and_free(1);
    return unused;
}

static void pass_a_thread(void)
{
    run_on_thread(exit_in_the_middle, NULL);
}

TEST_WITH(threads_exit_with_stock_pins_and_queued_frees, TEST_ONCE)
{
    run_workers(pass_a_thread, 40);
}

static void work_in_child(struct child *parent, void *unused)
{
    (void)parent, (void)unused;
    do_everything(0);
}

static void fork_a_worker(void)
{
    struct child child = child_start(work_in_child, NULL);
    child_join(&child);
}

TEST_WITH(a_fork_among_running_threads_gives_a_working_child, TEST_ONCE)
{
    run_workers(fork_a_worker, 20);
}

static void restart_daemon(void)
{
    uint64_t seen = LOAD_RELAXED(rounds[0]);

    EVENTUALLY(LOAD_RELAXED(rounds[0]) > seen);
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
}

TEST(threads_carry_on_through_restarts)
{
    run_workers(restart_daemon, 8);
}

static void *connect_and_leave(void *unused)
{
    hd_client *own = must_connect();
    hd_scope scope;

    OK(hd_scope_open(own, &scope));
    hd_pin(&scope, LOAD_ACQUIRE(places[0]));
    hd_disconnect(own);
    return unused;
}

static void pass_a_connection(void)
{
    run_on_thread(connect_and_leave, NULL);
}

TEST_WITH(other_connections_come_and_go_meanwhile, TEST_ONCE)
{
    run_workers(pass_a_connection, 20);
}

static pthread_barrier_t barrier;

static void *queue_free_and_idle(void *handle)
{
    OK(hd_free_later(client, *(hd_handle *)handle));
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    return NULL;
}

TEST_WITH(a_flush_covers_an_idle_threads_queue_and_the_thread_outlives_the_client, TEST_ONCE)
{
    hd_handle handle = must_alloc(client, must_create(client, NULL), SIZE);

    pthread_barrier_init(&barrier, NULL, 2);
    EXPECT(pthread_create(&workers[0], NULL, queue_free_and_idle, &handle) == 0);
    pthread_barrier_wait(&barrier);
    OK(hd_flush(client));
    EXPECT(hd_deref(client, handle) == NULL);
    hd_disconnect(client);
    client = NULL;
    pthread_barrier_wait(&barrier);
    pthread_join(workers[0], NULL);
}

static void *watch_and_free(void *unused)
{
    for (int i = 0; i < 50; i++) {
        hd_handle handle;
        OK(hd_foreign_create(client, arena, 1, &handle));
        OK(hd_watch_handle(client, handle, NULL));
        OK(hd_free(client, handle));
    }
    return unused;
}

TEST_WITH(one_thread_reads_the_events_that_others_cause, TEST_ONCE)
{
    size_t counts[HD_EVENT_MISSED + 1] = {0};

    arena = must_create(client, NULL);
    for (size_t i = 0; i < WORKERS; i++)
        EXPECT(pthread_create(&workers[i], NULL, watch_and_free, NULL) == 0);
    for (size_t i = 0; i < WORKERS * 100; i++)
        counts[await_event(client).kind]++;
    for (size_t i = 0; i < WORKERS; i++)
        pthread_join(workers[i], NULL);
    EXPECT(counts[HD_EVENT_STALE] == WORKERS * 50 && counts[HD_EVENT_RELEASED] == WORKERS * 50);
}

static void *call_while_cancelled(void *bytes)
{
    pthread_cancel(pthread_self());
    *(void **)bytes = hd_deref(client, places[0]);
    hd_watch_handle(client, places[0], NULL);
    pthread_exit(NULL);
}

TEST_WITH(a_cancelled_thread_finishes_its_call_and_leaves_the_client_usable, TEST_ONCE)
{
    struct timespec deadline = {time(NULL) + 20, 0};
    void *bytes = NULL;

    replacer = must_connect();
    places[0] = alloc_stamped(replacer, must_create(replacer, NULL), SIZE);
    EXPECT(pthread_create(&workers[0], NULL, call_while_cancelled, &bytes) == 0);
    EXPECT(pthread_timedjoin_np(workers[0], NULL, &deadline) == 0);
    EXPECT(has_stamp(bytes, SIZE, places[0]));
    OK(hd_free(client, places[0]));
    hd_disconnect(replacer);
}
