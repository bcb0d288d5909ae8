/* What readers and writers of one document see of each other, and of a daemon that is killed. */
#include "tests/support/documents.h"

#include <inttypes.h>
#include <signal.h>

#define ROWS 5000

/* [[0],[0],...]: every patch below keeps the first and the last row alike. */
static void load_rows(void)
{
    struct writing text;

    fputs("[[0]", writing_begin(&text));
    for (int i = 1; i < ROWS; i++)
        fputs(",[0]", text.file);
    fputs("]", text.file);
    OK(writing_send(&text, hd_json_load));
}

/* In turn by a replacement, an addition in place, and a new cell. */
static void patch_both_ends(int turn)
{
    static const char *const operations[] = {"{'op':'replace','path':'/%d/0','value':%d}",
                                             "{'op':'add','path':'/%d/-','value':%d}",
                                             "{'op':'remove','path':'/%d/0','value':%d}"};
    struct writing text;

    writing_begin(&text);
    for (int end = 0; end < 2; end++) {
        fputs(end ? "," : "[", text.file);
        fprintf(text.file, json(operations[turn % 3]), end * (ROWS - 1), turn);
    }
    fputs("]", text.file);
    OK(writing_send(&text, hd_json_patch));
}

static void keep_patching(struct child *parent, void *context)
{
    (void)context;
    client = must_connect();
    child_send(parent, 0);
    for (int turn = 0; turn % 3 != 0 || !child_has_spoken(parent); turn++)
        patch_both_ends(turn);
}

TEST(a_reader_beside_a_busy_writer_finishes_and_sees_whole_patches)
{
    load_rows();
    struct child writer = child_start(keep_patching, NULL);
    child_receive(&writer);
    for (int i = 0; i < 200; i++) {
        const char *text = document_part("", 0);
        const char *last = strrchr(text, '[');
        EXPECT(strncmp(text + 1, last, strlen(last) - 1) == 0);
    }
    child_send(&writer, 0);
    child_join(&writer);
}

struct disturbed {
    int calls;
    bool restarts; /* the daemon, in the second call */
    int64_t first, last;
    size_t length;
    bool has_key;
};

/* Changes the document in the middle of each call, as the busiest of writers would. */
static int read_and_disturb(void *context, const hd_guard *guard, hd_view root)
{
    struct disturbed *seen = context;
    char patch[400];

    seen->first = hd_view_int(hd_view_get(guard, root, TEXT("first")));
    snprintf(patch, sizeof(patch),
             "[{'op':'replace','path':'/first','value':%d},{'op':'add','path':'/list/-','value':0},"
             "{'op':'replace','path':'/inner/last','value':%d},"
             "{'op':'move','from':'/keys/%d','path':'/keys/%d'}]",
             seen->calls + 1, seen->calls + 1, seen->calls, seen->calls + 1);
    seen->calls++;
    OK(patch_document(patch));
    usleep(1000);

    hd_view keys = hd_view_get(guard, root, TEXT("keys"));
    char key[24];
    int length = snprintf(key, sizeof(key), "%" PRId64, seen->first);
    seen->has_key = hd_view_type(hd_view_get(guard, keys, key, (size_t)length)) == HD_TYPE_BOOL;
    seen->length = hd_view_length(hd_view_get(guard, root, TEXT("list")));
    seen->last =
        hd_view_int(hd_view_get(guard, hd_view_get(guard, root, TEXT("inner")), TEXT("last")));
    if (seen->calls == 2 && seen->restarts) {
        daemon_kill(&test_daemon);
        daemon_start(&test_daemon);
    }
    return 7;
}

TEST(a_snapshot_is_one_moment_though_every_pass_is_disturbed)
{
    for (int restarts = 0; restarts < 2; restarts++) {
        struct disturbed seen = {.restarts = restarts};
        hd_handle root;

        load_document("{'first':0,'list':[],'keys':{'0':true},'inner':{'last':0}}");
        OK(hd_name_retain(client, "doc", &root));
        ck_assert_int_eq(hd_value_snapshot(client, root, read_and_disturb, &seen), 7);
        ck_assert_int_eq(seen.last, seen.first);
        ck_assert_int_eq((int64_t)seen.length, seen.first);
        EXPECT(seen.has_key && seen.calls <= 4 + restarts);
    }
}

/* The first call is disturbed, so the second one is made with the history. */
static int pause_in_the_history(void *parent, const hd_guard *guard, hd_view root)
{
    static int calls;

    if (++calls == 1) {
        patch_both_ends(3);
        usleep(1000);
    } else if (calls == 2) {
        child_send(parent, 0);
        child_receive(parent);
    }
    return (int)hd_view_length(hd_view_at(guard, root, 0));
}

