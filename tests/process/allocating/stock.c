/* Fast allocation: handles allocated ahead of time, and frees that are queued. */
#include "shm/limits.h"
#include "tests/support/harness.h"
#include "tests/support/observer.h"
#include "tests/support/sleep.h"

#include <pthread.h>

#define ISSUED 1000U
#define THREADS 4U
#define HUGE_BYTES (32 * MIB)

static hd_handle handles[20000];

static void alloc_one_by_one(hd_client *connection, hd_arena arena, size_t size, size_t count)
{
    for (size_t i = 0; i < count; i++)
        handles[i] = witness_new(connection, arena, size);
}

TEST(repeated_allocations_and_queued_frees_take_few_requests)
{
    hd_arena arena = must_create(client, NULL);
    uint64_t before = status_info(client).requests;

    alloc_one_by_one(client, arena, 64, COUNT_OF(handles));
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        OK(hd_free_later(client, handles[i]));
    OK(hd_flush(client));
    ck_assert_uint_lt(status_info(client).requests - before, COUNT_OF(handles) / 100);
    ck_assert_uint_eq(arena_info(client, arena).frees, COUNT_OF(handles));
}

TEST(stock_is_not_counted_listed_or_explained_as_live)
{
    hd_arena arena = must_create(client, NULL);
    hd_client *other = must_connect();

    alloc_one_by_one(client, arena, 64, 1);
    ck_assert_uint_eq(arena_info(other, arena).stock_objects, 0);
    alloc_one_by_one(client, arena, 64, ISSUED - 1);

    struct hd_arena_info info = arena_info(other, arena);
    ck_assert_uint_gt(info.stock_objects, 0);
    ck_assert_uint_eq(info.stock_bytes, info.stock_objects * 64);
    ck_assert_uint_eq(info.objects, ISSUED);
    ck_assert_uint_eq(info.bytes, ISSUED * 64);
    ck_assert_uint_eq(count_by_walking(other, arena), ISSUED);

    hd_handle next = handles[ISSUED - 2] + 1;
    ck_assert_int_eq(state_of(other, next), HD_STATE_NEVER_ISSUED);
    ck_assert_uint_eq(must_alloc(client, arena, 64), next);
    ck_assert_int_eq(state_of(other, next), HD_STATE_LIVE);
    hd_disconnect(other);
}

static void allocate_huge_object(struct child *parent, void *arena)
{
    (void)parent;
    must_alloc(must_connect(), *(hd_arena *)arena, HUGE_BYTES);
}

TEST_WITH(an_allocation_is_not_counted_while_it_waits_for_its_pages, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    struct child child = child_start(allocate_huge_object, &arena);
    struct hd_arena_info info;

    do {
        info = arena_info(client, arena);
        ck_assert_uint_eq(info.bytes, info.objects * HUGE_BYTES);
    } while (info.objects == 0);
    child_join(&child);
}

TEST_WITH(a_connections_stock_is_bounded_in_bytes, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    char type[16];

    /* Every type has a stock of its own. */
    for (int i = 0; i < 200 * 12; i++) {
        snprintf(type, sizeof(type), "type %d", i / 12);
        OK(hd_alloc_with(client, arena, 8000, 1, &(struct hd_alloc_options){.type = type},
                         handles));
    }
    struct hd_arena_info info = arena_info(client, arena);
    ck_assert_uint_gt(info.stock_bytes, SESSION_STOCK_MAX_BYTES / 2);
    ck_assert_uint_le(info.stock_bytes, SESSION_STOCK_MAX_BYTES);

    OK(hd_arena_trim(client, arena));
    ck_assert_uint_eq(arena_info(client, arena).stock_bytes, 0);
}

TEST_WITH(one_clients_stock_leaves_most_of_a_small_arena_to_others, TEST_ONCE)
{
    hd_arena arena = must_create(client, &(struct hd_arena_options){.max_objects = 1000});
    hd_client *other = must_connect();

    alloc_one_by_one(other, arena, 64, 200);
    alloc_one_by_one(client, arena, 64, 700);
    hd_disconnect(other);
    EVENTUALLY(status_info(client).clients == 1);
    alloc_one_by_one(client, arena, 64, 100);
    FAILS(hd_alloc(client, arena, 64, handles), ENOSPC);
}

