/* Named documents: publishing, pointers, replacing and dropping. */
#include "tests/support/values.h"

#include <handled/json.h>

/* Lasts until the next call. */
static const char *get(const char *pointer)
{
    static char *text;

    free(text);
    OK(hd_json_get(client, "doc", pointer, 0, &text, NULL));
    return text;
}

static hd_arena arena_named(const char *name)
{
    hd_arena arena;
    OK(hd_arena_open(client, name, &arena));
    return arena;
}

TEST(a_document_outlives_its_loader_and_goes_without_trace)
{
    hd_client *loader = must_connect();
    char *text;

    OK(hd_json_load(loader, "doc", TEXT("{\"a\":[1,2]}")));
    hd_disconnect(loader);
    ck_assert_str_eq(get("/a"), "[1,2]");

    OK(hd_json_drop(client, "doc"));
    ck_assert_int_eq(hd_last_code(), 0);
    must_create(client, &(struct hd_arena_options){.name = "doc"});
    EVENTUALLY(status_info(client).arenas == 1);
    FAILS(hd_json_get(client, "doc", "", 0, &text, NULL), ENOENT);
    ERROR_SAYS("there is no document \"doc\"");
    FAILS(hd_json_drop(client, "doc"), ENOENT);
    FAILS(hd_json_set(client, "doc", "", TEXT("1")), ENOENT);
}

TEST_WITH(a_document_that_is_only_null_keeps_its_arena_until_dropped, TEST_ONCE)
{
    OK(hd_json_load(client, "doc", TEXT("null")));
    ck_assert_int_eq(hd_last_code(), 0);
    OK(hd_collect(client, arena_named("doc")));
    ck_assert_str_eq(get(""), "null");
    OK(hd_json_drop(client, "doc"));
    EVENTUALLY(status_info(client).arenas == 0);
}

TEST_WITH(pointers_follow_rfc_6901, TEST_ONCE)
{
    static const char *const found[][2] = {
        {"/list/0", "10"}, {"/list/1/0", "11"}, {"/", "1"},  {"/a~1b", "2"},
        {"/~01", "3"},     {"/0", "4"},         {"/-", "5"},
    };
    static const char *const missing[][2] = {
        {"/nope/x", "the object at the root has no member \"nope\""},
        {"/list/2", "the array at \"/list\" has no element \"2\": its length is 2"},
        {"/list/01", "no element"},
        {"/list/-", "no element"},
        {"/list/", "no element"},
        {"/list/18446744073709551616", "no element"},
        {"/list/0/x", "in the int at \"/list/0\""},
    };
    char *text;

    OK(hd_json_load(client, "doc",
                    TEXT("{\"list\":[10,[11]],\"\":1,\"a/b\":2,\"~1\":3,\"0\":4,\"-\":5}")));
    for (size_t i = 0; i < COUNT_OF(found); i++)
        ck_assert_str_eq(get(found[i][0]), found[i][1]);
    for (size_t i = 0; i < COUNT_OF(missing); i++) {
        FAILS(hd_json_get(client, "doc", missing[i][0], 0, &text, NULL), ENOENT);
        ERROR_SAYS(missing[i][1]);
    }
    FAILS(hd_json_get(client, "doc", "list", 0, &text, NULL), EINVAL);
    ERROR_SAYS("must start with '/'");
    FAILS(hd_json_get(client, "doc", "/a~", 0, &text, NULL), EINVAL);
    FAILS(hd_json_get(client, "doc", NULL, 0, &text, NULL), EINVAL);
}

TEST(set_replaces_adds_and_appends_and_leaves_no_garbage)
{
    OK(hd_json_load(client, "doc", TEXT("{\"a\":[1],\"b\":2}")));
    OK(hd_json_set(client, "doc", "/a/0", TEXT("{}")));
    OK(hd_json_set(client, "doc", "/a/-", TEXT("true")));
    OK(hd_json_set(client, "doc", "/a/0/x~1y", TEXT("\"new\"")));
    OK(hd_json_set(client, "doc", "/b", TEXT("null")));

    FAILS(hd_json_set(client, "doc", "/a/2", TEXT("[70]")), ENOENT);
    ERROR_SAYS("its length is 2");
    FAILS(hd_json_set(client, "doc", "/c/d", TEXT("[71]")), ENOENT);
    FAILS(hd_json_set(client, "doc", "/b/d", TEXT("[72]")), ENOENT);
    FAILS(hd_json_set(client, "doc", "/\xff", TEXT("[73]")), EINVAL);
    FAILS(hd_json_set(client, "doc", "/b", TEXT("bare")), EINVAL);
    ck_assert_str_eq(get(""), "{\"a\":[{\"x/y\":\"new\"},true],\"b\":null}");
    EVENTUALLY(count_values(arena_named("doc")) == 7);

    OK(hd_json_set(client, "doc", "", TEXT("8")));
    ck_assert_str_eq(get(""), "8");
    EVENTUALLY(count_values(arena_named("doc")) == 1);
}

