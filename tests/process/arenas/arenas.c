/* Byte arenas as a program sees them: names, lifetimes, limits, sizes and iteration. */
#include "tests/support/harness.h"
#include "tests/support/observer.h"

#include <sys/statvfs.h>

#define OPTIONS(...) (&(struct hd_arena_options){__VA_ARGS__})

static void create_and_leave(struct child *parent, void *options)
{
    hd_client *connection = must_connect();
    hd_arena arena = must_create(connection, options);

    child_send(parent, witness_new(connection, arena, 100));
    child_receive(parent);
    hd_disconnect(connection);
}

TEST(an_arena_is_found_by_name_and_ends_with_its_creator)
{
    hd_arena arena;
    hd_arena same;
    struct child creator = child_start(create_and_leave, OPTIONS(.name = "größe ✓"));
    hd_handle handle = child_receive(&creator);

    OK(hd_arena_open(client, "größe ✓", &arena));
    OK(hd_arena_of(client, handle, &same));
    ck_assert_uint_eq(same.raw, arena.raw);
    OK(hd_arena_by_id(client, hd_arena_id(arena), &same));
    ck_assert_uint_eq(same.raw, arena.raw);
    ck_assert(witness_is_intact(client, handle));
    FAILS(hd_arena_create(client, OPTIONS(.name = "größe ✓"), &same), EEXIST);

    child_send(&creator, 0);
    child_join(&creator);
    EVENTUALLY(!hd_deref(client, handle));
    FAILS(hd_arena_open(client, "größe ✓", &arena), ENOENT);
    must_create(client, OPTIONS(.name = "größe ✓"));
}

TEST(a_persistent_arena_outlives_its_creator)
{
    hd_arena arena;
    struct child creator =
        child_start(create_and_leave, OPTIONS(.name = "kept", .flags = HD_ARENA_PERSISTENT));
    hd_handle handle = child_receive(&creator);

    child_kill(&creator);
    EVENTUALLY(status_info(client).clients == 1);
    ck_assert(witness_is_intact(client, handle));
    OK(hd_arena_open(client, "kept", &arena));
    OK(hd_arena_destroy(client, arena));
    OK(hd_arena_destroy(client, arena));
    ck_assert_ptr_null(hd_deref(client, handle));
    FAILS(hd_arena_by_id(client, hd_arena_id(arena), &arena), ENOENT);
}

TEST_WITH(the_default_arena_is_private_and_roomy, TEST_ONCE)
{
    struct hd_arena_info info = arena_info(client, must_create(client, NULL));

    ck_assert(info.mode == 0600 && info.uid == geteuid() && info.gid == getegid());
    ck_assert_uint_eq(info.creator, hd_client_id(client));
    ck_assert_uint_ge(info.max_bytes, GIB);
    ck_assert_uint_ge(info.max_objects, 4000000);
}

TEST_WITH(bad_arena_options_are_refused_with_the_cause, TEST_ONCE)
{
    char name[HD_NAME_MAX_BYTES + 2] = "";
    const struct {
        struct hd_arena_options options;
        int error;
        const char *cause;
    } cases[] = {
        {{.name = ""}, EINVAL, "empty"},
        {{.name = name}, EINVAL, "too long"},
        {{.max_bytes = 32 * GIB + 1}, ERANGE, "max_bytes"},
        {{.max_bytes = UINT64_MAX}, ERANGE, "max_bytes"},
        {{.max_objects = UINT64_MAX}, ERANGE, "max_objects"},
        {{.flags = 0x8000}, EINVAL, "flags"},
        {{.flags = HD_ARENA_UNTIL_EMPTY}, EINVAL, "HD_ARENA_VALUES"},
        {{.mode = 01777}, EINVAL, "mode"},
        {{.reserved = 1}, EINVAL, "reserved"},
    };

    memset(name, 'n', HD_NAME_MAX_BYTES + 1);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        hd_arena arena = {1};
        FAILS(hd_arena_create(client, &cases[i].options, &arena), cases[i].error);
        ERROR_SAYS(cases[i].cause);
        ck_assert_uint_eq(arena.raw, 0);
    }
    ck_assert_uint_eq(status_info(client).arenas, 0);
    must_create(client,
                OPTIONS(.name = name + 1, .max_bytes = 32 * GIB, .max_objects = 1000000000));
}

