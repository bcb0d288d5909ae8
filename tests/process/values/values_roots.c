/* What keeps a value alive, and that it goes when nothing does. */
#include "tests/support/values.h"

#include <pthread.h>

#define TREE "[[7]]"

/* Drops the maker's retain, so that only the root under test is left. */
static void expect_rooted(hd_arena arena, hd_handle tree)
{
    OK(hd_release(client, tree));
    OK(hd_collect(client, arena));
    ck_assert_str_eq(displayed(tree), TREE);
}

static hd_handle make_sample(hd_arena arena)
{
    return make_chain(arena, 2, 7);
}

TEST(releasing_the_last_reference_frees_the_tree_but_not_what_is_shared)
{
    hd_arena arena = make_value_arena(0);
    hd_handle tree = make_sample(arena);
    hd_handle other = make_chain(arena, 1, 7);
    int64_t number;

    OK(hd_release(client, tree));
    EVENTUALLY(count_values(arena) == 2);
    ck_assert(!is_alive(tree));
    hd_handle seven = element_of(other, 0);
    OK(hd_release(client, other));
    EVENTUALLY(count_values(arena) == 0);

    ck_assert_uint_ne(make_int(arena, 7), seven);
    FAILS(hd_value_int(client, seven, &number), ESTALE);
    FAILS(hd_retain(client, seven, NULL), ESTALE);
    FAILS(hd_release(client, tree), EINVAL);
}

TEST(a_name_is_a_root)
{
    hd_arena arena = make_value_arena(0);
    hd_handle tree = make_sample(arena);

    OK(hd_name_bind(client, "first", tree));
    OK(hd_name_bind(client, "second", tree));
    OK(hd_name_unbind(client, "first", NULL));
    expect_rooted(arena, tree);
    OK(hd_name_unbind(client, "second", NULL));
    EVENTUALLY(count_values(arena) == 0);
}

TEST(a_scope_is_a_root)
{
    hd_arena arena = make_value_arena(0);
    hd_handle tree = make_sample(arena);
    hd_scope scope;

    OK(hd_scope_open(client, &scope));
    ck_assert_ptr_nonnull(hd_pin(&scope, tree));
    expect_rooted(arena, tree);
    hd_scope_close(&scope);
    EVENTUALLY(count_values(arena) == 0);
}

TEST_WITH(only_the_escaped_value_outlives_its_scope, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle tree = make_sample(arena);
    hd_handle temporary = make_array(arena);
    hd_scope outer;
    hd_scope inner;

    OK(hd_scope_open(client, &outer));
    OK(hd_scope_open_escapable(client, &inner));
    ck_assert(hd_pin(&inner, tree) && hd_pin(&inner, temporary));
    OK(hd_release(client, temporary));
    OK(hd_escape(&inner, tree));
    hd_scope_close(&inner);
    expect_rooted(arena, tree);
    ck_assert(!is_alive(temporary));
    hd_scope_close(&outer);
    EVENTUALLY(count_values(arena) == 0);
}

struct async_job {
    hd_async_scope scope;
    hd_handle value;
};

static void *pin_and_exit(void *context)
{
    const struct async_job *job = context;
    hd_async_guard guard;

    OK(hd_async_enter(client, job->scope, &guard));
    EXPECT(hd_async_pin(&guard, job->value));
    hd_async_leave(&guard);
    return NULL;
}

TEST_WITH(an_async_scope_is_a_root_after_the_pinning_thread_has_gone, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    struct async_job job = {.value = make_sample(arena)};
    pthread_t thread;

    OK(hd_async_open(client, &job.scope));
    OK(pthread_create(&thread, NULL, pin_and_exit, &job));
    OK(pthread_join(thread, NULL));
    expect_rooted(arena, job.value);
    OK(hd_async_close(client, job.scope));
    EVENTUALLY(count_values(arena) == 0);
}

static void hold_in_every_way(struct child *parent, void *context)
{
    hd_handle tree = *(hd_handle *)context;
    hd_arena arena;
    hd_guard guard;

    OK(hd_arena_of(client, tree, &arena));
    OK(hd_retain(client, tree, NULL));
    make_string(arena, "the child's own");
    OK(hd_guard_open(client, arena, &guard));
    child_send(parent, 0);
    child_receive(parent);
}

TEST(a_crash_drops_the_processes_retains_and_guards)
{
    hd_arena arena = make_value_arena(0);
    hd_handle tree = make_sample(arena);
    struct child holder = child_start(hold_in_every_way, &tree);

    child_receive(&holder);
    expect_rooted(arena, tree);
    FAILS(hd_release(client, tree), EINVAL);
    child_kill(&holder);
    EVENTUALLY(count_values(arena) == 0 && arena_info(client, arena).held_objects == 0);
}

