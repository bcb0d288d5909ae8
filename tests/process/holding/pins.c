/* What a pin or a retain promises when others free, destroy, fork or restart. */
#include "tests/support/holding.h"
#include "tests/support/seccomp.h"

#include <sys/syscall.h>

#define SIZE 256U

static hd_arena arena;
static hd_handle handle;

static void make_object(size_t size)
{
    arena = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_PERSISTENT});
    handle = alloc_stamped(client, arena, size);
}

/* The holder is a connection that makes no call after it has let go. */
static void check_pin_outlasts_free(hd_client *holder, size_t size)
{
    hd_scope scope;

    make_object(size);
    OK(hd_scope_open(holder, &scope));
    const void *bytes = hd_pin(&scope, handle);
    free_elsewhere(handle);
    GIVES_NULL(hd_deref(holder, handle), ESTALE);
    GIVES_NULL(hd_pin(&scope, handle), ESTALE);
    overwrite_free_space(arena, size);
    ck_assert_uint_eq(held_after_scan(arena), 1);
    EXPECT(has_stamp(bytes, size, handle));

    hd_scope_close(&scope);
    EVENTUALLY(arena_info(client, arena).held_bytes == 0);
}

TEST(pinned_bytes_outlast_a_free_and_are_then_reclaimed_unasked)
{
    hd_client *holder = must_connect();

    check_pin_outlasts_free(holder, SIZE);
    check_pin_outlasts_free(holder, 20000);
    hd_disconnect(holder);
}

TEST(pinned_bytes_outlast_their_arena)
{
    hd_scope scope;

    make_object(MIB);
    size_t files = daemon_shm_usage(&test_daemon).files;
    OK(hd_scope_open(client, &scope));
    const void *bytes = hd_pin(&scope, handle);
    destroy_elsewhere(arena);
    GIVES_NULL(hd_deref(client, handle), ESTALE);

    /* Other arenas' ends make the library look for mappings to retire. */
    for (int i = 0; i < 5; i++) {
        hd_arena other = must_create(client, NULL);
        overwrite_free_space(other, SIZE);
        OK(hd_arena_destroy(client, other));
    }
    EXPECT(has_stamp(bytes, MIB, handle));
    hd_scope_close(&scope);
    EVENTUALLY(daemon_shm_usage(&test_daemon).files == files - 2);
}

TEST_WITH(pinned_bytes_outlast_the_arenas_creator, TEST_ONCE)
{
    hd_client *creator = must_connect();
    HD_SCOPE(scope, client);

    handle = alloc_stamped(creator, must_create(creator, NULL), SIZE);
    const void *bytes = hd_pin(&scope, handle);
    hd_disconnect(creator);
    EVENTUALLY(!handle_is_live(handle));
    overwrite_free_space(must_create(client, NULL), SIZE);
    EXPECT(has_stamp(bytes, SIZE, handle));
}

TEST_WITH(an_object_is_held_until_its_last_holder_lets_go, TEST_ONCE)
{
    hd_client *other = must_connect();
    hd_scope first, second;

    make_object(SIZE);
    OK(hd_scope_open(client, &first));
    OK(hd_scope_open(other, &second));
    EXPECT(hd_pin(&first, handle) && hd_pin(&second, handle));
    OK(hd_retain(other, handle, NULL));
    OK(hd_free(client, handle));

    hd_scope_close(&first);
    ck_assert_uint_eq(held_after_scan(arena), 1);
    hd_scope_close(&second);
    ck_assert_uint_eq(held_after_scan(arena), 1);
    OK(hd_release(other, handle));
    EVENTUALLY(arena_info(client, arena).held_objects == 0);
    hd_disconnect(other);
}

TEST_WITH(what_does_not_resolve_is_not_held, TEST_ONCE)
{
    make_object(SIZE);
    hd_handle stale = must_alloc(client, arena, SIZE);
    const hd_handle wrong[] = {HD_NULL, stale, handle + (1ULL << 32), arena.raw, UINT64_MAX};
    HD_SCOPE(scope, client);

    OK(hd_free(client, stale));
    EXPECT(hd_pin(&scope, handle));
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        void *data = &scope;
        GIVES_NULL(hd_pin(&scope, wrong[i]), ESTALE);
        FAILS(hd_retain(client, wrong[i], &data), ESTALE);
        EXPECT(data == NULL);
        FAILS(hd_release(client, wrong[i]), EINVAL);
    }
    ck_assert_uint_eq(holds_of_kind(HD_HOLD_PIN) + holds_of_kind(HD_HOLD_RETAIN), 1);
}

TEST_WITH(a_read_only_connection_can_pin, TEST_ONCE)
{
    hd_client *reader;

    OK(hd_connect_with(&(struct hd_connect_options){.flags = HD_CONNECT_READ_ONLY}, &reader));
    check_pin_outlasts_free(reader, SIZE);
    handle = must_alloc(client, arena, SIZE);
    FAILS(hd_free(reader, handle), EACCES);
    OK(hd_retain(reader, handle, NULL));
    hd_disconnect(reader);
}

static void pin_as_another_user(struct child *parent, void *forbidden)
{
    become_user(60001, (const gid_t[]){60001, 0});
    HD_SCOPE(scope, client);

    GIVES_NULL(hd_pin(&scope, *(hd_handle *)forbidden), EACCES);
    const void *bytes = hd_pin(&scope, handle);
    FAILS(hd_free(client, handle), EACCES);
    child_send(parent, 0);
    child_receive(parent);
    EXPECT(has_stamp(bytes, SIZE, handle));
}