static size_t fill(hd_arena arena, size_t size, hd_handle *last)
{
    size_t count = 0;
    for (hd_handle handle; hd_alloc(client, arena, size, &handle) == 0; count++)
        *last = handle;
    FAILS(hd_last_code(), ENOSPC);
    return count;
}

TEST(max_objects_is_reached_exactly_and_a_free_makes_room)
{
    hd_arena arena = must_create(client, OPTIONS(.max_objects = 1000));
    hd_handle last = HD_NULL;

    ck_assert_uint_eq(fill(arena, 10, &last), 1000);
    ERROR_SAYS("max_objects");
    OK(hd_free(client, last));
    ck_assert_uint_eq(fill(arena, 5000, &last), 1);
}

TEST(max_bytes_is_reached_exactly_and_a_free_makes_room)
{
    hd_arena arena = must_create(client, OPTIONS(.max_bytes = MIB));
    hd_handle last = HD_NULL;

    FAILS(hd_alloc(client, arena, MIB + 1, &last), ENOSPC);
    OK(hd_free(client, must_alloc(client, arena, MIB)));
    ck_assert_uint_eq(fill(arena, 1024, &last), 1024);
    ERROR_SAYS("max_bytes");
    OK(hd_free_later(client, last));
    ck_assert_uint_eq(fill(arena, 256, &last), 4);
}

TEST(alloc_many_gives_all_or_nothing)
{
    static hd_handle handles[12000];
    hd_arena arena = must_create(client, OPTIONS(.max_objects = 12000));

    OK(hd_alloc_many(client, arena, 8, 0, NULL));
    OK(hd_alloc_many(client, arena, 8, 2000, handles));
    FAILS(hd_alloc_many(client, arena, 8, 10001, handles), ENOSPC);
    FAILS(hd_alloc_many(client, arena, 8, SIZE_MAX, handles), ENOSPC);
    FAILS(hd_alloc_many(client, arena, GIB, 3, handles), ENOSPC);
    ck_assert_uint_eq(count_by_walking(client, arena), 2000);

    OK(hd_alloc_many(client, arena, 8, 10000, handles));
    ck_assert_uint_eq(arena_info(client, arena).objects, 12000);
    OK(hd_free_many(client, handles, 10000));
    ck_assert_uint_eq(count_by_walking(client, arena), 2000);
}

TEST_WITH(an_arena_grows_past_65535_objects_and_nothing_moves, TEST_ONCE)
{
    static hd_handle handles[200000];
    struct child observer = observer_start();
    hd_arena arena = must_create(client, NULL);
    hd_handle first = witness_new(client, arena, 8);
    const void *address = hd_deref(client, first);
    hd_arena found;

    ck_assert(observer_sees_intact(&observer, first));
    for (size_t i = 0; i < COUNT_OF(handles); i++) {
        handles[i] = witness_new(client, arena, 12);
        EXPECT((uint16_t)handles[i] != 65535);
    }
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        EXPECT(witness_is_intact(client, handles[i]) && hd_deref_in(client, arena, handles[i]));
    for (size_t i = 0; i < COUNT_OF(handles); i += 9973)
        EXPECT(observer_sees_intact(&observer, handles[i]));
    ck_assert_ptr_eq(hd_deref(client, first), address);
    ck_assert_uint_eq(count_by_walking(client, arena), COUNT_OF(handles) + 1);
    OK(hd_arena_of(client, handles[199999], &found));
    ck_assert_uint_eq(found.raw, arena.raw);

    OK(hd_arena_destroy(client, arena));
    ck_assert_int_eq(observer_size(&observer, handles[199999]), -ESTALE);
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        EXPECT(!hd_deref(client, handles[i]));
    child_kill(&observer);
}