TEST_WITH(all_clients_stock_together_leaves_most_of_an_arena, TEST_ONCE)
{
    const struct hd_arena_options limits[] = {{.max_objects = 1600}, {.max_bytes = 1600 * 64}};
    hd_client *others[20];

    for (size_t limit = 0; limit < COUNT_OF(limits); limit++) {
        hd_arena arena = must_create(client, &limits[limit]);
        for (size_t i = 0; i < COUNT_OF(others); i++)
            alloc_one_by_one(others[i] = must_connect(), arena, 64, 20);
        alloc_one_by_one(client, arena, 64, 1500 - COUNT_OF(others) * 20);
        for (size_t i = 0; i < COUNT_OF(others); i++)
            hd_disconnect(others[i]);
    }
}

TEST_WITH(a_threads_own_stock_gives_way_to_clones_and_foreign_handles, TEST_ONCE)
{
    for (int foreign = 0; foreign < 2; foreign++) {
        hd_arena arena = must_create(client, &(struct hd_arena_options){.max_objects = 300});
        alloc_one_by_one(client, arena, 64, 100);
        ck_assert_uint_gt(arena_info(client, arena).stock_objects, 0);
        for (size_t i = 100; i < 300; i++)
            OK(foreign ? hd_foreign_create(client, arena, i, &handles[i])
                       : hd_clone(client, handles[0], &handles[i]));
        FAILS(hd_clone(client, handles[0], &handles[300]), ENOSPC);
    }
}

static void allocate_and_wait(struct child *parent, void *arena)
{
    hd_client *connection = must_connect();

    alloc_one_by_one(connection, *(hd_arena *)arena, 50, ISSUED);
    child_send(parent, handles[ISSUED - 1]);
    child_receive(parent);
}

TEST(a_dead_clients_stock_is_reclaimed_and_what_it_issued_stays)
{
    hd_arena arena = must_create(client, NULL);
    struct child child = child_start(allocate_and_wait, &arena);
    hd_handle last = child_receive(&child);

    ck_assert_uint_gt(arena_info(client, arena).stock_objects, 0);
    child_kill(&child);
    EVENTUALLY(arena_info(client, arena).stock_objects == 0);
    ck_assert_uint_eq(arena_info(client, arena).objects, ISSUED);
    ck_assert_uint_eq(count_by_walking(client, arena), ISSUED);
    for (hd_handle handle = HD_NULL; hd_arena_next(client, arena, &handle) == 0;)
        EXPECT(witness_is_intact(client, handle));
    ck_assert(witness_is_intact(client, last) && !hd_deref(client, last + 1));
}

TEST_WITH(the_exact_size_is_visible_elsewhere_as_soon_as_alloc_returns, TEST_ONCE)
{
    const size_t starts[] = {0, 100, 1000, 7600};
    struct child observer = observer_start();
    hd_arena arena = must_create(client, NULL);

    for (size_t i = 0; i < COUNT_OF(starts); i++) {
        for (size_t size = starts[i]; size < starts[i] + 100; size++) {
            hd_handle handle = witness_new(client, arena, size);
            EXPECT(observer_size(&observer, handle) == (int64_t)size);
        }
    }
    ck_assert_uint_gt(arena_info(client, arena).stock_objects, 0);
    child_kill(&observer);
}

TEST_WITH(writing_past_an_object_cannot_make_its_size_leave_the_block, TEST_ONCE)
{
    size_t size;

    alloc_one_by_one(client, must_create(client, NULL), 50, 10);
    for (int byte = 0; byte < 256; byte++) {
        memset(hd_deref(client, handles[9]), byte, 64);
        EXPECT(hd_size(client, handles[9], &size) == 0 && size <= 64);
    }
}

TEST(the_stock_of_a_destroyed_arena_issues_nothing)
{
    hd_arena arena = must_create(client, NULL);
    hd_client *other = must_connect();

    alloc_one_by_one(client, arena, 64, 100);
    OK(hd_arena_destroy(other, arena));
    FAILS(hd_alloc(client, arena, 64, handles), ESTALE);
    hd_disconnect(other);
}

