/* The memory behind byte arenas: zeroed, reused, given back and out of clients' reach. */
#include "tests/support/harness.h"
#include "tests/support/observer.h"

#include <sys/mman.h>

static hd_handle handles[16384];

static void alloc_and_mark(hd_arena arena, size_t size, size_t count, bool one_by_one)
{
    if (!one_by_one)
        OK(hd_alloc_many(client, arena, size, count, handles));
    for (size_t i = 0; i < count; i++) {
        if (one_by_one)
            handles[i] = must_alloc(client, arena, size);
        EXPECT(is_zeroed(client, handles[i]));
        witness_mark(client, handles[i]);
    }
}

/* Each round fills most of the arena, so it has to reuse what the one before has left dirty. */
TEST(freed_space_is_reused_across_sizes_and_comes_back_zeroed)
{
    const size_t sizes[] = {250, 100000, 1000, 3 * MIB, 7000, 256, 20000, 256, 8193};
    hd_arena arena = must_create(client, &(struct hd_arena_options){.max_bytes = 4 * MIB});
    uint64_t before = daemon_shm_usage(&test_daemon).bytes;

    for (size_t i = 0; i < 2 * COUNT_OF(sizes); i++) {
        size_t size = sizes[i % COUNT_OF(sizes)];
        size_t count = max_u64(5 * MIB / 2 / size, 1);
        alloc_and_mark(arena, size, count, i % 2);
        ck_assert_uint_lt(daemon_shm_usage(&test_daemon).bytes - before, 10 * MIB);
        OK(hd_free_many(client, handles, count));
    }
}

TEST_WITH(a_write_through_a_stale_pointer_does_not_show_in_a_later_object, TEST_ONCE)
{
    const size_t sizes[] = {64, MIB};
    hd_arena arena = must_create(client, NULL);

    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        hd_handle old = must_alloc(client, arena, sizes[i]);
        void *stale = hd_deref(client, old);
        OK(hd_free(client, old));
        OK(hd_arena_trim(client, arena));
        memset(stale, 0xff, sizes[i]);

        hd_handle next = must_alloc(client, arena, sizes[i]);
        ck_assert_ptr_eq(hd_deref(client, next), stale);
        ck_assert(is_zeroed(client, next));
    }
}

TEST_WITH(free_pages_go_back_to_the_system_by_themselves, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    hd_handle kept = witness_new(client, arena, 1000);
    uint64_t before = daemon_shm_usage(&test_daemon).bytes;
    hd_handle large = must_alloc(client, arena, 16 * MIB);

    OK(hd_alloc_many(client, arena, 1000, COUNT_OF(handles), handles));
    ck_assert_uint_ge(daemon_shm_usage(&test_daemon).bytes - before, 31 * MIB);
    OK(hd_free(client, large));
    OK(hd_free_many(client, handles, COUNT_OF(handles)));
    EVENTUALLY(daemon_shm_usage(&test_daemon).bytes < before + MIB);
    ck_assert(witness_is_intact(client, kept));
}

TEST_WITH(an_empty_arena_and_an_objects_bookkeeping_are_small, TEST_ONCE)
{
    struct shm_usage before = daemon_shm_usage(&test_daemon);
    hd_arena arena = must_create(client, NULL);

    ck_assert_uint_le(daemon_shm_usage(&test_daemon).bytes - before.bytes, 64 * KIB);
    for (int i = 0; i < 8; i++)
        OK(hd_alloc_many(client, arena, 16, COUNT_OF(handles), handles));
    ck_assert_uint_le(daemon_shm_usage(&test_daemon).bytes - before.bytes,
                      8 * COUNT_OF(handles) * (16 + 24));

    OK(hd_arena_destroy(client, arena));
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, before.files);
}

/* The observer never hears of the destroys. */
static void use_and_destroy_arenas(struct child *observer, int count)
{
    for (int i = 0; i < count; i++) {
        hd_arena arena = must_create(client, NULL);
        for (int j = 0; j < 4; j++)
            handles[j] = witness_new(client, arena, 8);
        EXPECT(observer_sees_intact(observer, handles[3]));
        OK(hd_arena_destroy(client, arena));
    }
}

/* Each array that is in use has an accessible part and an inaccessible one. */
#define MAPPINGS_OF_A_TABLE 10U
#define MAPPINGS_OF_AN_ARENA 14U

TEST_WITH(dead_arenas_leave_no_pile_of_mappings_or_descriptors, TEST_ONCE)
{
    struct child observer = observer_start();
    const pid_t pids[] = {getpid(), observer.pid, test_daemon.pid};
    size_t descriptors[3];
    size_t mappings[3];

    for (size_t i = 0; i < COUNT_OF(pids); i++) {
        descriptors[i] = count_descriptors(pids[i]);
        mappings[i] = count_mappings_of(pids[i], "");
    }
    use_and_destroy_arenas(&observer, 800);
    for (size_t i = 0; i < COUNT_OF(pids); i++) {
        EVENTUALLY(count_descriptors(pids[i]) <= descriptors[i]);
        ck_assert_uint_le(count_mappings_of(pids[i], ".table"), 2 * MAPPINGS_OF_A_TABLE);
        ck_assert_uint_le(count_mappings_of(pids[i], ""), mappings[i] + 270 * MAPPINGS_OF_AN_ARENA);
    }
    child_kill(&observer);
}

TEST_WITH(a_pointer_into_a_destroyed_arena_stays_mapped, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);
    volatile char *stale = hd_deref(client, must_alloc(client, arena, MIB));

    OK(hd_arena_destroy(client, arena));
    ck_assert_uint_eq(count_mappings_of(getpid(), ".data"), 0);
    must_alloc(client, must_create(client, NULL), 8);
    stale[MIB - 1] = 7;
    ck_assert_int_eq(stale[0] + stale[MIB - 1], 7);
}

TEST_WITH(a_client_cannot_make_a_table_or_the_directory_writable, TEST_ONCE)
{
    size_t tried = 0;

    must_alloc(client, must_create(client, NULL), 8);
    CLEANUP(free_pointer) char *maps = read_file("/proc/self/maps", NULL);
    for (char *rest = maps, *line; (line = strsep(&rest, "\n"));) {
        if (!strstr(line, ".table") && !strstr(line, ".directory"))
            continue;
        EXPECT(strstr(line, " r--s ") || strstr(line, " ---s "));
        ck_assert_int_eq(mprotect((void *)strtoul(line, NULL, 16), 1, PROT_READ | PROT_WRITE), -1);
        ck_assert_int_eq(errno, EACCES);
        tried++;
    }
    ck_assert_uint_ge(tried, 2);
    ck_assert_uint_eq(count_mappings_of(getpid(), ".state"), 0);
}
