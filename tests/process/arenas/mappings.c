/* What an arena costs the process that maps it: under mlockall(), a memory checker or ulimit -v. */
#include "tests/support/observer.h"

#include <handled/value.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/statvfs.h>

/* Far above what these tests use, and far below any of an arena's unused arrays. */
#define LITTLE_BYTES (8 * MIB)

static uint64_t shm_used_bytes(void)
{
    struct statvfs status;

    ck_assert_int_eq(statvfs("/dev/shm", &status), 0);
    return (status.f_blocks - status.f_bfree) * status.f_frsize;
}

/* Stock, a type tag, a pin, a retain, values and a dead arena: something in every kind of page. */
static void use_a_little_of_everything(hd_client *connection)
{
    hd_arena arena = must_create(connection, NULL);
    hd_arena values = must_create(connection, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    hd_arena dead = must_create(connection, NULL);
    hd_handle handle;
    HD_SCOPE(scope, connection);

    for (int i = 0; i < 100; i++)
        EXPECT(hd_pin(&scope, witness_new(connection, arena, 32)));
    OK(hd_alloc_with(connection, arena, 8, 1, &(struct hd_alloc_options){.type = "t"}, &handle));
    EXPECT(hd_deref_as(connection, handle, "t", 8));
    OK(hd_value_new_int(connection, values, 7, &handle));
    witness_new(connection, dead, 32);
    OK(hd_arena_destroy(connection, dead));
}

enum order {
    LOCK_FIRST,
    LOCK_LAST,
    LOCK_FIRST_AND_MAP_WHOLE,
    LOCK_FIRST_WITHIN_A_LIMIT,
    ORDERS,
};

static void lock_memory(struct child *parent, void *context)
{
    enum order order = *(enum order *)context;
    uint32_t flags = order == LOCK_FIRST_AND_MAP_WHOLE ? HD_CONNECT_MAP_WHOLE : 0;
    hd_client *connection;

    (void)parent;
    if (order == LOCK_FIRST_WITHIN_A_LIMIT) {
        EXPECT(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){8 * MIB, 8 * MIB}) == 0);
        become_user(61000, (gid_t[]){61000, 0});
        EXPECT(mlockall(MCL_FUTURE) == 0);
    } else if (order != LOCK_LAST) {
        EXPECT(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
    }
    OK(hd_connect_with(&(struct hd_connect_options){.flags = flags}, &connection));
    use_a_little_of_everything(connection);
    if (order == LOCK_LAST)
        EXPECT(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
    use_a_little_of_everything(connection);
    ck_assert_uint_lt(shm_used_bytes(), LITTLE_BYTES);
    ck_assert_uint_lt(witness_process_bytes(getpid(), "RssAnon"), 4 * LITTLE_BYTES);
}

TEST_WITH(locking_memory_costs_what_is_used, TEST_ONCE | TEST_ROOT | TEST_UNSANITIZED)
{
    for (enum order order = 0; order < ORDERS; order++) {
        struct child child = child_start(lock_memory, &order);
        child_join(&child);
    }
}

/* As a debugger does, through a file, for which the end of a mapped file is an error. */
TEST_WITH(reading_every_mapping_costs_what_is_used, TEST_ONCE | TEST_ROOT)
{
    size_t pages = 0;
    char byte;

    use_a_little_of_everything(client);
    CLEANUP(close_fd) int memory = open("/proc/self/mem", O_RDONLY);
    CLEANUP(free_pointer) char *maps = read_file("/proc/self/maps", NULL);
    for (char *rest = maps, *line; (line = strsep(&rest, "\n"));) {
        char *end;
        uint64_t at = strtoull(line, &end, 16);
        if (!strstr(line, "/dev/shm/") || !strstr(line, " r"))
            continue;
        for (uint64_t stop = strtoull(end + 1, NULL, 16);
             at < stop && pread(memory, &byte, 1, (off_t)at) == 1; at += 4096)
            pages++;
    }
    ck_assert_uint_gt(pages, 100);
    ck_assert_uint_lt(shm_used_bytes(), LITTLE_BYTES);
}

/* The program leaks on purpose and stays connected, so that the checker scans all its memory. */
TEST_WITH(a_memory_checker_costs_what_is_used, TEST_ONCE | TEST_ROOT | TEST_UNSANITIZED)
{
    struct outcome outcome = shell(
        "cd %s && cat >leak.c <<E && cc leak.c -I$OLDPWD/client/include -L%s/lib -lhandled && "
        "LD_LIBRARY_PATH=%s/lib valgrind --leak-check=full ./a.out\n"
        "#include <handled/handled.h>\n#include <stdlib.h>\n"
        "int main(void) { hd_client *c; hd_arena a; hd_handle h; malloc(77);\n"
        "struct hd_arena_options o = {.flags = HD_ARENA_PERSISTENT};\n"
        "return hd_connect(0, &c) || hd_arena_create(c, &o, &a) || hd_alloc(c, a, 8, &h) ||\n"
        "hd_retain(c, h, 0) || !hd_deref(c, h); }\nE\n",
        test_daemon.directory, build_directory(), build_directory());

    ck_assert_msg(outcome.status == 0, "%s", outcome.err);
    CONTAINS(outcome.err, "77 bytes in 1 blocks");
    ck_assert_uint_lt(shm_used_bytes(), LITTLE_BYTES);
}

static void touch_last_bytes(struct child *parent, void *unused)
{
    (void)unused;
    for (hd_handle handle; (handle = child_receive(parent)) != HD_NULL;) {
        volatile char *bytes = hd_deref(client, handle);
        child_send(parent, (uint64_t)bytes[child_receive(parent) - 1]);
    }
}

/* Each slot is one that the child's inline code already reads, but its object lies above all that
 * the child has made accessible. */
TEST(inline_code_follows_an_arena_that_grows)
{
    struct child toucher = child_start(touch_last_bytes, NULL);
    hd_arena arena = must_create(client, NULL);

    for (size_t size = 16; size <= 64 * MIB; size *= 4) {
        hd_handle handle = must_alloc(client, arena, size);
        ((char *)hd_deref(client, handle))[size - 1] = 7;
        child_send(&toucher, handle);
        child_send(&toucher, size);
        ck_assert_uint_eq(child_receive(&toucher), 7);
        if (size == MIB) {
            daemon_kill(&test_daemon);
            daemon_start(&test_daemon);
        }
    }
    child_send(&toucher, HD_NULL);
    child_join(&toucher);
}

TEST_WITH(a_dead_arenas_table_goes_although_a_reader_idles, TEST_ROOT)
{
    static hd_handle handles[1000000];
    hd_client *reader = must_connect();
    struct child observer = observer_start();
    uint64_t before = shm_used_bytes();
    hd_arena arena = must_create(client, NULL);

    OK(hd_alloc_many(client, arena, 16, COUNT_OF(handles), handles));
    for (size_t i = 0; i < COUNT_OF(handles); i += 50000) {
        EXPECT(hd_deref(reader, handles[i]));
        ck_assert_int_eq(observer_size(&observer, handles[i]), 16);
    }
    ck_assert_uint_gt(shm_used_bytes(), before + 30 * MIB);
    OK(hd_arena_destroy(client, arena));
    EVENTUALLY(shm_used_bytes() < before + 64 * KIB);

    /* A read of a hole would bring a page back. */
    uint64_t after = shm_used_bytes();
    for (size_t i = 0; i < COUNT_OF(handles); i += 5000)
        ck_assert_int_eq(observer_size(&observer, handles[i]), -ESTALE);
    ck_assert_uint_le(shm_used_bytes(), after);
    child_kill(&observer);
    hd_disconnect(reader);
}

TEST_WITH(connections_share_a_mapping_unless_their_rights_differ, TEST_ONCE)
{
    hd_client *second = must_connect();
    hd_client *reader;
    hd_arena arena = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_PERSISTENT});
    hd_handle handle = witness_new(client, arena, 64);
    void *bytes = hd_deref(client, handle);

    OK(hd_connect_with(&(struct hd_connect_options){.flags = HD_CONNECT_READ_ONLY}, &reader));
    ck_assert_ptr_eq(hd_deref(second, handle), bytes);
    ck_assert_ptr_ne(hd_deref(reader, handle), bytes);
    ck_assert(witness_is_intact(reader, handle));

    hd_disconnect(client);
    client = second;
    ck_assert(witness_matches(bytes, 64, handle));
    hd_disconnect(reader);
}

