/* Nitpick's C ABI. Its connection lasts as long as the process, so each test runs in a child. */
#include "tests/support/harness.h"

#include <handled/npk.h>
#include <pthread.h>

static void run_in_child(void (*body)(struct child *parent, void *context))
{
    struct child child = child_start(body, NULL);
    child_join(&child);
}

static void use_one_arena(struct child *parent, void *context)
{
    int64_t arena = npk_handle_arena_create();
    npk_handle_t first = npk_handle_alloc(arena, 4);
    npk_handle_t empty = npk_handle_alloc(arena, 0);
    int32_t *pointer = npk_handle_deref(first);

    (void)parent, (void)context;
    EXPECT(arena >= 1 && arena <= 65535 && first == ((int64_t)1 << 32 | arena << 16));
    EXPECT(pointer && *pointer == 0 && npk_handle_deref(first) == pointer);
    EXPECT(npk_handle_deref(empty) && !npk_handle_deref(NPK_HANDLE_NULL));

    npk_handle_free(first);
    npk_handle_free(first);
    npk_handle_free(NPK_HANDLE_NULL);
    npk_handle_free(-1);
    EXPECT(!npk_handle_deref(first) && !npk_handle_deref(-1) && npk_handle_deref(empty));

    const int64_t bad_sizes[] = {-1, INT64_MIN, INT64_MAX};
    for (size_t i = 0; i < COUNT_OF(bad_sizes); i++)
        EXPECT(npk_handle_alloc(arena, bad_sizes[i]) == NPK_HANDLE_NULL);
    const int64_t bad_ids[] = {0, -1, arena + 1, arena + 65536, arena + ((int64_t)1 << 32)};
    for (size_t i = 0; i < COUNT_OF(bad_ids); i++) {
        EXPECT(npk_handle_alloc(bad_ids[i], 8) == NPK_HANDLE_NULL);
        npk_handle_arena_destroy(bad_ids[i]);
    }
    EXPECT(npk_handle_deref(empty));

    npk_handle_arena_destroy(arena);
    npk_handle_free(empty);
    EXPECT(!npk_handle_deref(empty) && npk_handle_alloc(arena, 8) == NPK_HANDLE_NULL);
}

TEST(handles_go_stale_and_bad_arguments_give_null)
{
    run_in_child(use_one_arena);
}

static void fill_one_arena(struct child *parent, void *context)
{
    int64_t arena = npk_handle_arena_create();
    npk_handle_t last = NPK_HANDLE_NULL;
    int count = 0;

    (void)parent, (void)context;
    for (npk_handle_t handle; (handle = npk_handle_alloc(arena, 8)); count++) {
        EXPECT((handle >> 16 & 0xffff) == arena);
        last = handle;
    }
    ck_assert_int_eq(count, 65535);

    npk_handle_free(last);
    ck_assert_int_eq(npk_handle_alloc(arena, 8), last + ((int64_t)1 << 32));
    EXPECT(!npk_handle_deref(last));
}

TEST_WITH(an_arena_holds_65535_objects_under_its_own_id, TEST_ONCE)
{
    run_in_child(fill_one_arena);
}

static void destroy_twice(struct child *parent, void *context)
{
    int64_t arena = npk_handle_arena_create();

    (void)context;
    EXPECT(npk_handle_arena_create() == 0);
    npk_handle_arena_destroy(arena);
    child_send(parent, arena);
    child_receive(parent);
    npk_handle_arena_destroy(arena);
    EXPECT(npk_handle_alloc(arena, 8) == NPK_HANDLE_NULL);
}

TEST_WITH(destroying_an_id_twice_spares_its_next_user, TEST_NO_DAEMON)
{
    setenv("HANDLED_TEST_IDS", "1", 1);
    test_start();
    struct child child = child_start(destroy_twice, NULL);
    uint64_t id = child_receive(&child);
    hd_arena next = must_create(client, NULL);
    hd_handle handle = must_alloc(client, next, 8);

    ck_assert_uint_eq(hd_arena_id(next), id);
    child_send(&child, 0);
    child_join(&child);
    ck_assert_ptr_nonnull(hd_deref(client, handle));
}

static void allocate_here_and_there(struct child *parent, void *shared_id)
{
    npk_handle_t shared = npk_handle_alloc(*(int64_t *)shared_id, 8);

    memcpy(npk_handle_deref(shared), "shared", 7);
    child_send(parent, shared);
    child_send(parent, npk_handle_alloc(npk_handle_arena_create(), 8));
    child_receive(parent);
}

TEST_WITH(ids_and_handles_work_across_processes_even_when_negative, TEST_NO_DAEMON)
{
    setenv("HANDLED_TEST_FIRST_GENERATION", "0x80000000", 1);
    test_start();
    int64_t id = hd_arena_id(must_create(client, NULL));
    struct child child = child_start(allocate_here_and_there, &id);
    hd_handle shared = child_receive(&child);
    hd_handle own = child_receive(&child);

    ck_assert((npk_handle_t)shared < 0 && hd_deref(client, own));
    child_kill(&child);
    EVENTUALLY(!hd_deref(client, own));
    ck_assert_str_eq(hd_deref(client, shared), "shared");
}

static void *allocate_and_free(void *context)
{
    int64_t arena = npk_handle_arena_create();

    for (int i = 0; i < 200; i++) {
        npk_handle_t handle = npk_handle_alloc(arena, 8);
        EXPECT(npk_handle_deref(handle));
        npk_handle_free(handle);
        EXPECT(!npk_handle_deref(handle));
    }
    return context;
}

static void race_to_connect(struct child *parent, void *context)
{
    pthread_t threads[4];

    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_create(&threads[i], NULL, allocate_and_free, context);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
    child_send(parent, 0);
    child_receive(parent);
}

TEST(threads_end_up_with_one_connection)
{
    struct child child = child_start(race_to_connect, NULL);

    child_receive(&child);
    EVENTUALLY(status_info(client).clients == 2);
    ck_assert_uint_eq(status_info(client).arenas, 4);
    child_kill(&child);
}

static void fail_and_try_again(struct child *parent, void *context)
{
    (void)context;
    EXPECT(npk_handle_arena_create() == 0 && npk_handle_alloc(1, 8) == NPK_HANDLE_NULL);
    EXPECT(!npk_handle_deref(0x100010000));
    ERROR_SAYS(test_daemon.socket);
    child_send(parent, 0);
    child_receive(parent);
    EXPECT(npk_handle_arena_create() > 0);
}

TEST_WITH(without_a_daemon_calls_fail_until_there_is_one, TEST_NO_DAEMON | TEST_ONCE)
{
    struct child child = child_start(fail_and_try_again, NULL);

    child_receive(&child);
    test_start();
    child_send(&child, 0);
    child_join(&child);
}
