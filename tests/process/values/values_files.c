/* A value arena's files: they end where their use ends, also once older ones are migrated. */
#include "daemon/store/state.h"
#include "shm/table.h"
#include "tests/support/values.h"
#include "tests/support/witness.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>

static struct instance_file file_of(hd_arena arena, const char *suffix)
{
    return instance_file("%u.%s", hd_arena_id(arena), suffix);
}

static uint64_t length_of_file(struct instance_file file)
{
    struct stat status;

    ck_assert_int_eq(stat(file.path, &status), 0);
    return (uint64_t)status.st_size;
}

static uint64_t memory_of_file(struct instance_file file)
{
    struct stat status;

    ck_assert_int_eq(stat(file.path, &status), 0);
    return (uint64_t)status.st_blocks * 512;
}

static void read_with_locked_memory(struct child *parent, void *locks_first)
{
    if (*(bool *)locks_first)
        ck_assert_int_eq(mlockall(MCL_CURRENT | MCL_FUTURE), 0);
    client = must_connect();
    hd_arena arena = make_value_arena(0);
    ck_assert_int_eq(int_of(make_int(arena, 7)), 7);
    if (!*(bool *)locks_first)
        ck_assert_int_eq(mlockall(MCL_CURRENT | MCL_FUTURE), 0);

    /* The files grow under the locked mappings. */
    hd_handle value = make_chain(arena, 100000, 8);
    for (int i = 0; i < 100000; i++)
        value = element_of(value, 0);
    ck_assert_int_eq(int_of(value), 8);
    child_send(parent,
               memory_of_file(file_of(arena, "table")) + memory_of_file(file_of(arena, "data")));
}

TEST_WITH(locking_memory_costs_what_a_value_arena_has_used,
          TEST_ONCE | TEST_ROOT | TEST_UNSANITIZED | TEST_NO_DAEMON)
{
    ck_assert_int_eq(mount(NULL, "/dev/shm", NULL, MS_REMOUNT, "size=256m"), 0);
    test_start();
    for (int i = 0; i < 2; i++) {
        struct child child = child_start(read_with_locked_memory, &(bool){i == 0});
        ck_assert_uint_le(child_receive(&child), 3 * MIB);
        child_join(&child);
        EVENTUALLY(status_info(client).arenas == 0);
    }
}

static void write_at(struct instance_file file, uint64_t offset, const void *bytes, size_t size)
{
    CLEANUP(close_fd) int fd = open(file.path, O_RDWR | O_CLOEXEC);
    ck_assert_int_eq(pwrite(fd, bytes, size, (off_t)offset), (ssize_t)size);
}

static void read_at(struct instance_file file, uint64_t offset, void *bytes, size_t size)
{
    CLEANUP(close_fd) int fd = open(file.path, O_RDONLY | O_CLOEXEC);
    ck_assert_int_eq(pread(fd, bytes, size, (off_t)offset), (ssize_t)size);
}

/* As if it had stopped while sweeping, with only this value unmarked. */
static void store_as_version_1(hd_arena arena, hd_handle unmarked)
{
    struct instance_file table = file_of(arena, "table");
    struct instance_file state = instance_file("state");
    struct table_identity identity;
    uint64_t marks[8] = {~((uint64_t)1 << handle_slot(unmarked))};

    read_at(table, offsetof(struct table, identity), &identity, sizeof(identity));
    ck_assert(truncate(table.path, (off_t)table_bytes(identity.slot_capacity)) == 0 &&
              truncate(file_of(arena, "data").path, (off_t)identity.data_bytes) == 0 &&
              truncate(state.path, (off_t)STATE_FILE_MIN_BYTES) == 0);
    write_at(table, table_metas_offset(identity.slot_capacity), marks, sizeof(marks));
    write_at(table, offsetof(struct table, sweeping), &(uint32_t){SWEEP_UNMARKED}, 4);
    write_at(table, offsetof(struct table, was_used), &(uint32_t){0}, 4);
    write_at(state, offsetof(struct state, layout_version), &(uint32_t){1}, 4);
}

TEST_WITH(state_version_1_is_migrated_under_an_open_guard, TEST_ONCE)
{
    hd_arena arena = make_value_arena(HD_ARENA_UNTIL_EMPTY);
    hd_handle kept = make_string(arena, "kept");
    hd_handle cycle = make_cycle(arena);
    hd_guard guard;
    hd_view view;
    uint32_t version = 0;

    OK(hd_release(client, cycle));
    ck_assert_uint_eq(make_string(arena, "kept"), kept); /* the cycle is no longer the newest */
    OK(hd_release(client, kept));
    OK(hd_guard_open_at(client, kept, &guard, &view));
    daemon_stop(&test_daemon);
    store_as_version_1(arena, cycle);
    uint64_t before = daemon_shm_usage(&test_daemon).bytes;

    daemon_start(&test_daemon);
    ck_assert_uint_le(daemon_shm_usage(&test_daemon).bytes, before);
    ck_assert_str_eq(hd_view_text(view), "kept");
    hd_guard_close(&guard);
    ck_assert(!is_alive(cycle) && is_alive(kept));
    ck_assert_uint_le(length_of_file(file_of(arena, "table")), MIB);
    ck_assert_uint_le(length_of_file(file_of(arena, "data")), MIB);
    read_at(instance_file("state"), offsetof(struct state, layout_version), &version, 4);
    ck_assert_uint_eq(version, STATE_VERSION);
    daemon_audit(&test_daemon);

    /* It still knows that it was used, and so ends when it is empty. */
    OK(hd_release(client, kept));
    make_int(make_value_arena(0), 1);
    EVENTUALLY(status_info(client).arenas == 1);
}