TEST(a_reader_keeps_a_document_that_is_replaced_and_dropped)
{
    hd_client *writer = must_connect();
    hd_handle old;
    hd_handle part;

    OK(hd_json_load(writer, "doc", TEXT("{\"a\":[\"old\"]}")));
    OK(hd_name_retain(client, "doc", &old));
    OK(hd_json_load(writer, "doc", TEXT("{\"a\":[\"new\"]}")));
    ck_assert_str_eq(get("/a/0"), "\"new\"");
    OK(hd_json_drop(writer, "doc"));
    ck_assert_str_eq(displayed(old), "{\"a\": [\"old\"]}");

    OK(hd_json_find(client, old, "/a", &part));
    OK(hd_release(client, old));
    EVENTUALLY(!is_alive(old));
    ck_assert_str_eq(displayed(part), "[\"old\"]");
    OK(hd_release(client, part));
    EVENTUALLY(status_info(client).arenas == 0);
    hd_disconnect(writer);
}

TEST_WITH(a_document_stays_in_the_arena_that_was_made_for_it, TEST_ONCE)
{
    hd_arena named =
        must_create(client, &(struct hd_arena_options){.name = "doc", .flags = HD_ARENA_VALUES});
    hd_arena other = make_value_arena(0);

    OK(hd_json_load(client, "doc", TEXT("[1]")));
    ck_assert_uint_eq(count_values(named), 2);
    OK(hd_json_drop(client, "doc"));
    ck_assert_uint_eq(count_values(named), 0);

    OK(hd_name_bind(client, "doc", make_int(other, 1)));
    OK(hd_json_load(client, "doc", TEXT("[1]")));
    ck_assert_uint_eq(count_values(other), 2);
}

TEST_WITH(names_and_arenas_of_bytes_are_left_alone, TEST_ONCE)
{
    hd_arena bytes = must_create(client, &(struct hd_arena_options){.name = "frames"});
    hd_handle object = must_alloc(client, bytes, 8);
    hd_handle bound;
    char *text;

    FAILS(hd_json_load(client, "frames", TEXT("1")), EINVAL);
    ERROR_SAYS("\"frames\" belongs to an arena of bytes");
    OK(hd_name_bind(client, "latest", object));
    FAILS(hd_json_load(client, "latest", TEXT("1")), EINVAL);
    ERROR_SAYS("\"latest\" belongs to an object of bytes");
    FAILS(hd_json_get(client, "latest", "", 0, &text, NULL), EINVAL);
    FAILS(hd_json_drop(client, "latest"), EINVAL);
    ERROR_SAYS("not for a document");
    OK(hd_name_lookup(client, "latest", &bound));
    ck_assert_uint_eq(bound, object);
    FAILS(hd_json_load(client, "", TEXT("1")), EINVAL);
    FAILS(hd_json_load(client, NULL, TEXT("1")), EINVAL);
    ck_assert_uint_eq(status_info(client).arenas, 1);
}

static int publish_and_destroy(hd_builder *builder)
{
    int r = hd_builder_publish(builder, client, "doc");
    hd_builder_destroy(builder);
    return r;
}

TEST(a_failed_publication_leaves_no_arena)
{
    hd_arena gone = make_value_arena(0);
    hd_handle stale = make_int(gone, 1);
    hd_builder *builder = make_builder();

    OK(hd_arena_destroy(client, gone));
    FAILS(publish_and_destroy(make_builder()), EINVAL);

    hd_builder_string(builder, TEXT("\xff"));
    FAILS(publish_and_destroy(builder), EINVAL);
    ERROR_SAYS("not UTF-8");
    EVENTUALLY(status_info(client).arenas <= 1);
    FAILS(hd_arena_open(client, "doc", &gone), ENOENT);

    builder = make_builder();
    hd_builder_begin_array(builder);
    hd_builder_int(builder, 1);
    hd_builder_value(builder, stale);
    hd_builder_end(builder);
    int r = publish_and_destroy(builder);
    ck_assert(r == -ESTALE || r == -EINVAL);
    FAILS(hd_arena_open(client, "doc", &gone), ENOENT);
}