TEST_WITH(objects_of_every_size_are_zeroed_aligned_and_apart, TEST_ONCE)
{
    struct child observer = observer_start();
    hd_arena arena = must_create(client, NULL);
    hd_handle handle = HD_NULL;

    for (size_t size = 0; size < 4 * MIB; size += size < 300 ? 1 : size / 9) {
        hd_handle made = must_alloc(client, arena, size);
        EXPECT(is_zeroed(client, made) && (uintptr_t)hd_deref(client, made) % 16 == 0);
        EXPECT(observer_size(&observer, witness_mark(client, made)) == (int64_t)size);
    }
    while (hd_arena_next(client, arena, &handle) == 0)
        EXPECT(witness_is_intact(client, handle));
    child_kill(&observer);
}

static bool machine_has_room_for(uint64_t bytes)
{
    CLEANUP(free_pointer) char *memory = read_file("/proc/meminfo", NULL);
    const char *available = strstr(memory, "MemAvailable:");
    struct outcome limit = shell("cat /sys/fs/cgroup/memory.max");
    uint64_t cgroup_bytes = strtoull(limit.out, NULL, 10);
    struct statvfs shm;

    return statvfs("/dev/shm", &shm) == 0 && shm.f_bavail * shm.f_frsize >= bytes && available &&
           strtoull(strchr(available, ' '), NULL, 10) * KIB >= bytes &&
           (cgroup_bytes == 0 || cgroup_bytes >= bytes);
}

TEST_WITH(an_object_can_be_larger_than_4_gib, TEST_ONCE | TEST_UNSANITIZED)
{
    const size_t size = 4 * GIB + 5;
    char tail[6];

    if (!machine_has_room_for(6 * GIB))
        test_skip("needs 6 GiB of free memory, and of room in /dev/shm");
    struct child observer = observer_start();
    hd_set_timeout(client, 100000);
    hd_arena arena = must_create(client, OPTIONS(.max_bytes = 5 * GIB));
    hd_handle huge = must_alloc(client, arena, size);
    hd_handle after = witness_new(client, arena, MIB);

    memcpy((char *)hd_deref(client, huge) + 4 * GIB, "tail", 5);
    OK(hd_read(client, huge, 4 * GIB - 1, tail, 6));
    ck_assert_mem_eq(tail, "\0tail", 6);
    ck_assert_int_eq(*(char *)hd_deref(client, huge), 0);
    FAILS(hd_read(client, huge, 4 * GIB, tail, 6), ERANGE);
    ck_assert_int_eq(observer_size(&observer, huge), size);
    ck_assert(observer_sees_intact(&observer, after));
    OK(hd_arena_destroy(client, arena));
    child_kill(&observer);
}

TEST_WITH(negative_and_huge_sizes_are_refused, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    hd_handle handle = 1;

    FAILS(hd_alloc(client, arena, (size_t)-1, &handle), ERANGE);
    ERROR_SAYS("negative");
    ck_assert_uint_eq(handle, HD_NULL);
    FAILS(hd_alloc(client, arena, INT64_MAX, &handle), ERANGE);
    ERROR_SAYS("too large");
    FAILS(hd_alloc(client, arena, 4 * GIB + 16, &handle), ENOSPC);
    ERROR_SAYS("max_bytes");
    ck_assert_uint_eq(arena_info(client, arena).resident_bytes, 0);
}

TEST_WITH(alignment_goes_up_to_a_page, TEST_ONCE)
{
    const size_t sizes[] = {0, 1, 100, 1100, 3000, 5000, 7000, 9000};
    hd_arena arena = must_create(client, NULL);
    struct hd_alloc_options options = {0};
    hd_handle handle;
    size_t size;

    /* Five of a kind, since the later ones come from stock. */
    for (options.alignment = 1; options.alignment <= 4096; options.alignment *= 2) {
        for (size_t i = 0; i < 5 * COUNT_OF(sizes); i++) {
            OK(hd_alloc_with(client, arena, sizes[i / 5], 1, &options, &handle));
            EXPECT((uintptr_t)hd_deref(client, handle) % max_u32(options.alignment, 16) == 0);
            EXPECT(hd_size(client, handle, &size) == 0 && size == sizes[i / 5]);
        }
    }
    FAILS(hd_alloc_with(client, arena, 8, 1, &options, &handle), EINVAL);
    options.alignment = 48;
    FAILS(hd_alloc_with(client, arena, 8, 1, &options, &handle), EINVAL);
    ERROR_SAYS("power of two");
}

