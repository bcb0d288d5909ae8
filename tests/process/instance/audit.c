/* The audit runs beside busy clients. It raises no false alarm, and still finds what is damaged. */
#include "daemon/store/state.h"
#include "proto/build.h"
#include "shm/table.h"
#include "tests/support/raw.h"
#include "tests/support/values.h"
#include "tests/support/witness.h"

#include <fcntl.h>
#include <handled/names.h>
#include <poll.h>
#include <signal.h>

#define OBJECTS 150000U /* so that the audit takes dozens of slices */
#define VALUES 20000
#define CHURNED 512U

static hd_arena bytes, values;
static hd_handle handles[OBJECTS];

static void make_instance(void)
{
    hd_builder *builder;
    hd_handle array;

    bytes = must_create(client, NULL);
    for (uint32_t i = 0; i < OBJECTS; i++)
        handles[i] = must_alloc(client, bytes, 16);
    OK(hd_name_bind(client, "first", handles[1]));

    values = make_value_arena(0);
    OK(hd_builder_create(&builder));
    hd_builder_begin_array(builder);
    for (int64_t i = 0; i < VALUES; i++)
        hd_builder_int(builder, i);
    hd_builder_end(builder);
    OK(hd_builder_commit(builder, client, values, &array));
    hd_builder_destroy(builder);
}

/* Replaces objects all over the arena's table, but leaves the odd ones alone. */
static void churn(struct child *parent, void *context)
{
    hd_handle clone;

    (void)context;
    for (uint32_t i = 0; poll(&(struct pollfd){parent->fd, POLLIN, 0}, 1, 0) == 0; i++) {
        hd_handle *handle = &handles[i % CHURNED * (OBJECTS / CHURNED / 2) * 2];
        OK(hd_clone(client, *handle, &clone));
        OK(hd_name_set(client, "busy", clone, NULL));
        OK(hd_free(client, *handle));
        *handle = must_alloc(client, bytes, i % 7 == 0 ? 10000 : 16 + i % 100);
        OK(hd_free_later(client, clone));
        if (i % 8 == 0)
            OK(hd_release(client, make_int(values, -(int64_t)i)));
        if (i == 0)
            child_send(parent, 0);
    }
}

static struct child start_churn(void)
{
    struct child child = child_start(churn, NULL);

    child_receive(&child);
    return child;
}

static void stop_churn(struct child *child)
{
    child_send(child, 0);
    child_join(child);
}

static int append_problem(void *text, const char *problem)
{
    snprintf((char *)text + strlen(text), 512 - strlen(text), "%s\n", problem);
    return 0;
}

static const char *problems(void)
{
    static char text[512];

    text[0] = 0;
    OK(hd_check(client, append_problem, text));
    return text;
}

static uint64_t read_word(const char *path, uint64_t offset)
{
    CLEANUP(close_fd) int fd = open(path, O_RDONLY | O_CLOEXEC);
    uint64_t word = 0;

    ck_assert_int_eq(pread(fd, &word, sizeof(word), (off_t)offset), sizeof(word));
    return word;
}

static void expect_found(const char *path, uint64_t offset, uint64_t word, const char *problem)
{
    CLEANUP(close_fd) int fd = open(path, O_RDWR | O_CLOEXEC);
    uint64_t old = read_word(path, offset);

    ck_assert_int_eq(pwrite(fd, &word, sizeof(word), (off_t)offset), sizeof(word));
    const char *found = problems();
    ck_assert_int_eq(pwrite(fd, &old, sizeof(old), (off_t)offset), sizeof(old));
    CONTAINS(found, path);
    CONTAINS(found, problem);
    ck_assert_str_eq(problems(), "");
}

static uint64_t word_offset(uint32_t index)
{
    return offsetof(struct table, words) + index * sizeof(uint64_t);
}