/* Less the one that asks. */
static uint64_t requests_since(uint64_t *mark)
{
    uint64_t before = *mark;
    *mark = status_info(client).requests;
    return *mark - before - 1;
}

TEST(only_a_first_retain_or_a_last_release_makes_a_request)
{
    hd_arena arena = make_value_arena(0);
    hd_handle leaf = element_of(make_chain(arena, 1, 7), 0);
    uint64_t mark = 0;

    requests_since(&mark);
    OK(hd_retain(client, leaf, NULL));
    ck_assert_uint_le(requests_since(&mark), 1);
    for (int i = 0; i < 1000; i++)
        OK(hd_retain(client, leaf, NULL));
    for (int i = 0; i < 1000; i++)
        OK(hd_release(client, leaf));
    ck_assert_uint_eq(requests_since(&mark), 0);
    OK(hd_release(client, leaf));
    ck_assert_uint_eq(requests_since(&mark), 1);
}

static void *make_and_check(void *context)
{
    hd_arena arena = *(hd_arena *)context;

    for (int i = 0; i < 40; i++) {
        hd_handle leaf = make_int(arena, i % 2);
        hd_handle pair = make_pair(arena, leaf, leaf);
        OK(hd_release(client, leaf));
        hd_handle tree = make_sample(arena);
        EXPECT(int_of(element_of(pair, 1)) == i % 2);
        EXPECT(int_of(element_of(element_of(tree, 0), 0)) == 7);
        OK(hd_release(client, pair));
        OK(hd_release(client, tree));
    }
    return NULL;
}

static void make_and_check_in_threads(struct child *parent, void *context)
{
    pthread_t thread;

    (void)parent;
    OK(pthread_create(&thread, NULL, make_and_check, context));
    make_and_check(context);
    OK(pthread_join(thread, NULL));
}

TEST(a_new_value_survives_until_its_maker_has_it_whoever_collects)
{
    hd_arena arena = make_value_arena(HD_ARENA_COLLECT_ALWAYS);
    struct child other = child_start(make_and_check_in_threads, &arena);

    make_and_check_in_threads(NULL, &arena);
    child_join(&other);
    EVENTUALLY(count_values(arena) == 0);
}

/* The chain dies from the top, long after the daemon has read the clients' pins. */
TEST(a_pin_made_in_the_middle_of_a_collection_holds)
{
    hd_arena arena = make_value_arena(0);
    HD_SCOPE(scope, client);
    hd_handle bottom;

    do { /* again if this process was too late */
        bottom = make_int(arena, 7);
        hd_handle chain = make_chain(arena, 200000, 7);
        OK(hd_release(client, bottom));
        OK(hd_release(client, chain));
        EVENTUALLY(!is_alive(chain));
    } while (!hd_pin(&scope, bottom));

    OK(hd_collect(client, arena));
    ck_assert_int_eq(int_of(bottom), 7);
    ck_assert_uint_eq(count_values(arena), 1);
}

TEST(values_roots_and_interning_survive_a_killed_daemon)
{
    hd_arena arena = make_value_arena(0);
    hd_handle retained = make_sample(arena);
    hd_handle named = make_cycle(arena);
    hd_handle garbage = make_cycle(arena);
    hd_handle released_meanwhile = make_string(arena, "last");

    OK(hd_name_bind(client, "named", named));
    OK(hd_release(client, named));
    OK(hd_release(client, garbage));
    status_info(client);

    daemon_kill(&test_daemon);
    ck_assert_str_eq(displayed(retained), TREE);
    OK(hd_release(client, released_meanwhile));
    daemon_start(&test_daemon);

    OK(hd_collect(client, arena));
    ck_assert(!is_alive(garbage) && !is_alive(released_meanwhile));
    ck_assert_str_eq(displayed(retained), TREE);
    ck_assert_str_eq(displayed(named), "[<cycle>]");
    ck_assert_uint_eq(make_int(arena, 7), element_of(element_of(retained, 0), 0));
    OK(hd_release(client, retained));
    EVENTUALLY(count_values(arena) == 2);
}

TEST_WITH(destroying_the_arena_ends_every_value_whatever_holds_it, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_handle tree = make_sample(arena);
    hd_handle out;

    OK(hd_name_bind(client, "tree", tree));
    OK(hd_arena_destroy(client, arena));
    ck_assert(!is_alive(tree));
    FAILS(hd_name_lookup(client, "tree", &out), ENOENT);
    FAILS(hd_value_new_null(client, arena, &out), ESTALE);
    OK(hd_release(client, tree));
}
