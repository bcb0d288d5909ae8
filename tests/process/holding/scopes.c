/* Scopes on one thread: nesting, escape, sealing, misuse and limits. */
#include "tests/support/holding.h"

#define SIZE 64U
#define BLOCK_PINS 256U

static hd_arena arena;

static hd_handle new_object(void)
{
    if (arena.raw == 0)
        arena = must_create(client, NULL);
    return alloc_stamped(client, arena, SIZE);
}

static void pin_times(hd_scope *scope, hd_handle handle, size_t count)
{
    for (size_t i = 0; i < count; i++)
        EXPECT(hd_pin(scope, handle) != NULL);
}

#define PINS_ARE(count) ck_assert_uint_eq(holds_of_kind(HD_HOLD_PIN), count)

TEST_WITH(closing_releases_only_the_scopes_own_pins, TEST_ONCE)
{
    static const size_t counts[] = {0, 1, BLOCK_PINS - 2, BLOCK_PINS - 1, BLOCK_PINS, 700};
    hd_handle handle = new_object();
    hd_scope outer, inner;

    for (size_t i = 0; i < COUNT_OF(counts) * COUNT_OF(counts); i++) {
        size_t outside = counts[i / COUNT_OF(counts)], inside = counts[i % COUNT_OF(counts)];
        OK(hd_scope_open(client, &outer));
        pin_times(&outer, handle, outside);
        OK(hd_scope_open(client, &inner));
        pin_times(&inner, handle, inside);
        PINS_ARE(outside + inside);
        hd_scope_close(&inner);
        pin_times(&outer, handle, 1);
        PINS_ARE(outside + 1);
        hd_scope_close(&outer);
        PINS_ARE(0);
    }
}

TEST_WITH(scopes_nest_deeply, TEST_ONCE)
{
    static hd_scope scopes[5000];
    hd_handle handle = new_object();

    for (size_t i = 0; i < COUNT_OF(scopes); i++) {
        OK(hd_scope_open(client, &scopes[i]));
        pin_times(&scopes[i], handle, 1);
    }
    for (size_t i = COUNT_OF(scopes); i-- > 0;) {
        OK(hd_scope_try_close(&scopes[i]));
        if (i % 1000 == 0)
            PINS_ARE(i);
    }
}

TEST_WITH(a_pin_in_an_outer_scope_outlives_the_inner_one, TEST_ONCE)
{
    hd_handle handle = new_object();
    hd_scope outer, inner;

    OK(hd_scope_open(client, &outer));
    OK(hd_scope_open(client, &inner));
    pin_times(&inner, handle, 3);
    pin_times(&outer, handle, BLOCK_PINS + 1);
    hd_scope_close(&inner);
    PINS_ARE(BLOCK_PINS + 1);
    hd_scope_close(&outer);
    PINS_ARE(0);
}

static size_t leave_by_return(hd_handle handle)
{
    HD_SCOPE(scope, client);
    pin_times(&scope, handle, 2);
    return holds_of_kind(HD_HOLD_PIN);
}

TEST_WITH(the_block_form_closes_on_every_way_out, TEST_ONCE)
{
    hd_handle handle = new_object();

    ck_assert_uint_eq(leave_by_return(handle), 2);
    for (int round = 0;; round++) {
        HD_SCOPE(scope, client);
        pin_times(&scope, handle, 1);
        PINS_ARE(1);
        if (round == 0)
            continue;
        break;
    }
    {
        HD_SCOPE(scope, client);
        pin_times(&scope, handle, 1);
        goto out;
    }
out:
    PINS_ARE(0);
}

TEST_WITH(one_handle_escapes_to_the_parent, TEST_ONCE)
{
    hd_handle kept = new_object(), dropped = new_object();
    hd_scope outer, inner;

    OK(hd_scope_open(client, &outer));
    OK(hd_scope_open_escapable(client, &inner));
    const void *bytes = hd_pin(&inner, kept);
    pin_times(&inner, dropped, 600);
    OK(hd_escape(&inner, kept));
    FAILS(hd_escape(&inner, dropped), EINVAL);
    ERROR_SAYS("already escaped");
    hd_scope_close(&inner);
    PINS_ARE(1);

    free_elsewhere(kept);
    overwrite_free_space(arena, SIZE);
    EXPECT(has_stamp(bytes, SIZE, kept));
    hd_scope_close(&outer);
    ck_assert_uint_eq(held_after_scan(arena), 0);
}