static void read_and_pause(struct child *parent, void *context)
{
    hd_handle root;

    (void)context;
    client = must_connect();
    OK(hd_name_retain(client, "doc", &root));
    ck_assert_int_eq(hd_value_snapshot(client, root, pause_in_the_history, parent), 1);
}

TEST_WITH(a_stopped_reader_holds_up_nobody_and_keeps_its_moment, TEST_ONCE)
{
    load_rows();
    struct child reader = child_start(read_and_pause, NULL);
    child_receive(&reader);
    child_stop(&reader);
    for (int turn = 0; turn < 3000; turn++)
        patch_both_ends(1);
    kill(reader.pid, SIGCONT);
    child_send(&reader, 0);
    child_join(&reader);
}

#define UPDATES 300

static void swap_until_done(void)
{
    char patch[200];
    int r;

    do {
        long seen = strtol(document_part("/swapped", 0), NULL, 10);
        snprintf(patch, sizeof(patch),
                 "[{'op':'test','path':'/swapped','value':%ld},"
                 "{'op':'replace','path':'/swapped','value':%ld},"
                 "{'op':'add','path':'/list/0','value':0}]",
                 seen, seen + 1);
    } while ((r = patch_document(patch)) == -EAGAIN);
    OK(r);
}

static void update_in_every_way(struct child *parent, void *context)
{
    hd_handle list = *(hd_handle *)context;

    client = must_connect();
    child_send(parent, 0);
    for (int i = 0; i < UPDATES; i++) {
        OK(hd_json_increment(client, "doc", "/counted", 1, NULL));
        swap_until_done();
        OK(hd_value_append(client, list, element_of(list, 0)));
    }
}

TEST(concurrent_changes_lose_no_update_even_across_kills)
{
    struct child writers[3];
    hd_handle root;
    hd_handle list;

    load_document("{'counted':0,'swapped':0,'list':[]}");
    OK(hd_name_lookup(client, "doc", &root));
    OK(hd_json_find(client, root, "/list", &list));
    for (size_t i = 0; i < COUNT_OF(writers); i++)
        writers[i] = child_start(update_in_every_way, &list);
    for (size_t i = 0; i < COUNT_OF(writers); i++)
        child_receive(&writers[i]);
    for (int kills = 0; kills < 5; kills++) {
        usleep(5000);
        daemon_kill(&test_daemon);
        daemon_start(&test_daemon);
    }
    for (size_t i = 0; i < COUNT_OF(writers); i++)
        child_join(&writers[i]);
    ck_assert_str_eq(document_part("/counted", 0), "900");
    ck_assert_str_eq(document_part("/swapped", 0), "900");
    ck_assert_uint_eq(length_of(list), 2 * COUNT_OF(writers) * UPDATES);
}

/* Even rows change in place, and odd ones get new cells. */
static void keep_patching_all_rows(struct child *parent, void *context)
{
    (void)context;
    client = must_connect();
    child_send(parent, 0);
    for (int turn = 1; !child_has_spoken(parent); turn++) {
        struct writing text;
        writing_begin(&text);
        for (int i = 0; i < ROWS; i++) {
            fputs(i > 0 ? "," : "[", text.file);
            if (i % 2)
                fprintf(text.file,
                        json("{'op':'add','path':'/%d/0','value':0},"
                             "{'op':'remove','path':'/%d/1'},"),
                        i, i);
            fprintf(text.file, json("{'op':'replace','path':'/%d/0','value':%d}"), i, turn);
        }
        fputs("]", text.file);
        OK(writing_send(&text, hd_json_patch));
    }
}

static int64_t row_value(const hd_guard *guard, hd_view rows, size_t row)
{
    return hd_view_int(hd_view_at(guard, hd_view_at(guard, rows, row), 0));
}

/* The kill follows the first store of a commit. tests/sim/patches.c crashes at each store. */
TEST_WITH(large_patches_are_whole_after_kills_and_their_sender_carries_on, TEST_ONCE)
{
    hd_handle root;
    hd_guard guard;
    hd_view rows;

    load_rows();
    OK(hd_name_retain(client, "doc", &root));
    struct child writer = child_start(keep_patching_all_rows, NULL);
    child_receive(&writer);
    for (int kills = 0; kills < 12; kills++) {
        OK(hd_guard_open_at(client, root, &guard, &rows));
        for (int64_t before = row_value(&guard, rows, 0); row_value(&guard, rows, 0) == before;)
            continue;
        daemon_kill(&test_daemon);
        hd_guard_close(&guard);
        child_stop(&writer);
        daemon_start(&test_daemon);

        const char *text = document_part("", 0);
        size_t period = strcspn(text, ",");
        EXPECT(strlen(text) == period * ROWS + 1);
        EXPECT(memcmp(text + 1, text + 1 + period, period * (ROWS - 1) - 1) == 0);
        kill(writer.pid, SIGCONT);
    }
    child_send(&writer, 0);
    child_join(&writer);
}
