/* After an object's first typed deref or hd_read(), the inline code answers from what the library
 * found then. It must give every answer that the library would. */
#include "tests/support/harness.h"

struct point {
    uint64_t x, y, z;
};
HD_DECLARE_HANDLE(point_handle, struct point);
HD_DECLARE_HANDLE(other_handle, struct point);

static hd_handle alloc_typed(hd_arena arena, const char *type, size_t size)
{
    hd_handle handle;

    OK(hd_alloc_with(client, arena, size, 1, &(struct hd_alloc_options){.type = type}, &handle));
    return handle;
}

static struct point *as_point(hd_handle handle)
{
    return point_handle_deref(client, point_handle_from_raw(handle));
}

/* Both checks pass, and are remembered. */
static void use(hd_handle handle)
{
    struct point copy;

    for (int i = 0; i < 2; i++) {
        EXPECT(as_point(handle) && as_point(handle) == hd_deref(client, handle));
        as_point(handle)->z = handle;
        EXPECT(hd_read(client, handle, 0, &copy, sizeof(copy)) == 0 && copy.z == handle);
    }
}

static void expect_stale(hd_handle handle)
{
    char byte;

    EXPECT(!as_point(handle) && hd_last_code() == -ESTALE);
    FAILS(hd_read(client, handle, 0, &byte, 1), ESTALE);
}

TEST_WITH(a_remembered_handle_goes_stale_like_any_other, TEST_ONCE)
{
    hd_client *other = must_connect();
    hd_arena arena = must_create(client, NULL);
    hd_handle freed = alloc_typed(arena, "point_handle", sizeof(struct point));
    hd_handle destroyed = alloc_typed(arena, "point_handle", sizeof(struct point));

    use(freed);
    use(destroyed);
    OK(hd_free(other, freed));
    expect_stale(freed);
    OK(hd_arena_destroy(other, arena));
    expect_stale(destroyed);
    hd_disconnect(other);
}

TEST_WITH(passing_one_type_check_passes_no_other, TEST_ONCE)
{
    hd_handle handle = alloc_typed(must_create(client, NULL), "point_handle", sizeof(struct point));
    struct hd_type_check larger = {"point_handle", sizeof(struct point) + 1, 0};
    struct hd_type_check same = {"point_handle", sizeof(struct point), 0};
    struct hd_type_check same_elsewhere = same;

    /* First while those checks have no number, then when they have passed on objects of their own.
     */
    for (int round = 0; round < 2; round++) {
        use(handle);
        ck_assert_ptr_null(other_handle_deref(client, other_handle_from_raw(handle)));
        ERROR_SAYS("wrong type");
        ck_assert_ptr_null(hd_deref_checked(client, handle, &larger));
        ERROR_SAYS("needs 25");

        hd_arena arena = must_create(client, NULL);
        other_handle other = {alloc_typed(arena, "other_handle", sizeof(struct point))};
        EXPECT(other_handle_deref(client, other));
        EXPECT(hd_deref_checked(client, alloc_typed(arena, "point_handle", 25), &larger));
    }

    EXPECT(hd_deref_checked(client, handle, &same));
    EXPECT(hd_deref_checked(client, handle, &same_elsewhere));
    ck_assert(same.number != 0 && same.number == same_elsewhere.number);
}

TEST_WITH(the_next_object_in_a_slot_is_checked_afresh, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    hd_handle first = alloc_typed(arena, "point_handle", sizeof(struct point));
    hd_handle next = HD_NULL;
    char copy[sizeof(struct point)];

    use(first);
    OK(hd_free(client, first));
    for (; (uint32_t)next != (uint32_t)first; usleep(1000)) {
        OK(hd_free(client, next));
        hd_handle pair[2];
        OK(hd_alloc_many(client, arena, 1, 2, pair));
        OK(hd_free(client, pair[1]));
        next = pair[0];
    }
    ck_assert_ptr_null(as_point(next));
    ERROR_SAYS("untyped");
    FAILS(hd_read(client, next, 0, copy, sizeof(copy)), ERANGE);
}

TEST_WITH(objects_that_share_a_place_in_the_cache_keep_their_own_answers, TEST_ONCE)
{
    enum {
        COUNT = 65535
    };
    static hd_handle bytes[COUNT];
    hd_handle point = alloc_typed(must_create(client, NULL), "point_handle", sizeof(struct point));
    char copy[2];

    /* A whole segment, so one of these has the point's place. */
    OK(hd_alloc_many(client, must_create(client, NULL), 1, COUNT, bytes));
    for (size_t i = 0; i < COUNT; i++) {
        use(point);
        EXPECT(hd_read(client, bytes[i], 0, copy, 2) == -ERANGE && !as_point(bytes[i]));
        EXPECT(hd_read(client, bytes[i], 0, copy, 1) == 0);
    }
}

TEST_WITH(repeated_reads_end_exactly_at_the_objects_size, TEST_ONCE)
{
    static const size_t sizes[] = {1, 7, 16, 100, 65534, 65535, 65536, 70000};
    hd_arena arena = must_create(client, NULL);
    char copy[2];

    /* Several of each, so that some come from stock. */
    for (size_t i = 0; i < 4 * COUNT_OF(sizes); i++) {
        size_t size = sizes[i / 4];
        hd_handle handle = must_alloc(client, arena, size);

        ((char *)hd_deref(client, handle))[size - 1] = 'z';
        for (int round = 0; round < 2; round++) {
            copy[0] = 0;
            EXPECT(hd_read(client, handle, size - 1, copy, 1) == 0 && copy[0] == 'z');
            FAILS(hd_read(client, handle, size - 1, copy, 2), ERANGE);
            FAILS(hd_read(client, handle, size, copy, 1), ERANGE);
            FAILS(hd_read(client, handle, SIZE_MAX, copy, 2), ERANGE);
        }
    }
}
