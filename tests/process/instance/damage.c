/* State that the daemon cannot trust, or cannot find, is never overwritten or half served. */
#include "daemon/store/state.h"
#include "shm/directory.h"
#include "shm/table.h"
#include "tests/support/witness.h"

#include <fcntl.h>
#include <handled/queue.h>
#include <handled/value.h>
#include <sys/stat.h>

static const struct hd_arena_options persistent = {.flags = HD_ARENA_PERSISTENT};

/* Exchanges the bytes with the file's, so that doing it again undoes it. */
static void swap_bytes(const char *path, off_t offset, uint32_t *bytes)
{
    CLEANUP(close_fd) int fd = open(path, O_RDWR | O_CLOEXEC);
    uint32_t old = 0;

    ck_assert_int_eq(pread(fd, &old, sizeof(old), offset), sizeof(old));
    ck_assert_int_eq(pwrite(fd, bytes, sizeof(old), offset), sizeof(old));
    *bytes = old;
}

/* Of the sizes and first mebibytes of all files but the lock. */
static uint64_t fingerprint(void)
{
    struct outcome sum = shell("for f in %s[!l]*; do stat -c '%%n %%s' $f; head -c 1M $f; done | "
                               "cksum",
                               instance_file("%s", "").path);
    ck_assert_int_eq(sum.status, 0);
    return strtoull(sum.out, NULL, 10);
}

static void expect_refusal_to_start(const char *path, const char *cause)
{
    uint64_t before = fingerprint();
    struct outcome start = shell("timeout 20 handled --socket %s --instance %s", test_daemon.socket,
                                 test_daemon.instance);

    ck_assert_msg(start.status == 1, "status %d for \"%s\": %s", start.status, cause, start.err);
    CONTAINS(start.err, path);
    CONTAINS(start.err, cause);
    CONTAINS(start.err, "--purge");
    ck_assert_uint_eq(fingerprint(), before);
}

static hd_handle make_state_and_stop(void)
{
    hd_handle handle = witness_new(client, must_create(client, &persistent), 1000);

    OK(hd_name_bind(client, "name", handle));
    daemon_stop(&test_daemon);
    return handle;
}

static void expect_state_is_served(hd_handle handle)
{
    hd_handle named;

    daemon_start(&test_daemon);
    OK(hd_name_lookup(client, "name", &named));
    ck_assert(named == handle && witness_is_intact(client, handle));
}

TEST_WITH(newer_or_damaged_state_is_refused_and_left_alone, TEST_ONCE)
{
    static const struct {
        const char *file;
        off_t offset;
        uint32_t bytes;
        const char *cause;
    } faults[] = {
        {"state", offsetof(struct state, layout_version), STATE_VERSION + 1, "newer than"},
        {"directory", offsetof(struct directory, layout_version), LAYOUT_VERSION + 1, "newer than"},
        {"state", offsetof(struct state, magic), 0, "does not start as it should"},
        {"state", offsetof(struct state, instance_id), 2, "different instances"},
        {"state", offsetof(struct state, session_count), UINT32_MAX, "counts are impossible"},
        {"state", offsetof(struct state, journal_count), UINT32_MAX, "journal is impossible"},
        {"state", offsetof(struct state, sessions[1].state), 9, "record is impossible"},
        {"state", offsetof(struct state, names[0].length), 5000, "impossible length"},
        {"directory", offsetof(struct directory, magic), 0, "does not start as it should"},
        {"directory", offsetof(struct directory, entries[9]), 500U << 16, "entry is impossible"},
    };
    hd_handle handle = make_state_and_stop();

    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        struct instance_file file = instance_file("%s", faults[i].file);
        uint32_t bytes = faults[i].bytes;
        swap_bytes(file.path, faults[i].offset, &bytes);
        expect_refusal_to_start(file.path, faults[i].cause);
        swap_bytes(file.path, faults[i].offset, &bytes);
    }
    expect_state_is_served(handle);
}

TEST_WITH(missing_or_truncated_state_is_refused_and_left_alone, TEST_ONCE)
{
    struct instance_file files[] = {instance_file("state"), instance_file("directory")};
    struct instance_file aside = instance_file("aside");
    hd_handle handle = make_state_and_stop();
    struct stat status;

    for (size_t i = 0; i < COUNT_OF(files); i++) {
        const char *path = files[i].path;
        ck_assert_int_eq(rename(path, aside.path), 0);
        expect_refusal_to_start(path, "it is missing");
        ck_assert(rename(aside.path, path) == 0 && stat(path, &status) == 0);

        ck_assert_int_eq(truncate(path, status.st_size - PAGE_BYTES), 0);
        expect_refusal_to_start(path, "truncated");
        ck_assert_int_eq(truncate(path, status.st_size), 0);
    }
    expect_state_is_served(handle);
}

