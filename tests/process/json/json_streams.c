/* Large documents, which the daemon builds while they are still being parsed or written. */
#include "proto/build.h"
#include "shm/table.h"
#include "tests/support/documents.h"
#include "tests/support/raw.h"

#define ROWS 6000U

static hd_arena arena_of_document(void)
{
    hd_arena arena;
    OK(hd_arena_open(client, "doc", &arena));
    return arena;
}

static void write_rows(FILE *file, unsigned rows)
{
    for (unsigned i = 0; i < rows; i++)
        fprintf(file, "{\"id\":%u,\"name\":\"%0*u\",\"tags\":[\"\",%u.5,null,{}]},", i,
                (int)(i % 300), i, i % 7);
}

/* Containers at several depths are open across many slices, and their keys come again. */
static void write_nested(FILE *file)
{
    for (int level = 0; level < 4; level++) {
        fprintf(file, "{\"again\":[\"first %d\"],\"rows\":[", level);
        write_rows(file, ROWS / 4);
        fprintf(file, "\"%070000d\",1%070000d],\"again\":\"first %d\",\"deeper\":", level, 0,
                level);
    }
    fputs("{", file);
    for (unsigned i = 0; i < ROWS; i++)
        fprintf(file, "\"key %u\":true,", i % (ROWS - 100));
    fputs("\"\":0}}}}}", file);
}

static void write_more_than_the_places(FILE *file)
{
    fputs("[[0],[", file);
    for (unsigned i = 0; i < ASIDE_PLACES + ROWS; i++)
        fprintf(file, "%u,", i % 1000);
    fputs("[]],0]", file);
}

static void check_loads_as_if_parsed_first(void (*write)(FILE *file))
{
    hd_builder *builder = make_builder();
    hd_arena other = make_value_arena(0);
    struct writing writing;
    char *expected;

    write(writing_begin(&writing));
    fflush(writing.file);
    OK(hd_json_parse(builder, writing.text, writing.length));
    OK(hd_json_format(client, make_tree(builder, other), 0, &expected, NULL));
    OK(writing_send(&writing, hd_json_load));
    EXPECT(strcmp(document_part("", 0), expected) == 0);
    OK(hd_collect(client, other));
    OK(hd_collect(client, arena_of_document()));
    ck_assert_uint_eq(count_values(arena_of_document()), count_values(other));
    free(expected);
}

TEST(a_large_document_is_the_tree_that_parsing_it_first_gives)
{
    check_loads_as_if_parsed_first(write_nested);
    check_loads_as_if_parsed_first(write_more_than_the_places);
}

static int load_rows(const char *last)
{
    struct writing writing;

    fputs("[", writing_begin(&writing));
    write_rows(writing.file, ROWS);
    fputs(last, writing.file);
    return writing_send(&writing, hd_json_load);
}

TEST_WITH(a_late_error_in_the_text_leaves_nothing, TEST_ONCE)
{
    hd_arena arena;

    FAILS(load_rows("\n?]"), EINVAL);
    ERROR_SAYS("line 2, column 1");
    FAILS(hd_arena_open(client, "doc", &arena), ENOENT);

    load_document("['old']");
    FAILS(load_rows("\n?]"), EINVAL);
    DOCUMENT_IS("['old']");
    ck_assert_uint_eq(count_values(arena_of_document()), 2);
}

TEST_WITH(an_error_in_the_text_is_reported_before_a_lack_of_room, TEST_ONCE)
{
    hd_arena arena = must_create(
        client,
        &(struct hd_arena_options){.name = "doc", .flags = HD_ARENA_VALUES, .max_objects = 100});

    load_document("['old']");
    FAILS(load_rows("?]"), EINVAL);
    FAILS(load_rows("0]"), ENOSPC);
    EXPECT(!strstr(hd_last_error(), "column"));
    DOCUMENT_IS("['old']");
    EVENTUALLY(count_values(arena) == 2);
}

TEST_WITH(a_late_error_spares_an_arena_that_awaits_its_first_value, TEST_ONCE)
{
    uint32_t flags = HD_ARENA_VALUES | HD_ARENA_PERSISTENT | HD_ARENA_UNTIL_EMPTY;
    hd_arena arena = must_create(client, &(struct hd_arena_options){.name = "doc", .flags = flags});

    FAILS(load_rows("?]"), EINVAL);
    ck_assert_uint_eq(arena_info(client, arena).allocations, 0);
    OK(load_rows("0]"));
    ck_assert_uint_eq(arena_of_document().raw, arena.raw);
}

/* A writer of ROWS rows of ten numbers, which does something once most of them are sent. */
struct interrupted {
    void (*midway)(void);
    unsigned calls;
};