TEST_WITH(read_checks_its_bounds_without_overflow, TEST_ONCE)
{
    hd_handle handle = must_alloc(client, must_create(client, NULL), 5);
    char buffer[8] = "";

    memcpy(hd_deref(client, handle), "abcde", 5);
    OK(hd_read(client, handle, 1, buffer, 4));
    ck_assert_str_eq(buffer, "bcde");
    OK(hd_read(client, handle, 5, NULL, 0));
    FAILS(hd_read(client, handle, 6, buffer, 0), ERANGE);
    FAILS(hd_read(client, handle, 2, buffer, 4), ERANGE);
    FAILS(hd_read(client, handle, SIZE_MAX, buffer, 2), ERANGE);
    FAILS(hd_read(client, handle, 2, buffer, SIZE_MAX), ERANGE);
    OK(hd_free(client, handle));
    FAILS(hd_read(client, handle, 0, buffer, 1), ESTALE);
}

TEST_WITH(deref_many_resolves_what_deref_does, TEST_ONCE)
{
    hd_handle handles[100];
    void *pointers[100];

    OK(hd_alloc_many(client, must_create(client, NULL), 8, 100, handles));
    OK(hd_free_many(client, handles + 20, 10));
    handles[50] = HD_NULL;
    handles[51] = UINT64_MAX;
    ck_assert_uint_eq(hd_deref_many(client, handles, 100, pointers), 88);
    for (size_t i = 0; i < 100; i++)
        EXPECT(pointers[i] == hd_deref(client, handles[i]));
}

TEST_WITH(iteration_gives_the_live_handles_and_sends_no_request, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    hd_handle foreigner = must_alloc(client, must_create(client, NULL), 8);
    hd_handle handles[300];
    hd_handle handle = HD_NULL;

    ck_assert_uint_eq(count_by_walking(client, arena), 0);
    OK(hd_alloc_many(client, arena, 8, 300, handles));
    for (size_t i = 0; i < 300; i += 2)
        OK(hd_free(client, handles[i]));

    daemon_kill(&test_daemon);
    for (size_t i = 1; i < 300; i += 2)
        EXPECT(hd_arena_next(client, arena, &handle) == 0 && handle == handles[i]);
    FAILS(hd_arena_next(client, arena, &handle), ENOENT);
    FAILS(hd_arena_next(client, arena, &foreigner), EINVAL);
    daemon_start(&test_daemon);

    /* The handle that it stands on may be freed. */
    for (handle = HD_NULL; hd_arena_next(client, arena, &handle) == 0;)
        OK(hd_free(client, handle));
    ck_assert_uint_eq(arena_info(client, arena).objects, 0);
}

static hd_handle work_in_a_block(bool keep)
{
    HD_AUTO_ARENA(never_made, client);
    HD_AUTO_ARENA(scratch, client);

    (void)never_made;
    OK(hd_arena_create(client, NULL, &scratch.arena));
    hd_handle handle = must_alloc(client, scratch.arena, 8);
    if (keep)
        ck_assert_ptr_nonnull(hd_deref_in(client, hd_auto_arena_keep(&scratch), handle));
    return handle;
}

TEST_WITH(an_automatic_arena_ends_with_its_block_unless_it_is_kept, TEST_ONCE)
{
    ck_assert_int_eq(state_of(client, work_in_a_block(false)), HD_STATE_ARENA_DESTROYED);
    ck_assert_int_eq(state_of(client, work_in_a_block(true)), HD_STATE_LIVE);
}
