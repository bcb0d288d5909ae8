/* Removing from containers: large ones, and in arenas that are full. */
#include "tests/support/values.h"

#define MEMBERS 3000
#define ENTRY_BYTES 300

struct key {
    char text[16];
    size_t length;
};

static struct key key_of(int number)
{
    struct key key;
    key.length = (size_t)snprintf(key.text, sizeof(key.text), "key%d", number);
    return key;
}

static int remove_key(hd_handle object, int number)
{
    struct key key = key_of(number);
    return hd_value_remove(client, object, key.text, key.length);
}

static hd_handle make_numbered_object(hd_arena arena, int members)
{
    hd_builder *builder = make_builder();

    hd_builder_begin_object(builder);
    for (int i = 0; i < members; i++) {
        struct key key = key_of(i);
        hd_builder_key(builder, key.text, key.length);
        hd_builder_int(builder, i);
    }
    hd_builder_end(builder);
    return make_tree(builder, arena);
}

static void expect_members(hd_handle object, const bool *is_gone)
{
    hd_guard guard;
    hd_view view;
    size_t count = 0;

    OK(hd_guard_open_at(client, object, &guard, &view));
    for (int i = 0; i < MEMBERS; i++) {
        struct key key = key_of(i);
        hd_view member = hd_view_get(&guard, view, key.text, key.length);
        EXPECT(hd_view_type(member) == (is_gone[i] ? HD_TYPE_INVALID : HD_TYPE_INT));
        EXPECT(is_gone[i] || hd_view_int(member) == i);
        count += !is_gone[i];
    }
    EXPECT(hd_view_length(view) == count);
    hd_guard_close(&guard);
}

TEST_WITH(every_member_is_found_as_a_large_object_shrinks_to_nothing, TEST_ONCE)
{
    static bool is_gone[MEMBERS];
    hd_handle object = make_numbered_object(make_value_arena(0), MEMBERS);

    for (int i = 0; i < MEMBERS; i++) {
        int number = i * 1621 % MEMBERS;
        OK(remove_key(object, number));
        is_gone[number] = true;
        if (i % 10 == 9)
            expect_members(object, is_gone);
    }
}

TEST_WITH(a_removal_keeps_the_room_for_adding_and_a_guard_keeps_its_view, TEST_ONCE)
{
    hd_arena arena = make_value_arena(0);
    hd_builder *builder = make_builder();
    hd_guard guard;
    hd_view before;

    hd_builder_begin_array(builder);
    for (int i = 0; i < 100000; i++)
        hd_builder_int(builder, i);
    hd_builder_end(builder);
    hd_handle array = make_tree(builder, arena);
    hd_handle last = element_of(array, 99999);

    /* These reuse each other's pages. */
    for (int i = 0; i < 10; i++) {
        OK(hd_value_remove_at(client, array, 50000));
        OK(hd_value_append(client, array, last));
    }
    OK(hd_guard_open_at(client, array, &guard, &before));
    for (int i = 0; i < 10; i++)
        OK(hd_value_remove_at(client, array, 0));
    for (int i = 0; i < 99990; i++)
        EXPECT(hd_view_int(hd_view_at(&guard, before, (size_t)i)) == (i < 50000 ? i : i + 10));
    hd_guard_close(&guard);

    OK(hd_collect(client, arena));
    uint64_t resident = arena_info(client, arena).resident_bytes;
    for (int i = 0; i < 10; i++)
        OK(hd_value_append(client, array, last));
    ck_assert_uint_eq(arena_info(client, arena).resident_bytes, resident);
    ck_assert_int_eq(int_of(element_of(array, 0)), 10);

    /* The pages that wait for another removal go back by themselves. */
    OK(hd_value_remove_at(client, array, 99999));
    EVENTUALLY(arena_info(client, arena).resident_bytes == resident);
}

static int add_entry(hd_arena arena, hd_handle cache, int number)
{
    struct key key = key_of(number);
    char bytes[ENTRY_BYTES] = {0};
    hd_handle value;

    memcpy(bytes, key.text, key.length);
    int r = hd_value_new_bytes(client, arena, bytes, sizeof(bytes), &value);
    if (r < 0)
        return r;
    r = hd_value_set(client, cache, key.text, key.length, value);
    OK(hd_release(client, value));
    return r;
}

/* Every other entry goes, so that no chunk comes free without compaction. */
static void fill_evict_and_refill(struct hd_arena_options options, int error, const char *cause)
{
    options.flags = HD_ARENA_VALUES;
    hd_arena arena = must_create(client, &options);
    hd_handle cache = make_object(arena);
    int count = 0;

    while (add_entry(arena, cache, count) == 0)
        count++;
    FAILS(add_entry(arena, cache, count), error);
    ERROR_SAYS(cause);
    ck_assert_int_gt(count, 500);
    for (int i = 0; i < count; i += 2)
        OK(remove_key(cache, i));
    for (int i = 0; i < count / 3; i++)
        OK(add_entry(arena, cache, count + i));
    ck_assert_int_eq(length_of(cache), count / 2 + count / 3);
}

TEST_WITH(an_arena_at_its_max_bytes_allows_removal, TEST_ONCE)
{
    fill_evict_and_refill((struct hd_arena_options){.max_bytes = MIB}, ENOSPC, "max_bytes");
}

TEST_WITH(an_arena_at_its_max_objects_allows_removal, TEST_ONCE)
{
    fill_evict_and_refill((struct hd_arena_options){.max_objects = 3000}, ENOSPC, "max_objects");
}

TEST_WITH(a_daemon_at_its_max_bytes_allows_removal, TEST_ONCE | TEST_NO_DAEMON)
{
    test_daemon.arguments[0] = "--max-bytes=2M";
    test_start();
    fill_evict_and_refill((struct hd_arena_options){0}, ENOSPC, "--max-bytes");
}

static void evict_as_a_user(struct child *parent, void *context)
{
    (void)parent;
    (void)context;
    become_user(60001, (const gid_t[]){60001, 0});
    client = must_connect();
    fill_evict_and_refill((struct hd_arena_options){0}, EDQUOT, "--user-bytes");
}

TEST_WITH(a_user_at_the_quota_can_remove, TEST_ONCE | TEST_NO_DAEMON | TEST_ROOT)
{
    test_daemon.arguments[0] = "--user-bytes=1M";
    test_start();
    struct child child = child_start(evict_as_a_user, NULL);
    child_join(&child);
}

TEST_WITH(removals_under_a_guard_overdraw_only_so_far, TEST_ONCE | TEST_NO_DAEMON)
{
    test_daemon.arguments[0] = "--max-bytes=2M";
    test_start();
    hd_arena arena = make_value_arena(0);
    hd_handle object = make_numbered_object(arena, MEMBERS);
    hd_guard guard;
    int removed = 0;

    OK(hd_guard_open(client, arena, &guard));
    while (remove_key(object, removed) == 0)
        removed++;
    FAILS(hd_last_code(), ENOSPC);
    ck_assert_uint_le(daemon_shm_usage(&test_daemon).bytes, 2 * MIB + 400 * KIB);
    hd_guard_close(&guard);
    OK(remove_key(object, removed));
}