static void escape_when_stale(size_t pins_before, bool pin_from_deeper)
{
    hd_handle kept = new_object(), filler = new_object();
    hd_scope outer, middle, inner, deepest;

    OK(hd_scope_open(client, &outer));
    OK(hd_scope_open_escapable(client, &middle));
    OK(hd_scope_open_escapable(client, &inner));
    pin_times(&inner, filler, pins_before);
    if (pin_from_deeper)
        OK(hd_scope_open(client, &deepest));
    const void *bytes = hd_pin(&inner, kept);
    if (pin_from_deeper)
        hd_scope_close(&deepest);
    pin_times(&inner, filler, 300);
    OK(hd_free(client, kept));

    OK(hd_escape(&inner, kept));
    hd_scope_close(&inner);
    OK(hd_escape(&middle, kept));
    hd_scope_close(&middle);
    pin_times(&outer, filler, 300);
    PINS_ARE(301);
    overwrite_free_space(arena, SIZE);
    EXPECT(has_stamp(bytes, SIZE, kept));
    hd_scope_close(&outer);
    PINS_ARE(0);
}

TEST_WITH(a_handle_that_was_pinned_in_time_escapes_when_stale, TEST_ONCE)
{
    for (size_t before = BLOCK_PINS - 6; before <= BLOCK_PINS; before++)
        escape_when_stale(before, false);
    escape_when_stale(0, false);
    escape_when_stale(0, true);
}

TEST_WITH(a_wrong_escape_is_refused_and_uses_nothing_up, TEST_ONCE)
{
    hd_handle handle = new_object(), stale = new_object();
    hd_scope outer, inner, deepest;

    OK(hd_free(client, stale));
    FAILS(hd_scope_open_escapable(client, &inner), EINVAL);
    ERROR_SAYS("needs a scope around it");
    OK(hd_scope_open(client, &outer));
    FAILS(hd_escape(&outer, handle), EINVAL);
    ERROR_SAYS("not escapable");

    OK(hd_scope_open_escapable(client, &inner));
    FAILS(hd_escape(&inner, stale), ESTALE);
    FAILS(hd_escape(&inner, HD_NULL), ESTALE);
    OK(hd_scope_open(client, &deepest));
    FAILS(hd_escape(&inner, handle), EINVAL);
    hd_scope_close(&deepest);
    OK(hd_escape(&inner, handle));
    hd_scope_close(&inner);
    FAILS(hd_escape(&inner, handle), EINVAL);
    PINS_ARE(1);
    hd_scope_close(&outer);
}

TEST_WITH(a_sealed_scope_forbids_pins_until_another_opens, TEST_ONCE)
{
    hd_handle handle = new_object();
    hd_scope outer, sealed, inner;

    OK(hd_scope_open(client, &outer));
    pin_times(&outer, handle, 1);
    OK(hd_scope_open_sealed(client, &sealed));
    GIVES_NULL(hd_pin(&sealed, handle), EINVAL);
    ERROR_SAYS("sealed");
    GIVES_NULL(hd_pin(&outer, handle), EINVAL);
    FAILS(hd_scope_open_escapable(client, &inner), EINVAL);
    EXPECT(has_stamp(hd_deref(client, handle), SIZE, handle));

    OK(hd_scope_open(client, &inner));
    pin_times(&inner, handle, 1);
    GIVES_NULL(hd_pin(&sealed, handle), EINVAL);
    hd_scope_close(&inner);
    GIVES_NULL(hd_pin(&outer, handle), EINVAL);

    OK(hd_scope_try_close(&sealed));
    pin_times(&outer, handle, 1);
    PINS_ARE(2);
    hd_scope_close(&outer);
}

TEST_WITH(closing_out_of_order_is_reported_and_keeps_the_pins, TEST_ONCE)
{
    hd_handle handle = new_object();
    hd_scope outer, inner;

    OK(hd_scope_open(client, &outer));
    pin_times(&outer, handle, 1);
    OK(hd_scope_open(client, &inner));
    hd_scope_close(&outer);
    ERROR_SAYS("out of order");
    FAILS(hd_scope_try_close(&outer), EINVAL);
    PINS_ARE(1);

    OK(hd_scope_try_close(&inner));
    OK(hd_scope_try_close(&outer));
    OK(hd_scope_try_close(&outer));
    GIVES_NULL(hd_pin(&outer, handle), EINVAL);
    ERROR_SAYS("closed");
    PINS_ARE(0);
}