static void *queue_second_handle(void *barrier)
{
    OK(hd_free_later(client, handles[1]));
    pthread_barrier_wait(barrier);
    pthread_barrier_wait(barrier);
    return NULL;
}

TEST(a_flush_makes_every_threads_queued_frees)
{
    struct child observer = observer_start();
    pthread_barrier_t barrier;
    pthread_t thread;

    alloc_one_by_one(client, must_create(client, NULL), 8, 2);
    pthread_barrier_init(&barrier, NULL, 2);
    pthread_create(&thread, NULL, queue_second_handle, &barrier);
    OK(hd_free_later(client, handles[0]));
    pthread_barrier_wait(&barrier);
    OK(hd_flush(client));
    ck_assert_int_eq(observer_size(&observer, handles[0]), -ESTALE);
    ck_assert_int_eq(observer_size(&observer, handles[1]), -ESTALE);
    pthread_barrier_wait(&barrier);
    pthread_join(thread, NULL);
    child_kill(&observer);
}

TEST(queued_frees_leave_when_the_queue_fills_and_on_disconnect)
{
    hd_arena arena = must_create(client, NULL);
    hd_client *other = must_connect();

    OK(hd_alloc_many(client, arena, 8, 10000, handles));
    for (size_t i = 0; i < 10000; i++)
        OK(hd_free_later(other, handles[i]));
    EVENTUALLY(!hd_deref(client, handles[0]));
    hd_disconnect(other);
    ck_assert_uint_eq(count_by_walking(client, arena), 0);
}

TEST(a_flush_reports_a_refused_free_once)
{
    hd_client *reader;

    alloc_one_by_one(client, must_create(client, NULL), 8, 1);
    OK(hd_connect_with(&(struct hd_connect_options){.flags = HD_CONNECT_READ_ONLY}, &reader));
    OK(hd_free_later(reader, handles[0]));
    FAILS(hd_flush(reader), EACCES);
    OK(hd_flush(reader));
    ck_assert(witness_is_intact(reader, handles[0]));
    hd_disconnect(reader);
}

static void *keep_every_tenth(void *arena)
{
    for (size_t i = 0; i < 5 * ISSUED; i++) {
        hd_handle handle = must_alloc(client, *(hd_arena *)arena, i % 200);
        EXPECT(is_zeroed(client, handle));
        witness_mark(client, handle);
        if (i % 10 != 0)
            OK(i % 100 == 1 ? hd_free(client, handle) : hd_free_later(client, handle));
    }
    return NULL;
}

TEST(threads_share_a_client_and_leave_no_stock_when_they_exit)
{
    hd_arena arena = must_create(client, NULL);
    pthread_t threads[THREADS];

    for (size_t i = 0; i < THREADS; i++)
        pthread_create(&threads[i], NULL, keep_every_tenth, &arena);
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    OK(hd_flush(client));

    struct hd_arena_info info = arena_info(client, arena);
    ck_assert_uint_eq(info.objects, THREADS * ISSUED / 2);
    ck_assert_uint_eq(info.stock_objects, 0);
    for (hd_handle handle = HD_NULL; hd_arena_next(client, arena, &handle) == 0;)
        EXPECT(witness_is_intact(client, handle));
}

static bool both_sleep_for(pid_t client_pid, useconds_t microseconds)
{
    uint64_t before = count_wake_ups(test_daemon.pid) + count_wake_ups(client_pid);
    usleep(microseconds);
    return before > 0 && count_wake_ups(test_daemon.pid) + count_wake_ups(client_pid) == before;
}

/* With a /dev/shm of its own: the daemon looks at every removal there, other tests' too. */
TEST_WITH(an_idle_daemon_and_an_idle_client_never_wake_up, TEST_ROOT)
{
    hd_arena arena = must_create(client, NULL);
    struct child child = child_start(allocate_and_wait, &arena);
    int tries = 0;

    OK(hd_free(client, child_receive(&child)));
    OK(hd_arena_trim(client, arena));

    /* Longer than any of their timers, once the work that is left has been done. */
    while (!both_sleep_for(child.pid, 1100000))
        ck_assert_int_lt(++tries, 5);
    child_kill(&child);
}
