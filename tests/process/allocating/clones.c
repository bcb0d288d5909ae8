/* Clones: several handles to one object, each a reference of its own. */
#include "tests/support/holding.h"

#define SIZE 128U

static hd_arena arena;
static hd_handle original;

static hd_handle clone_of(hd_client *connection, hd_handle handle)
{
    hd_handle clone;
    OK(hd_clone(connection, handle, &clone));
    return clone;
}

static void make_original(void)
{
    arena = must_create(client, NULL);
    original = alloc_stamped(client, arena, SIZE);
}

static bool reads_as_original(hd_handle handle)
{
    overwrite_free_space(arena, SIZE);
    return has_stamp(hd_deref(client, handle), SIZE, original);
}

TEST(a_clone_is_another_handle_to_the_same_object)
{
    struct hd_alloc_options options = {.type = "frame"};
    size_t size;

    arena = must_create(client, NULL);
    for (int i = 0; i < 8; i++) { /* the later ones come from stock */
        OK(hd_alloc_with(client, arena, 100, 1, &options, &original));
        uint64_t bytes = arena_info(client, arena).bytes;
        hd_handle clone = clone_of(client, original);
        ck_assert_uint_ne(clone, original);
        ck_assert_ptr_eq(hd_deref_as(client, clone, "frame", 100), hd_deref(client, original));
        OK(hd_size(client, clone, &size));
        ck_assert_uint_eq(size, 100);
        ck_assert_uint_eq(arena_info(client, arena).bytes, bytes);
        ck_assert_uint_eq(owner_of_handle(clone), hd_client_id(client));
        ck_assert_uint_eq(owner_of_handle(original), 0);
    }
}

TEST_WITH(the_object_goes_with_its_last_handle_in_any_order, TEST_ONCE)
{
    for (size_t last = 0; last < 3; last++) {
        make_original();
        hd_handle handles[3] = {original, clone_of(client, original)};
        handles[2] = clone_of(client, handles[1]);

        for (size_t i = 1; i < 3; i++) {
            OK(hd_free(client, handles[(last + i) % 3]));
            EXPECT(!handle_is_live(handles[(last + i) % 3]) && reads_as_original(handles[last]));
        }
        OK(hd_free(client, handles[last]));
        ck_assert_uint_eq(held_after_scan(arena), 0);
        struct hd_arena_info info = arena_info(client, arena);
        ck_assert_uint_eq(info.objects + info.bytes + info.held_bytes, 0);
    }
}

TEST_WITH(freeing_twice_drops_nobody_elses_reference, TEST_ONCE)
{
    hd_client *other = must_connect();

    make_original();
    hd_handle mine = clone_of(client, original), theirs = clone_of(other, original);
    OK(hd_free_many(client, (hd_handle[]){original, mine, original, mine}, 4));

    /* Now one of the freed slots is another reference to the very same object. */
    ck_assert_uint_eq(held_after_scan(arena), 0);
    hd_handle newer = clone_of(other, theirs);
    EXPECT((uint32_t)newer == (uint32_t)mine || (uint32_t)newer == (uint32_t)original);
    OK(hd_free(client, mine));
    OK(hd_free(client, original));
    EXPECT(reads_as_original(theirs) && reads_as_original(newer));
    hd_disconnect(other);
}

TEST(a_clone_ends_with_its_connection_unless_disowned)
{
    hd_client *other = must_connect();

    make_original();
    hd_handle owned = clone_of(other, original), disowned = clone_of(other, original);
    OK(hd_disown(other, disowned));
    hd_disconnect(other);
    await_sole_client();
    EXPECT(!handle_is_live(owned) && reads_as_original(original) && reads_as_original(disowned));
}

TEST_WITH(a_pin_through_a_freed_clone_holds_the_object, TEST_ONCE)
{
    hd_scope scope;

    make_original();
    hd_handle clone = clone_of(client, original);
    OK(hd_scope_open(client, &scope));
    const void *bytes = hd_pin(&scope, clone);
    free_elsewhere(clone);
    free_elsewhere(original);
    overwrite_free_space(arena, SIZE);
    EXPECT(has_stamp(bytes, SIZE, original));
    hd_scope_close(&scope);
    EVENTUALLY(arena_info(client, arena).held_bytes == 0);
}

TEST(clones_keep_their_count_across_a_restart)
{
    make_original();
    hd_handle first = clone_of(client, original), second = clone_of(client, original);
    OK(hd_free(client, original));
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
    OK(hd_free(client, first));
    EXPECT(reads_as_original(second));
    OK(hd_free(client, second));
    ck_assert_uint_eq(arena_info(client, arena).bytes, 0);
}

TEST_WITH(a_clone_that_cannot_be_made_is_refused, TEST_ONCE)
{
    hd_client *reader;
    hd_handle clone;

    arena = must_create(client, &(struct hd_arena_options){.max_objects = 2});
    original = must_alloc(client, arena, SIZE);
    OK(hd_connect_with(&(struct hd_connect_options){.flags = HD_CONNECT_READ_ONLY}, &reader));
    FAILS(hd_clone(reader, original, &clone), EACCES);
    hd_disconnect(reader);

    hd_handle second = clone_of(client, original);
    FAILS(hd_clone(client, original, &clone), ENOSPC);
    ck_assert_uint_eq(clone, HD_NULL);
    OK(hd_free(client, original));
    FAILS(hd_clone(client, original, &clone), ESTALE);
    FAILS(hd_clone(client, HD_NULL, &clone), ESTALE);
    OK(hd_arena_destroy(client, arena));
    FAILS(hd_clone(client, second, &clone), ESTALE);
}