static hd_handle shared_handle;

static void *misuse_scope(void *scope)
{
    HD_SCOPE(own, client);
    GIVES_NULL(hd_pin(scope, shared_handle), EINVAL);
    FAILS(hd_scope_try_close(scope), EINVAL);
    hd_fail(-EDOM, "no error was set");
    hd_scope_close(scope);
    ERROR_SAYS("another thread's");
    return NULL;
}

TEST_WITH(another_thread_can_neither_pin_nor_close, TEST_ONCE)
{
    shared_handle = new_object();
    HD_SCOPE(scope, client);

    pin_times(&scope, shared_handle, 1);
    run_on_thread(misuse_scope, &scope);
    PINS_ARE(1);
}

static void *exit_with_scopes_open(void *scopes)
{
    hd_scope *outer = scopes, *inner = outer + 1;

    OK(hd_scope_open(client, outer));
    OK(hd_scope_open(client, inner));
    pin_times(outer, shared_handle, 300);
    pin_times(inner, shared_handle, 300);
    OK(hd_free(client, shared_handle));
    PINS_ARE(600);
    return NULL;
}

TEST_WITH(a_thread_that_exits_leaves_no_pins, TEST_ONCE)
{
    hd_scope scopes[2];

    shared_handle = new_object();
    run_on_thread(exit_with_scopes_open, scopes);
    PINS_ARE(0);
    EVENTUALLY(arena_info(client, arena).held_objects == 0);
    FAILS(hd_scope_try_close(&scopes[1]), EINVAL);
}

TEST_WITH(each_connection_has_its_own_stack_of_scopes, TEST_ONCE)
{
    hd_handle handle = new_object();
    hd_client *other = must_connect();
    hd_scope first, second;

    OK(hd_scope_open(client, &first));
    OK(hd_scope_open(other, &second));
    for (int i = 0; i < 3; i++) {
        EXPECT(hd_pin(&first, handle) == hd_deref(client, handle));
        EXPECT(hd_pin(&second, handle) == hd_deref(other, handle));
    }
    OK(hd_scope_try_close(&first));
    PINS_ARE(3);
    hd_disconnect(other);
    GIVES_NULL(hd_pin(&second, handle), EINVAL);
    EVENTUALLY(holds_of_kind(HD_HOLD_PIN) == 0);
}

TEST_WITH(pins_send_no_request, TEST_ONCE)
{
    hd_handle handle = new_object();
    uint64_t before = status_info(client).requests;
    uint64_t cost_of_asking = status_info(client).requests - before;

    for (int i = 0; i < 10; i++) {
        HD_SCOPE(scope, client);
        pin_times(&scope, handle, 10000);
    }
    ck_assert_uint_eq(status_info(client).requests - before, 2 * cost_of_asking);
}

TEST_WITH(one_scope_holds_a_million_objects, TEST_ONCE)
{
    const size_t count = 1000000;
    CLEANUP(free_pointer) hd_handle *handles = calloc(count, sizeof(*handles));
    hd_scope scope;

    arena = must_create(client, NULL);
    OK(hd_alloc_many(client, arena, 8, count, handles));
    OK(hd_scope_open(client, &scope));
    for (size_t i = 0; i < count; i++)
        pin_times(&scope, handles[i], 1);
    OK(hd_free_many(client, handles, count));
    ck_assert_uint_eq(held_after_scan(arena), count);
    hd_scope_close(&scope);
    ck_assert_uint_eq(held_after_scan(arena), 0);
}

TEST_WITH(past_the_limit_a_pin_is_refused_and_the_pages_come_back, TEST_ONCE)
{
    hd_handle handle = new_object();
    uint64_t bytes = daemon_shm_usage(&test_daemon).bytes;
    size_t count = 0;
    hd_scope scope;

    OK(hd_scope_open(client, &scope));
    while (count <= HD_PINS_MAX && hd_pin(&scope, handle))
        count++;
    FAILS(hd_last_code(), ENOSPC);
    ERROR_SAYS("limit is 4194304");
    ck_assert(count <= HD_PINS_MAX && count > HD_PINS_MAX - BLOCK_PINS);
    hd_scope_close(&scope);
    ck_assert_uint_lt(daemon_shm_usage(&test_daemon).bytes, bytes + MIB);

    HD_SCOPE(again, client);
    pin_times(&again, handle, 100000);
}