TEST_WITH(purging_is_the_remedy_for_damaged_state, TEST_ONCE)
{
    make_state_and_stop();
    ck_assert_int_eq(truncate(instance_file("state").path, 0), 0);
    expect_refusal_to_start(instance_file("state").path, "damaged");

    hd_disconnect(client);
    daemon_purge(&test_daemon);
    test_start();
    ck_assert_uint_eq(status_info(client).arenas, 0);
    witness_service();
}

static int count_problem(void *count, const char *problem)
{
    (void)problem;
    ++*(int *)count;
    return 0;
}

/* The command gets the arena's file as $f. */
static void expect_one_arena_to_suffer(const char *file, const char *command, uint32_t flags)
{
    hd_arena victim = must_create(client, &(struct hd_arena_options){.flags = flags});
    struct instance_file path = instance_file("%u.%s", hd_arena_id(victim), file);
    hd_handle lost;
    int problems = 0;

    OK(flags & HD_ARENA_VALUES ? hd_value_new_array(client, victim, &lost)
                               : hd_alloc(client, victim, 64, &lost));
    OK(hd_name_bind(client, "lost", lost));
    hd_handle bystander = witness_new(client, must_create(client, &persistent), 64);
    hd_disconnect(client);
    daemon_kill(&test_daemon);
    ck_assert_int_eq(shell("f=%s; %s", path.path, command).status, 0);

    test_start();
    CONTAINS(daemon_log(&test_daemon), path.path);
    ck_assert_uint_eq(status_info(client).damaged_arenas, 1);
    ck_assert(witness_is_intact(client, bystander) && !hd_deref(client, lost));
    FAILS(hd_last_code(), EUCLEAN);
    ERROR_SAYS(path.path);
    ERROR_SAYS("--purge");
    OK(hd_check(client, count_problem, &problems));
    ck_assert_int_eq(problems, 1);
    witness_service();

    OK(hd_arena_destroy(client, victim));
    ck_assert_uint_eq(status_info(client).damaged_arenas, 0);
    FAILS(hd_name_lookup(client, "lost", &lost), ENOENT);
    ck_assert_int_eq(access(path.path, F_OK), -1);
    daemon_audit(&test_daemon);
}

TEST_WITH(a_damaged_arena_does_not_take_the_others_with_it, TEST_ONCE)
{
    char wild_location[128];

    /* The first slot's word says that its object is at the very end of the address range. */
    snprintf(wild_location, sizeof(wild_location),
             "printf '\\0\\0\\0\\200' | dd of=$f bs=1 seek=%zu conv=notrunc", sizeof(struct table));
    const char *const faults[][2] = {
        {"table", "rm $f"},
        {"table", "truncate -s 100 $f"},
        {"table", "yes | dd of=$f bs=1k count=1 conv=notrunc"},
        {"table", "yes | dd of=$f bs=1 seek=40 count=1 conv=notrunc"},
        {"table", wild_location},
        {"data", "rm $f"},
        {"data", "truncate -s 0 $f"},
    };
    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        expect_one_arena_to_suffer(faults[i][0], faults[i][1], HD_ARENA_PERSISTENT);
        expect_one_arena_to_suffer(faults[i][0], faults[i][1],
                                   HD_ARENA_PERSISTENT | HD_ARENA_VALUES);
    }
}

TEST_WITH(a_queue_that_has_lost_its_type_is_damage_and_not_forgotten, TEST_ONCE)
{
    hd_arena arena = must_create(client, &persistent);
    hd_handle queue;

    OK(hd_queue_create(client, arena, NULL, &queue));
    hd_disconnect(client);
    daemon_kill(&test_daemon);
    swap_bytes(instance_file("%u.table", hd_arena_id(arena)).path,
               offsetof(struct table, types[0].name), &(uint32_t){'x'});

    test_start();
    CONTAINS(daemon_log(&test_daemon), "a queue has the wrong type");
    ck_assert_uint_eq(status_info(client).damaged_arenas, 1);
    OK(hd_arena_destroy(client, arena));
}