TEST_WITH(a_user_who_may_only_read_can_pin, TEST_ONCE | TEST_ROOT)
{
    hd_handle forbidden = must_alloc(client, must_create(client, NULL), SIZE);

    make_object(SIZE);
    OK(hd_arena_chmod(client, arena, 0644));
    struct child reader = child_start(pin_as_another_user, &forbidden);
    child_receive(&reader);
    OK(hd_free(client, handle));
    overwrite_free_space(arena, SIZE);
    child_send(&reader, 0);
    child_join(&reader);
}

TEST(holds_are_taken_while_the_daemon_is_down_and_bind_the_next_one)
{
    hd_scope scope;
    void *retained_bytes;

    make_object(SIZE);
    hd_handle retained = alloc_stamped(client, arena, SIZE);
    daemon_kill(&test_daemon);
    OK(hd_scope_open(client, &scope));
    const void *bytes = hd_pin(&scope, handle);
    OK(hd_retain(client, retained, &retained_bytes));

    daemon_start(&test_daemon);
    free_elsewhere(handle);
    free_elsewhere(retained);
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    overwrite_free_space(arena, SIZE);
    EXPECT(has_stamp(bytes, SIZE, handle) && has_stamp(retained_bytes, SIZE, retained));
    hd_scope_close(&scope);
    OK(hd_release(client, retained));
    EVENTUALLY(arena_info(client, arena).held_objects == 0);
}

TEST_WITH(a_release_reaches_a_daemon_that_restarted_unnoticed, TEST_ONCE)
{
    hd_client *holder = must_connect();

    make_object(SIZE);
    OK(hd_retain(holder, handle, NULL));
    OK(hd_free(client, handle));
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    ck_assert_uint_eq(held_after_scan(arena), 1);
    OK(hd_release(holder, handle));
    EVENTUALLY(arena_info(client, arena).held_objects == 0);
    hd_disconnect(holder);
}

static void use_inherited_holds(struct child *parent, void *inherited)
{
    (void)parent;
    GIVES_NULL(hd_pin(inherited, handle), EINVAL);
    ERROR_SAYS("fork");
    FAILS(hd_scope_try_close(inherited), EINVAL);
    FAILS(hd_release(client, handle), EINVAL);

    HD_SCOPE(own, client);
    EXPECT(has_stamp(hd_pin(&own, handle), SIZE, handle));
    ck_assert_uint_eq(holds_of_kind(HD_HOLD_PIN), 2);
}

TEST_WITH(a_forked_child_neither_shares_nor_drops_its_parents_holds, TEST_ONCE)
{
    HD_SCOPE(scope, client);

    make_object(SIZE);
    EXPECT(hd_pin(&scope, handle));
    OK(hd_retain(client, handle, NULL));
    struct child child = child_start(use_inherited_holds, &scope);
    child_join(&child);
    await_sole_client();
    ck_assert_uint_eq(holds_of_kind(HD_HOLD_PIN), 1);
    ck_assert_uint_eq(holds_of_kind(HD_HOLD_RETAIN), 1);
}

static void *release_it(void *unused)
{
    OK(hd_release(client, handle));
    return unused;
}

TEST(retains_are_counted_and_released_from_any_thread)
{
    void *bytes, *again;

    make_object(SIZE);
    OK(hd_retain(client, handle, &bytes));
    free_elsewhere(handle);
    OK(hd_retain(client, handle, &again));
    EXPECT(again == bytes);
    ck_assert_uint_eq(holds_of_kind(HD_HOLD_RETAIN), 1);

    OK(hd_release(client, handle));
    overwrite_free_space(arena, SIZE);
    ck_assert_uint_eq(held_after_scan(arena), 1);
    EXPECT(has_stamp(bytes, SIZE, handle));
    run_on_thread(release_it, NULL);
    EVENTUALLY(arena_info(client, arena).held_objects == 0);
    FAILS(hd_release(client, handle), EINVAL);
    FAILS(hd_retain(client, handle, NULL), ESTALE);
}

TEST_WITH(many_retains_outlast_their_arena, TEST_ONCE)
{
    static hd_handle handles[3000];
    static void *bytes[COUNT_OF(handles)];

    make_object(SIZE);
    size_t files = daemon_shm_usage(&test_daemon).files;
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        OK(hd_retain(client, handles[i] = alloc_stamped(client, arena, SIZE), &bytes[i]));
    destroy_elsewhere(arena);
    for (size_t i = 0; i < COUNT_OF(handles); i++) {
        EXPECT(has_stamp(bytes[i], SIZE, handles[i]));
        OK(hd_release(client, handles[i]));
    }
    EVENTUALLY(daemon_shm_usage(&test_daemon).files == files - 2);
}

static void forbid_membarrier(void)
{
    forbid_system_call(SYS_membarrier);
}

/* The inline path has no fence, so it must be shut. */
static void check_pins_fence_themselves(void)
{
    check_pin_outlasts_free(client, SIZE);
    HD_SCOPE(scope, client);
    handle = alloc_stamped(client, arena, SIZE);
    for (int i = 0; i < 1000; i++)
        EXPECT(has_stamp(hd_pin(&scope, handle), SIZE, handle) && !hd_this_thread->pin_limit);
    ck_assert_uint_eq(holds_of_kind(HD_HOLD_PIN), 1000);
}

TEST_WITH(pins_work_in_a_client_without_membarrier, TEST_ONCE)
{
    forbid_membarrier();
    check_pins_fence_themselves();
}

TEST_WITH(pins_work_with_a_daemon_without_membarrier, TEST_ONCE | TEST_NO_DAEMON)
{
    test_daemon.before_exec = forbid_membarrier;
    test_start();
    check_pins_fence_themselves();
}