TEST_WITH(a_document_that_does_not_fit_leaves_the_old_one, TEST_ONCE)
{
    hd_arena arena = must_create(
        client,
        &(struct hd_arena_options){.name = "doc", .flags = HD_ARENA_VALUES, .max_objects = 10});

    OK(hd_json_load(client, "doc", TEXT("[1]")));
    FAILS(hd_json_load(client, "doc", TEXT("[1,2,3,4,5,6,7,8,9,10,11,12]")), ENOSPC);
    ck_assert_str_eq(get(""), "[1]");
    EVENTUALLY(count_values(arena) == 2);
}

static void load_read_and_drop(struct child *parent, void *context)
{
    char mine[32];

    (void)context;
    snprintf(mine, sizeof(mine), "[%d,[%d]]", getpid(), getpid());
    child_receive(parent);
    for (int round = 0; round < 100; round++) {
        hd_handle root;
        OK(hd_json_load(client, "doc", mine, strlen(mine)));
        int r = hd_name_retain(client, "doc", &root);
        if (r == 0) {
            EXPECT(element_of(root, 0) == element_of(element_of(root, 1), 0));
            OK(hd_release(client, root));
        }
        EXPECT(r == 0 || r == -ENOENT);
        r = hd_name_unbind(client, "doc", NULL);
        EXPECT(r == 0 || r == -ENOENT);
    }
}

static void load_and_drop(struct child *parent, void *context)
{
    (void)context;
    child_receive(parent);
    for (int round = 0; round < 100; round++) {
        OK(hd_json_load(client, "doc", TEXT("[0,[0]]")));
        int r = hd_json_drop(client, "doc");
        if (r != -ENOENT)
            OK(r);
    }
}

TEST(publishers_race_each_other_and_the_end_of_the_arena)
{
    struct child racers[4];

    for (size_t i = 0; i < COUNT_OF(racers); i++)
        racers[i] = child_start(i % 2 ? load_and_drop : load_read_and_drop, NULL);
    for (size_t i = 0; i < COUNT_OF(racers); i++)
        child_send(&racers[i], 0);
    for (size_t i = 0; i < COUNT_OF(racers); i++)
        child_join(&racers[i]);
    EVENTUALLY(status_info(client).arenas == 0);
}

enum {
    LONG_LIST = 50000
};

/* Each version takes several requests. */
static void publish_until_told(struct child *parent, void *context)
{
    (void)context;
    for (int version = 0; !child_has_spoken(parent); version++) {
        hd_builder *builder = make_builder();
        hd_builder_begin_array(builder);
        for (int i = 0; i < LONG_LIST; i++)
            hd_builder_int(builder, version);
        hd_builder_end(builder);
        OK(publish_and_destroy(builder));
        if (version == 0)
            child_send(parent, 0);
    }
}

TEST(a_document_is_whole_whenever_the_daemon_is_killed)
{
    struct child publisher = child_start(publish_until_told, NULL);
    hd_handle root;

    child_receive(&publisher);
    for (int round = 0; round < 8; round++) {
        usleep(round * 2000);
        daemon_kill(&test_daemon);
        daemon_start(&test_daemon);
        OK(hd_name_retain(client, "doc", &root));
        ck_assert_int_eq(int_of(element_of(root, LONG_LIST - 1)), int_of(element_of(root, 0)));
        OK(hd_release(client, root));
    }
    child_send(&publisher, 0);
    child_join(&publisher);
    EVENTUALLY(count_values(arena_named("doc")) == 2);
}

TEST_WITH(a_read_only_client_reads_documents_and_changes_none, TEST_ONCE)
{
    hd_client *reader;
    char *text;

    OK(hd_json_load(client, "doc", TEXT("{\"a\":1}")));
    OK(hd_connect_with(&(struct hd_connect_options){.flags = HD_CONNECT_READ_ONLY}, &reader));
    OK(hd_json_get(reader, "doc", "/a", 0, &text, NULL));
    ck_assert_str_eq(text, "1");
    free(text);
    FAILS(hd_json_load(reader, "doc", TEXT("2")), EACCES);
    FAILS(hd_json_load(reader, "other", TEXT("2")), EACCES);
    FAILS(hd_json_set(reader, "doc", "/a", TEXT("2")), EACCES);
    FAILS(hd_json_drop(reader, "doc"), EACCES);
    hd_disconnect(reader);
    ck_assert_str_eq(get(""), "{\"a\":1}");
}