/* Makes a stock for each of two sizes, and then gives the second the key of the first. */
static void expect_repeated_key_to_be_damage(hd_arena first, hd_arena second)
{
    struct instance_file tables[] = {instance_file("%u.table", hd_arena_id(first)),
                                     instance_file("%u.table", hd_arena_id(second))};
    off_t offset = offsetof(struct table, lanes[0].key);
    uint32_t key = 0;

    for (int i = 0; i < 100; i++) {
        must_alloc(client, first, 64);
        must_alloc(client, second, 256);
    }
    daemon_kill(&test_daemon);
    swap_bytes(tables[0].path, offset, &key);
    swap_bytes(tables[0].path, offset, &(uint32_t){key});
    if (first.raw == second.raw)
        offset += sizeof(struct lane_record);
    swap_bytes(tables[1].path, offset, &key);

    daemon_start(&test_daemon);
    CONTAINS(daemon_log(&test_daemon), "two stocks of a client have the same key");
    ck_assert_uint_eq(status_info(client).damaged_arenas, 1);
    OK(hd_arena_destroy(client, second));
}

TEST_WITH(two_stocks_with_one_key_are_damage, TEST_ONCE)
{
    hd_arena arena = must_create(client, &persistent);
    expect_repeated_key_to_be_damage(arena, arena);
}

TEST_WITH(two_stocks_with_one_key_are_damage_in_different_arenas_too, TEST_ONCE)
{
    hd_arena first = must_create(client, &persistent);
    expect_repeated_key_to_be_damage(first, must_create(client, &persistent));
}

TEST(the_daemon_keeps_serving_unlinked_files_and_says_so)
{
    hd_arena arena = must_create(client, &persistent);
    hd_handle handle = witness_new(client, arena, 64);

    witness_service();
    ck_assert(!status_info(client).unlinked);
    ck_assert_int_eq(shell("rm %s", instance_file("*").path).status, 0);
    EVENTUALLY(witness_log_count("were unlinked") == 1);
    ck_assert(status_info(client).unlinked);

    hd_client *newcomer = must_connect();
    ck_assert(witness_is_intact(newcomer, handle));
    ck_assert(witness_is_intact(client, witness_new(newcomer, arena, MIB)));
    hd_disconnect(newcomer);
    witness_service();
    daemon_audit(&test_daemon);
    ck_assert_uint_eq(witness_log_count("were unlinked"), 1);
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, 0);

    daemon_stop(&test_daemon);
    daemon_start(&test_daemon);
    FAILS(hd_free(client, handle), EIDRM);
}

TEST_WITH(one_unlinked_file_is_noticed_too, TEST_ONCE)
{
    hd_arena arena = must_create(client, NULL);

    ck_assert_int_eq(unlink(instance_file("%u.data", hd_arena_id(arena)).path), 0);
    EVENTUALLY(status_info(client).unlinked);
    ck_assert(witness_is_intact(client, witness_new(client, arena, 64)));
}

TEST_WITH(a_running_instance_cannot_be_purged, TEST_ONCE)
{
    hd_handle handle = witness_new(client, must_create(client, NULL), 64);
    struct outcome purge = shell("handled --instance %s --purge", test_daemon.instance);

    ck_assert_int_eq(purge.status, 1);
    CONTAINS(purge.err, "stop it first");
    ck_assert(!status_info(client).unlinked && witness_is_intact(client, handle));
}

static void expect_purged_in_child(struct child *parent, void *handle)
{
    (void)parent;
    ck_assert(!hd_deref(client, *(hd_handle *)handle));
    FAILS(hd_last_code(), EIDRM);
}

TEST(handles_of_a_purged_instance_never_reach_the_next_one)
{
    hd_handle seen = witness_new(client, must_create(client, NULL), 64);
    hd_arena unattached = must_create(client, NULL);

    daemon_purge(&test_daemon);
    daemon_start(&test_daemon);
    hd_client *newcomer = must_connect();
    hd_handle twin = must_alloc(newcomer, must_create(newcomer, NULL), 64);
    hd_handle unseen = must_alloc(newcomer, must_create(newcomer, NULL), 64);
    ck_assert_uint_eq(twin, seen);
    ck_assert_uint_ne(hd_instance_id(newcomer), hd_instance_id(client));

    FAILS(hd_free(client, seen), EIDRM);
    ERROR_SAYS("purged");
    FAILS(hd_arena_destroy(client, unattached), EIDRM);
    ck_assert(!hd_deref(client, unseen));
    FAILS(hd_last_code(), EIDRM);
    const void *bytes = hd_deref(client, seen);
    ck_assert(!bytes || witness_matches(bytes, 64, seen));
    struct child child = child_start(expect_purged_in_child, &seen);
    child_join(&child);

    /* Marking checks that they are still zero. */
    witness_mark(newcomer, twin);
    witness_mark(newcomer, unseen);
    hd_disconnect(newcomer);
}
