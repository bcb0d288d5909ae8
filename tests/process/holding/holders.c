/* A client that has one reference of each kind is stopped, or killed. */
#include "tests/support/holding.h"

#include <handled/value.h>
#include <signal.h>

#define SIZE 512U

enum kind {
    PINNED,
    ASYNC_PINNED,
    RETAINED,
    CLONED,
    OWNED,
    FOREIGN,
    VALUE,
    KINDS
};

static hd_arena arena, values;
static hd_handle handles[KINDS];
static hd_handle source_of_clone;

static void hold_one_of_each(struct child *parent, void *unused)
{
    void *bytes[RETAINED + 1];
    hd_async_scope async;
    hd_async_guard entered;
    hd_guard guard;
    HD_SCOPE(scope, client);

    (void)unused;
    bytes[PINNED] = hd_pin(&scope, handles[PINNED]);
    OK(hd_async_open(client, &async));
    OK(hd_async_enter(client, async, &entered));
    bytes[ASYNC_PINNED] = hd_async_pin(&entered, handles[ASYNC_PINNED]);
    OK(hd_retain(client, handles[RETAINED], &bytes[RETAINED]));
    OK(hd_clone(client, source_of_clone, &handles[CLONED]));
    OK(hd_alloc_with(client, arena, SIZE, 1, &(struct hd_alloc_options){.flags = HD_ALLOC_OWNED},
                     &handles[OWNED]));
    OK(hd_foreign_create(client, arena, 7, &handles[FOREIGN]));
    OK(hd_value_new_string(client, values, "kept", 4, &handles[VALUE]));
    OK(hd_guard_open(client, values, &guard));
    OK(hd_watch_name(client, "busy", NULL));
    for (size_t kind = CLONED; kind < KINDS; kind++)
        child_send(parent, handles[kind]);

    child_receive(parent);
    for (size_t kind = PINNED; kind <= RETAINED; kind++)
        EXPECT(has_stamp(bytes[kind], SIZE, handles[kind]));
    EXPECT(has_stamp(hd_deref(client, handles[CLONED]), SIZE, source_of_clone));
    ck_assert_mem_eq(hd_view_text(hd_view_of(&guard, handles[VALUE])), "kept", 4);
    hd_guard_close(&guard);
}

/* Afterwards nothing but the holder keeps any of the objects. */
static struct child start_holder(void)
{
    arena = must_create(client, NULL);
    values = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    for (size_t kind = PINNED; kind <= RETAINED; kind++)
        handles[kind] = alloc_stamped(client, arena, SIZE);
    source_of_clone = alloc_stamped(client, arena, SIZE);

    struct child holder = child_start(hold_one_of_each, NULL);
    for (size_t kind = CLONED; kind < KINDS; kind++)
        handles[kind] = child_receive(&holder);
    OK(hd_free_many(client, handles, RETAINED + 1));
    OK(hd_free(client, source_of_clone));
    return holder;
}

static void expect_all_held(void)
{
    overwrite_free_space(arena, SIZE);
    OK(hd_collect(client, values));
    ck_assert_uint_eq(held_after_scan(arena), RETAINED + 1);
    for (size_t kind = CLONED; kind < KINDS; kind++)
        EXPECT(handle_is_live(handles[kind]));
    ck_assert_uint_eq(holds_of_kind(HD_HOLD_GUARD), 1);
}

static void expect_all_gone_unasked(void)
{
    for (size_t kind = 0; kind < KINDS; kind++)
        EVENTUALLY(!handle_is_live(handles[kind]));
    EVENTUALLY(arena_info(client, arena).held_bytes == 0);
    EVENTUALLY(arena_info(client, values).held_objects == 0);
    ck_assert_uint_eq(arena_info(client, arena).bytes, 0);
    for (enum hd_hold_kind kind = HD_HOLD_PIN; kind <= HD_HOLD_GUARD; kind++)
        ck_assert_uint_eq(holds_of_kind(kind), 0);
}

TEST(a_killed_client_leaves_nothing_behind)
{
    struct child holder = start_holder();

    expect_all_held();
    child_kill(&holder);
    expect_all_gone_unasked();
}

TEST(a_stopped_client_holds_back_only_what_it_holds)
{
    struct child holder = start_holder();

    child_stop(&holder);
    for (int i = 0; i < 1200; i++) { /* more changes than its queue of events takes */
        hd_handle passing = must_alloc(client, arena, 16);
        OK(hd_name_set(client, "busy", passing, NULL));
        OK(hd_free_later(client, passing));
    }
    OK(hd_flush(client));
    expect_all_held();

    kill(holder.pid, SIGCONT);
    child_send(&holder, 0);
    child_join(&holder);
    expect_all_gone_unasked();
}

TEST(nobody_waits_for_a_stopped_client_to_destroy_its_arenas)
{
    struct child holder = start_holder();

    child_stop(&holder);
    size_t files = daemon_shm_usage(&test_daemon).files;
    OK(hd_arena_destroy(client, arena));
    OK(hd_arena_destroy(client, values));
    for (size_t kind = 0; kind < KINDS; kind++)
        EXPECT(!handle_is_live(handles[kind]));
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, files);

    /* Two files for each arena, and one for the client. */
    child_kill(&holder);
    EVENTUALLY(daemon_shm_usage(&test_daemon).files == files - 5);
}

TEST(a_client_that_is_stopped_across_a_restart_keeps_everything_until_it_dies)
{
    struct child holder = start_holder();

    child_stop(&holder);
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    expect_all_held();
    child_kill(&holder);
    expect_all_gone_unasked();
}
