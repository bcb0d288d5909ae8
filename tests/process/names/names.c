/* Names: binding, replacing, listing and waiting. */
#include "tests/support/holding.h"

#include <signal.h>
#include <sys/time.h>

#define RACERS 3U
#define INCREMENTS 100U

static hd_arena arena;

static hd_handle new_object(void)
{
    if (arena.raw == 0)
        arena = must_create(client, NULL);
    return must_alloc(client, arena, 8);
}

/* HD_NULL: it is not bound. */
static hd_handle bound_to(const char *name)
{
    hd_handle handle = UINT64_MAX;
    int r = hd_name_lookup(client, name, &handle);
    FAILS(r, handle == HD_NULL ? ENOENT : 0);
    return handle;
}

TEST(a_name_is_bound_set_and_unbound_without_freeing_anything)
{
    hd_handle first = new_object(), second = new_object(), previous;

    OK(hd_name_bind(client, "config", first));
    FAILS(hd_name_bind(client, "config", second), EEXIST);
    ck_assert_uint_eq(bound_to("config"), first);
    OK(hd_name_set(client, "config", second, &previous));
    EXPECT(previous == first && bound_to("config") == second);
    OK(hd_name_unbind(client, "config", &previous));
    EXPECT(previous == second && bound_to("config") == HD_NULL);
    FAILS(hd_name_unbind(client, "config", NULL), ENOENT);
    EXPECT(handle_is_live(first) && handle_is_live(second));
}

TEST_WITH(replace_compares_before_it_swaps, TEST_ONCE)
{
    hd_handle a = new_object(), b = new_object(), previous;
    const struct {
        hd_handle expected, wanted, previous, after;
        int error;
    } steps[] = {
        {HD_NULL, HD_NULL, HD_NULL, HD_NULL, 0},
        {a, b, HD_NULL, HD_NULL, EAGAIN},
        {a, HD_NULL, HD_NULL, HD_NULL, EAGAIN},
        {HD_NULL, a, HD_NULL, a, 0},
        {HD_NULL, b, a, a, EAGAIN},
        {HD_NULL, HD_NULL, a, a, EAGAIN},
        {b, HD_NULL, a, a, EAGAIN},
        {a, a, a, a, 0},
        {a, b, a, b, 0},
        {b, HD_NULL, b, HD_NULL, 0},
    };

    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        FAILS(hd_name_replace(client, "n", steps[i].expected, steps[i].wanted, &previous),
              steps[i].error);
        ck_assert_uint_eq(previous, steps[i].previous);
        ck_assert_uint_eq(bound_to("n"), steps[i].after);
    }
}

static void increment_counter(struct child *parent, void *unused)
{
    (void)parent, (void)unused;
    for (size_t done = 0; done < INCREMENTS;) {
        hd_handle old, next = new_object();
        uint64_t *count = hd_deref(client, next);
        OK(hd_name_retain(client, "counter", &old));
        void *old_count;
        OK(hd_retain(client, old, &old_count));
        *count = *(uint64_t *)old_count + 1;
        OK(hd_release(client, old));
        OK(hd_release(client, old));

        int r = hd_name_replace(client, "counter", old, next, NULL);
        EXPECT(r == 0 || r == -EAGAIN);
        OK(hd_free(client, r == 0 ? old : next));
        done += r == 0;
    }
}

TEST(racing_replacements_lose_no_update)
{
    struct child racers[RACERS];

    OK(hd_name_bind(client, "counter", new_object()));
    for (size_t i = 0; i < RACERS; i++)
        racers[i] = child_start(increment_counter, NULL);
    for (size_t i = 0; i < RACERS; i++)
        child_join(&racers[i]);
    ck_assert_uint_eq(*(uint64_t *)hd_deref(client, bound_to("counter")), RACERS * INCREMENTS);
    ck_assert_uint_eq(arena_info(client, arena).objects, 1);
}

TEST_WITH(names_go_with_their_handle_or_arena, TEST_ONCE)
{
    hd_handle freed = new_object(), other = new_object();

    OK(hd_name_bind(client, "one", freed));
    OK(hd_name_bind(client, "two", freed));
    OK(hd_name_bind(client, "three", other));
    free_elsewhere(freed);
    EXPECT(!bound_to("one") && !bound_to("two") && bound_to("three") == other);
    FAILS(hd_name_bind(client, "one", freed), ESTALE);
    FAILS(hd_name_set(client, "three", HD_NULL, NULL), ESTALE);
    destroy_elsewhere(arena);
    EXPECT(!bound_to("three") && status_info(client).names == 0);
}