TEST_WITH(damage_is_found_beside_a_busy_client, TEST_ONCE)
{
    make_instance();

    struct instance_file table = instance_file("%u.table", hd_arena_id(bytes));
    struct instance_file value_table = instance_file("%u.table", hd_arena_id(values));
    uint64_t early = word_offset(handle_slot(handles[3]));
    uint64_t late = word_offset(handle_slot(handles[60001]));
    uint64_t word = read_word(table.path, late);
    struct child child = start_churn();

    ck_assert_str_eq(problems(), "");
    expect_found(table.path, early, word, "overlaps another");
    expect_found(table.path, late, word_free(word_generation(word) + 1), "the free slots are not");
    expect_found(table.path, late, word_live(word_generation(word), 1U << 26), "is not reserved");
    expect_found(value_table.path, word_offset(VALUES / 2), 0, "a value that is gone");
    expect_found(instance_file("state").path, offsetof(struct state, names[0].handle), 0,
                 "the names are miscounted");
    stop_churn(&child);
}

static uint64_t finished_audits(const Wire__Reply *reply)
{
    for (size_t i = 0; i < reply->n_metrics; i++)
        if (reply->metrics[i]->request.len == strlen("check") &&
            memcmp(reply->metrics[i]->request.data, "check", strlen("check")) == 0)
            return reply->metrics[i]->count;
    return 0;
}

/* The daemon finds all the requests waiting when it wakes up, with the audit's first. */
TEST(requests_are_served_in_the_middle_of_an_audit)
{
    make_instance();

    struct raw auditor = raw_open();
    struct raw other = raw_open();

    child_stop(&(struct child){.pid = test_daemon.pid});
    raw_send(&auditor, 0, RAW(CHECK, check));
    raw_send(&other, 0, RAW(METRICS, metrics));
    raw_send(&other, bytes.raw, RAW(DESTROY_ARENA, destroy_arena));
    kill(test_daemon.pid, SIGCONT);

    ck_assert_uint_eq(finished_audits(raw_receive(&other)), 0);
    EXPECT(!raw_receive(&other)->has_error && !hd_deref(client, handles[1]));
    EXPECT(!raw_receive(&auditor)->has_error && auditor.reply->n_problems == 0);
    ck_assert_uint_eq(finished_audits(raw_call(&other, 0, RAW(METRICS, metrics), 0)), 1);
    raw_close(&auditor);
    raw_close(&other);
}

/* The second auditor starts some slices after the first. If their audits overlapped, one of them
 * would always be in the arena. */
TEST_WITH(audits_that_keep_coming_let_a_writer_of_values_in, TEST_ONCE)
{
    hd_builder *builder = make_builder();
    uint32_t op = op_make(CELL_ARRAY, 0);

    values = make_value_arena(0);
    hd_builder_begin_array(builder);
    for (int64_t i = 0; i < 10 * (int64_t)VALUES; i++)
        hd_builder_int(builder, i);
    hd_builder_end(builder);
    make_tree(builder, values);
    bytes = must_create(client, NULL);

    struct raw auditors[] = {raw_open(), raw_open()};
    struct raw writer = raw_open();

    child_stop(&(struct child){.pid = test_daemon.pid});
    raw_send(&auditors[1], bytes.raw, RAW(ALLOCATE, allocate, .size = 16 * MIB, .count = 1));
    for (int i = 0; i < 6; i++)
        raw_send(&auditors[i % 2], 0, RAW(CHECK, check));
    raw_send(&writer, values.raw, RAW(BUILD, build, .last = true, .n_ops = 1, .ops = &op));
    raw_send(&writer, 0, RAW(METRICS, metrics));
    kill(test_daemon.pid, SIGCONT);

    EXPECT(!raw_receive(&writer)->has_error);
    ck_assert_uint_le(finished_audits(raw_receive(&writer)), 1);
    EXPECT(!raw_receive(&auditors[1])->has_error);
    for (int i = 0; i < 6; i++)
        EXPECT(!raw_receive(&auditors[i % 2])->has_error && auditors[i % 2].reply->n_problems == 0);
    raw_close(&auditors[0]);
    raw_close(&auditors[1]);
    raw_close(&writer);
}