static void limit_address_space(pid_t pid, uint64_t more_bytes)
{
    rlim_t bytes = witness_process_bytes(pid, "VmSize") + more_bytes;
    ck_assert_int_eq(prlimit(pid, RLIMIT_AS, &(struct rlimit){bytes, RLIM_INFINITY}, NULL), 0);
}

static void fill_default_arenas(void)
{
    for (int i = 0; i < 6; i++) {
        struct hd_arena_options options = {.flags = HD_ARENA_VALUES};
        hd_handle value;
        int64_t number = 0;

        EXPECT(witness_is_intact(client, witness_new(client, must_create(client, NULL), 100000)));
        OK(hd_value_new_int(client, must_create(client, &options), i, &value));
        OK(hd_value_int(client, value, &number));
        ck_assert_int_eq(number, i);
    }
}

TEST_WITH(default_arenas_fit_the_clients_address_space, TEST_ONCE | TEST_UNSANITIZED)
{
    limit_address_space(getpid(), 4 * GIB);
    fill_default_arenas();
}

TEST_WITH(default_arenas_fit_the_daemons_address_space, TEST_ONCE | TEST_UNSANITIZED)
{
    limit_address_space(test_daemon.pid, 4 * GIB);
    fill_default_arenas();
}

/* The second connection has the first arena mapped, and is idle from then on. */
TEST_WITH(a_default_arena_that_fits_keeps_its_size_time_after_time, TEST_ONCE | TEST_UNSANITIZED)
{
    hd_client *idle = must_connect();

    limit_address_space(getpid(), 6 * GIB);
    for (int i = 0; i < 3; i++) {
        hd_arena arena = must_create(client, NULL);
        hd_handle handle = witness_new(client, arena, 64);
        ck_assert_uint_eq(arena_info(client, arena).max_bytes, 2 * GIB);
        EXPECT(i > 0 || witness_is_intact(idle, handle));
        OK(hd_arena_destroy(client, arena));
    }
    hd_disconnect(idle);
}

TEST_WITH(very_many_arenas_stay_within_the_kernels_mappings, TEST_ONCE | TEST_UNSANITIZED)
{
    static hd_handle handles[3000];
    const struct hd_arena_options small = {.max_bytes = MIB, .max_objects = 100};

    for (size_t i = 0; i < COUNT_OF(handles); i++)
        handles[i] = witness_new(client, must_create(client, &small), 16);
    ck_assert_uint_lt(count_mappings_of(getpid(), ""), 25000);
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        EXPECT(witness_is_intact(client, handles[i]));
}