TEST_WITH(a_name_is_any_text_up_to_the_limit, TEST_ONCE)
{
    char longest[HD_NAME_MAX_BYTES + 2] = {0};
    const char *names[] = {longest + 1, "a/../b", "A/../B", " ", "größe\n", "\xff\x01", "0x10"};
    hd_handle handles[COUNT_OF(names)];

    memset(longest, 'x', HD_NAME_MAX_BYTES + 1);
    for (size_t i = 0; i < COUNT_OF(names); i++)
        OK(hd_name_bind(client, names[i], handles[i] = new_object()));
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    for (size_t i = 0; i < COUNT_OF(names); i++)
        ck_assert_uint_eq(bound_to(names[i]), handles[i]);

    const char *wrong[][2] = {{longest, "too long"}, {"", "empty"}, {NULL, "NULL"}};
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        FAILS(hd_name_bind(client, wrong[i][0], handles[0]), EINVAL);
        ERROR_SAYS(wrong[i][1]);
        FAILS(hd_name_wait(client, wrong[i][0], -1, &handles[1]), EINVAL);
        FAILS(hd_watch_name(client, wrong[i][0], NULL), EINVAL);
    }
}

static hd_handle listed[1500];

static int cross_off(void *count, const char *name, hd_handle handle)
{
    size_t i = strtoul(name, NULL, 10);
    EXPECT(i < COUNT_OF(listed) && listed[i] == handle);
    listed[i] = HD_NULL;
    OK(hd_name_unbind(client, name, NULL));
    ++*(size_t *)count;
    return 0;
}

static int stop_listing(void *unused, const char *name, hd_handle handle)
{
    (void)unused, (void)name, (void)handle;
    return -ECANCELED;
}

TEST_WITH(a_list_longer_than_a_frame_has_each_name_once, TEST_ONCE)
{
    char name[HD_NAME_MAX_BYTES + 1];
    size_t count = 0;

    for (size_t i = 0; i < COUNT_OF(listed); i++) {
        snprintf(name, sizeof(name), "%0250zu", i);
        OK(hd_name_bind(client, name, listed[i] = new_object()));
    }
    FAILS(hd_name_list(client, stop_listing, NULL), ECANCELED);
    OK(hd_name_list(client, cross_off, &count));
    ck_assert_uint_eq(count, COUNT_OF(listed));
    OK(hd_name_list(client, stop_listing, NULL));
}

static void wait_for_name(struct child *parent, void *unused)
{
    hd_handle handle;

    (void)unused;
    FAILS(hd_name_wait(client, "ready", 0, &handle), ETIMEDOUT);
    child_send(parent, 0);
    OK(hd_name_wait(client, "ready", -1, &handle));
    child_send(parent, handle);
}

TEST(waiters_wake_when_the_name_is_bound_even_after_a_restart)
{
    struct child waiters[3];
    hd_handle handle = new_object();

    for (size_t i = 0; i < COUNT_OF(waiters); i++) {
        waiters[i] = child_start(wait_for_name, NULL);
        child_receive(&waiters[i]);
    }
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    OK(hd_name_bind(client, "other", new_object()));
    OK(hd_name_bind(client, "ready", handle));
    for (size_t i = 0; i < COUNT_OF(waiters); i++) {
        ck_assert_uint_eq(child_receive(&waiters[i]), handle);
        child_join(&waiters[i]);
    }
}

static void ignore_signal(int number)
{
    (void)number;
}

TEST_WITH(a_wait_ends_at_its_time_out_or_with_a_signal, TEST_ONCE)
{
    uint64_t start = monotonic_ns();
    hd_handle handle;

    FAILS(hd_name_wait(client, "never", 50, &handle), ETIMEDOUT);
    ERROR_SAYS("not bound within 50 ms");
    EXPECT(handle == HD_NULL && monotonic_ns() - start >= 50 * NS_PER_MS);

    sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore_signal}, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 10000}, {0, 10000}}, NULL);
    FAILS(hd_name_wait(client, "never", -1, &handle), EINTR);
    setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);
}

static int expect_public(void *count, const char *name, hd_handle handle)
{
    ck_assert_str_eq(name, "public");
    *(size_t *)count += handle != HD_NULL;
    return 0;
}

static void use_names_as_another_user(struct child *parent, void *unused)
{
    size_t count = 0;

    (void)parent, (void)unused;
    become_user(60001, (const gid_t[]){60001, 0});
    EXPECT(bound_to("public") && !bound_to("private"));
    OK(hd_name_list(client, expect_public, &count));
    ck_assert_uint_eq(count, 1);

    hd_handle own = must_alloc(client, must_create(client, NULL), 8);
    FAILS(hd_name_set(client, "public", own, NULL), EACCES);
    FAILS(hd_name_set(client, "private", own, NULL), EACCES);
    FAILS(hd_name_unbind(client, "public", NULL), EACCES);
    FAILS(hd_name_unbind(client, "private", NULL), ENOENT);
    FAILS(hd_name_bind(client, "alias", bound_to("public")), EACCES);
}

TEST_WITH(a_name_has_the_rights_of_its_arena, TEST_ONCE | TEST_ROOT)
{
    hd_arena readable = must_create(client, &(struct hd_arena_options){.mode = 0644});

    OK(hd_name_bind(client, "private", new_object()));
    OK(hd_name_bind(client, "public", must_alloc(client, readable, 8)));
    struct child other = child_start(use_names_as_another_user, NULL);
    child_join(&other);
}