static int write_with_interruption(void *context, hd_builder *builder)
{
    struct interrupted *writer = context;

    hd_builder_begin_array(builder);
    for (unsigned row = 0; row < ROWS; row++) {
        if (row == ROWS - 10 && writer->calls++ == 0)
            writer->midway();
        hd_builder_begin_array(builder);
        for (int i = 0; i < 10; i++)
            hd_builder_int(builder, row);
        hd_builder_end(builder);
    }
    return hd_builder_end(builder);
}

static unsigned publish_with(void (*midway)(void))
{
    struct interrupted writer = {midway, 0};

    OK(hd_publish_from(client, "doc", NULL, write_with_interruption, &writer));
    ck_assert_str_eq(document_part("/17/9", 0), "17");
    EVENTUALLY(count_values(arena_of_document()) == 1 + 2 * ROWS);
    return writer.calls;
}

/* A full collection marks, since the arena has had a cycle. */
static void collect_and_audit(void)
{
    OK(hd_collect(client, arena_of_document()));
    EXPECT(count_values(arena_of_document()) > ROWS);
    DOCUMENT_IS("[[]]");
    daemon_audit(&test_daemon);
}

static void restart_daemon(void)
{
    daemon_kill(&test_daemon);
    daemon_start(&test_daemon);
}

static void destroy_arena(void)
{
    OK(hd_arena_destroy(client, arena_of_document()));
}

TEST(what_is_sent_ahead_is_unseen_and_survives_a_collection)
{
    load_document("[[]]");
    OK(hd_release(client, make_cycle(arena_of_document())));
    ck_assert_uint_eq(publish_with(collect_and_audit), 1);
}

TEST(a_tree_is_written_again_if_what_was_sent_is_lost)
{
    ck_assert_uint_eq(publish_with(restart_daemon), 2);
    ck_assert_uint_eq(publish_with(destroy_arena), 2);
}

static struct child *parent_of_publisher;

static void wait_to_be_killed(void)
{
    child_send(parent_of_publisher, 0);
    child_receive(parent_of_publisher);
}

static void publish_until_killed(struct child *parent, void *context)
{
    (void)context;
    parent_of_publisher = parent;
    publish_with(wait_to_be_killed);
}

static void kill_a_publisher(void)
{
    struct child publisher = child_start(publish_until_killed, NULL);

    child_receive(&publisher);
    child_kill(&publisher);
}

TEST(a_publisher_that_is_killed_midway_leaves_nothing)
{
    kill_a_publisher();
    EVENTUALLY(status_info(client).arenas == 0);

    load_document("['old']");
    kill_a_publisher();
    EVENTUALLY(count_values(arena_of_document()) == 2);
    DOCUMENT_IS("['old']");
}

TEST_WITH(a_publisher_that_dies_before_its_first_value_leaves_no_arena, TEST_ONCE)
{
    struct raw raw = raw_open();

    raw_call(&raw, 0,
             RAW(CREATE_ARENA, create_arena, .has_flags = true,
                 .flags = ARENA_PERSISTENT | ARENA_VALUES | ARENA_UNTIL_EMPTY,
                 .has_for_document = true, .for_document = true),
             0);
    ck_assert_uint_eq(status_info(client).arenas, 1);
    raw_close(&raw);
    EVENTUALLY(status_info(client).arenas == 0);
}

TEST_WITH(ops_that_misuse_a_place_are_refused, TEST_ONCE)
{
    const uint32_t array = op_make(CELL_ARRAY, 0);
    struct {
        const char *cause;
        size_t count;
        uint32_t ops[5];
    } cases[] = {
        {"not whole", 1, {op_set_aside(0)}},
        {"not whole", 2, {op_make(CELL_ARRAY, 1), op_set_aside(0)}},
        {"is not free", 2, {array, op_set_aside(ASIDE_PLACES)}},
        {"is not free", 4, {array, op_set_aside(3), array, op_set_aside(3)}},
        {"ends too soon", 2, {array, op_set_aside(0)}},
        {"no value", 1, {op_take(0)}},
        {"no value", 5, {array, op_set_aside(0), op_make(CELL_ARRAY, 2), op_take(0), op_take(0)}},
        {"no value", 4, {array, op_set_aside(0), op_make(CELL_OBJECT, 1), op_take(0)}},
        {"unknown string", 1, {op_make(BUILD_REPEAT, 0)}},
    };
    hd_arena arena = make_value_arena(0);
    struct raw raw = raw_open();

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        raw_call(&raw, arena.raw,
                 RAW(BUILD, build, .last = true, .n_ops = cases[i].count, .ops = cases[i].ops),
                 EINVAL);
        CONTAINS(raw_message(&raw), cases[i].cause);
    }
    EVENTUALLY(count_values(arena) == 0);
    raw_close(&raw);
}
