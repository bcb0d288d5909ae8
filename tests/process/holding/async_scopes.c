/* Async scopes: any thread, any order. Also run under ThreadSanitizer. */
#include "tests/support/holding.h"

#include <pthread.h>
#include <sched.h>

#define SIZE 64U
#define THREADS 4U

struct job {
    hd_async_scope scope;
    hd_handle handle;
    const void *bytes;
};

static void *begin_job(void *context)
{
    struct job *job = context;
    hd_async_guard guard;

    OK(hd_async_open(client, &job->scope));
    OK(hd_async_enter(client, job->scope, &guard));
    job->bytes = hd_async_pin(&guard, job->handle);
    hd_async_leave(&guard);
    return NULL;
}

static void *finish_job(void *context)
{
    const struct job *job = context;
    hd_async_guard guard;

    OK(hd_async_enter(client, job->scope, &guard));
    EXPECT(has_stamp(job->bytes, SIZE, job->handle));
    hd_async_leave(&guard);
    OK(hd_async_close(client, job->scope));
    return NULL;
}

TEST_WITH(a_scope_passes_between_threads_and_outlives_them, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    struct job job = {.handle = alloc_stamped(client, arena, SIZE)};

    run_on_thread(begin_job, &job);
    free_elsewhere(job.handle);
    overwrite_free_space(arena, SIZE);
    run_on_thread(finish_job, &job);
    EVENTUALLY(arena_info(client, arena).held_objects == 0);
}

TEST_WITH(scopes_close_in_any_order, TEST_ONCE)
{
    static const size_t order[] = {2, 0, 5, 3, 1, 4};
    hd_arena arena = must_create(client, NULL);
    struct job jobs[COUNT_OF(order)];

    for (size_t i = 0; i < COUNT_OF(jobs); i++) {
        HD_SCOPE(around, client);
        jobs[i].handle = alloc_stamped(client, arena, SIZE);
        EXPECT(hd_pin(&around, jobs[i].handle));
        begin_job(&jobs[i]);
        OK(hd_free(client, jobs[i].handle));
    }
    for (size_t i = 0; i < COUNT_OF(jobs); i++) {
        overwrite_free_space(arena, SIZE);
        finish_job(&jobs[order[i]]);
        ck_assert_uint_eq(held_after_scan(arena), COUNT_OF(jobs) - i - 1);
    }
}

TEST_WITH(use_after_close_is_an_error, TEST_ONCE)
{
    hd_handle handle = must_alloc(client, must_create(client, NULL), SIZE);
    hd_async_scope closed, later;
    hd_async_guard guard, copy;

    OK(hd_async_open(client, &closed));
    OK(hd_async_enter(client, closed, &guard));
    copy = guard;
    hd_async_leave(&guard);
    GIVES_NULL(hd_async_pin(&guard, handle), ESTALE);
    OK(hd_async_close(client, closed));
    OK(hd_async_open(client, &later));
    ck_assert_uint_ne(later.id, closed.id);

    GIVES_NULL(hd_async_pin(&copy, handle), ESTALE);
    hd_async_leave(&copy);
    const hd_async_scope unusable[] = {closed, {0}, {later.id + 1}, {UINT64_MAX}};
    for (size_t i = 0; i < COUNT_OF(unusable); i++) {
        FAILS(hd_async_close(client, unusable[i]), ESTALE);
        FAILS(hd_async_enter(client, unusable[i], &guard), ESTALE);
        ERROR_SAYS("is closed, or was never opened");
        GIVES_NULL(hd_async_pin(&guard, handle), ESTALE);
        hd_async_leave(&guard);
    }
    OK(hd_async_close(client, later));
}

TEST_WITH(the_pins_stay_until_the_last_guard_leaves, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    struct job job = {.handle = alloc_stamped(client, arena, SIZE)};
    hd_async_guard first, second, late;

    begin_job(&job);
    OK(hd_async_enter(client, job.scope, &first));
    OK(hd_async_enter(client, job.scope, &second));
    OK(hd_async_close(client, job.scope));
    FAILS(hd_async_enter(client, job.scope, &late), ESTALE);
    GIVES_NULL(hd_async_pin(&first, job.handle), ESTALE);

    OK(hd_free(client, job.handle));
    hd_async_leave(&first);
    hd_async_leave(&first);
    overwrite_free_space(arena, SIZE);
    EXPECT(has_stamp(job.bytes, SIZE, job.handle));
    hd_async_leave(&second);
    ck_assert_uint_eq(held_after_scan(arena), 0);
}

static struct {
    hd_handle handle;
    uint64_t scope_id; /* 0: the race is over */
    uint64_t pins;
} race;

static void *pin_a_thousand(void *unused)
{
    hd_async_guard guard;

    OK(hd_async_enter(client, (hd_async_scope){race.scope_id}, &guard));
    for (int i = 0; i < 1000; i++)
        EXPECT(has_stamp(hd_async_pin(&guard, race.handle), SIZE, race.handle));
    hd_async_leave(&guard);
    return unused;
}

/* Relaxed, so that the test orders nothing that the library has to. */
static void *pin_while_it_closes(void *unused)
{
    for (uint64_t id; (id = __atomic_load_n(&race.scope_id, __ATOMIC_RELAXED)) != 0;) {
        hd_async_guard guard;
        int r = hd_async_enter(client, (hd_async_scope){id}, &guard);
        const void *bytes = hd_async_pin(&guard, race.handle);
        EXPECT(bytes ? r == 0 && has_stamp(bytes, SIZE, race.handle) : hd_last_code() == -ESTALE);
        hd_async_leave(&guard);
        if (__atomic_add_fetch(&race.pins, 1, __ATOMIC_RELAXED) % 16 == 0)
            sched_yield();
    }
    return unused;
}

static hd_async_scope start_race(pthread_t *threads, void *(*body)(void *))
{
    hd_async_scope scope;

    race.handle = alloc_stamped(client, must_create(client, NULL), SIZE);
    OK(hd_async_open(client, &scope));
    race.scope_id = scope.id;
    for (size_t i = 0; i < THREADS; i++)
        EXPECT(pthread_create(&threads[i], NULL, body, NULL) == 0);
    return scope;
}

TEST_WITH(threads_fill_one_scope_at_once, TEST_ONCE)
{
    pthread_t threads[THREADS];
    hd_async_scope scope = start_race(threads, pin_a_thousand);

    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    ck_assert_uint_eq(holds_of_kind(HD_HOLD_PIN), THREADS * 1000);
    OK(hd_async_close(client, scope));
    ck_assert_uint_eq(holds_of_kind(HD_HOLD_PIN), 0);
}

TEST_WITH(closing_under_other_threads_leaves_no_pin, TEST_ONCE)
{
    pthread_t threads[THREADS];
    hd_async_scope scope = start_race(threads, pin_while_it_closes);

    while (__atomic_load_n(&race.pins, __ATOMIC_RELAXED) < 20000) {
        OK(hd_async_close(client, scope));
        OK(hd_async_open(client, &scope));
        __atomic_store_n(&race.scope_id, scope.id, __ATOMIC_RELAXED);
        sched_yield();
    }
    OK(hd_async_close(client, scope));
    __atomic_store_n(&race.scope_id, 0, __ATOMIC_RELAXED);
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    ck_assert_uint_eq(holds_of_kind(HD_HOLD_PIN), 0);
}
