/* Patches, merges, sets, deletes and increments: their results, and their refusals. */
#include "tests/support/documents.h"

#include <inttypes.h>
#include <sys/resource.h>

static const char *const patches[][3] = {
    {"{'a':1}", "[]", "{'a':1}"},
    {"{'a':1}", "[{'op':'add','path':'/b','value':[2],'note':0}]", "{'a':1,'b':[2]}"},
    {"{'a':1,'b':2}", "[{'op':'add','path':'/a','value':null}]", "{'a':null,'b':2}"},
    {"[1,2]",
     "[{'op':'add','path':'/0','value':0},{'op':'add','path':'/3','value':3},"
     "{'op':'add','path':'/-','value':4}]",
     "[0,1,2,3,4]"},
    {"[1,2,3]", "[{'op':'replace','path':'/2','value':9},{'op':'remove','path':'/0'}]", "[2,9]"},
    {"{'a':1,'b':2}", "[{'op':'remove','path':'/a'},{'op':'add','path':'/a','value':3}]",
     "{'b':2,'a':3}"},
    {"{}",
     "[{'op':'add','path':'/a','value':{}},{'op':'add','path':'/a/b','value':1},"
     "{'op':'remove','path':'/a/b'},{'op':'add','path':'/a/c','value':2}]",
     "{'a':{'c':2}}"},
    {"[1,2,3,4]", "[{'op':'move','from':'/1','path':'/3'}]", "[1,3,4,2]"},
    {"{'a':{'b':[1]},'ab':0}", "[{'op':'move','from':'/a','path':'/ab'}]", "{'ab':{'b':[1]}}"},
    {"{'a':{'b':1}}", "[{'op':'move','from':'/a/b','path':'/a'}]", "{'a':1}"},
    {"{'a':1,'b':2}", "[{'op':'move','from':'/a','path':'/a'}]", "{'a':1,'b':2}"},
    {"{'a':{'b':[1]}}",
     "[{'op':'copy','from':'/a','path':'/c'},"
     "{'op':'add','path':'/c/b/-','value':2}]",
     "{'a':{'b':[1]},'c':{'b':[1,2]}}"},
    {"{'a':1}", "[{'op':'copy','from':'','path':'/b'}]", "{'a':1,'b':{'a':1}}"},
    {"{'a':[1]}", "[{'op':'add','path':'/a/-','value':2},{'op':'move','from':'/a','path':''}]",
     "[1,2]"},
    {"1", "[{'op':'replace','path':'','value':{}},{'op':'add','path':'/','value':2}]", "{'':2}"},
    {"{'a/b':{'~1':0}}", "[{'op':'replace','path':'/a~1b/~01','value':1}]", "{'a/b':{'~1':1}}"},
    {"{'a':1,'b':[0.5,-0.0]}", "[{'op':'test','path':'','value':{'b':[0.5,0],'a':1.0}}]",
     "{'a':1,'b':[0.5,-0.0]}"},
    {"[18446744073709551616]",
     "[{'op':'test','path':'/0','value':18446744073709551616},"
     "{'op':'test','path':'/0','value':1.8446744073709552e19}]",
     "[18446744073709551616]"},
};

static void apply_patches(void)
{
    for (size_t i = 0; i < COUNT_OF(patches); i++) {
        load_document(patches[i][0]);
        OK(patch_document(patches[i][1]));
        DOCUMENT_IS(patches[i][2]);
    }
}

TEST(each_operation_of_a_patch_does_what_the_rfc_says)
{
    apply_patches();
}

TEST_WITH(patches_survive_a_collection_before_each_step, TEST_ONCE)
{
    hd_arena arena =
        must_create(client, &(struct hd_arena_options){
                                .name = "doc", .flags = HD_ARENA_VALUES | HD_ARENA_COLLECT_ALWAYS});

    apply_patches();
    load_document("null");
    OK(hd_collect(client, arena));
    ck_assert_uint_eq(count_values(arena), 0);
}

TEST_WITH(a_refused_patch_names_its_operation_and_changes_nothing, TEST_ONCE)
{
    static const struct {
        const char *operation;
        int error;
        const char *message;
    } refusals[] = {
        {"{'op':'test','path':'/a','value':1}", EAGAIN, "2 of 2 (test \"/a\"): the test failed"},
        {"{'op':'test','path':'/b','value':[1,2]}", EAGAIN, "the test failed"},
        {"{'op':'test','path':'/n','value':18446744073709551617}", EAGAIN, "the test failed"},
        {"{'op':'test','path':'/a','value':'2'}", EAGAIN, "the test failed"},
        {"{'op':'remove','path':'/x'}", ENOENT, "(remove \"/x\"): the object at the root has no"},
        {"{'op':'add','path':'/x/y','value':0}", ENOENT, "has no member \"x\""},
        {"{'op':'add','path':'/b/2','value':0}", ENOENT, "has no element \"2\": its length is 1"},
        {"{'op':'add','path':'/b/00','value':0}", ENOENT, "has no element \"00\""},
        {"{'op':'replace','path':'/b/-','value':0}", ENOENT, "has no element \"-\""},
        {"{'op':'add','path':'/a/x','value':0}", ENOENT, "in the int at \"/a\""},
        {"{'op':'move','from':'/b','path':'/b/0'}", EINVAL, "cannot be moved into itself"},
        {"{'op':'copy','path':'/c'}", EINVAL, "it has no \"from\""},
        {"{'op':'add','path':'/c'}", EINVAL, "it has no \"value\""},
        {"{'op':'add','path':1,'value':1}", EINVAL, "its \"path\" must be a string"},
        {"{'op':'add','path':'c','value':1}", EINVAL, "must start with '/'"},
        {"{'op':'remove','path':''}", EINVAL, "the root cannot be removed"},
        {"{'op':'swap'}", EINVAL, "operation 2 of 2: \"swap\" is not one of"},
        {"7", EINVAL, "it must be an object"},
    };
    char patch[200];

    load_document("{'a':1,'b':[1],'n':18446744073709551616}");
    for (size_t i = 0; i < COUNT_OF(refusals); i++) {
        snprintf(patch, sizeof(patch), "[{'op':'replace','path':'/a','value':2},%s]",
                 refusals[i].operation);
        FAILS(patch_document(patch), refusals[i].error);
        ERROR_SAYS(refusals[i].message);
    }
    FAILS(patch_document("{'a':2}"), EINVAL);
    ERROR_SAYS("an array of operations");
    DOCUMENT_IS("{'a':1,'b':[1],'n':18446744073709551616}");
    FAILS(hd_json_patch(client, "none", TEXT("[]")), ENOENT);
}

TEST_WITH(a_merge_joins_objects_and_drops_nulls, TEST_ONCE)
{
    static const char *const merges[][3] = {
        {"{'a':{'b':1,'c':2},'d':3}", "{'a':{'b':null,'e':4},'d':null,'x':null}",
         "{'a':{'c':2,'e':4}}"},
        {"{'a':[1,2]}", "{'a':[null,{'b':null}]}", "{'a':[null,{'b':null}]}"},
        {"{'a':1}", "{'a':{'b':null,'c':{'d':null}}}", "{'a':{'c':{}}}"},
        {"{'a':null}", "{'b':1}", "{'a':null,'b':1}"},
        {"[1]", "{'a':1,'b':null}", "{'a':1}"},
        {"{'a':1}", "null", "null"},
        {"{'a':1}", "{}", "{'a':1}"},
    };

    for (size_t i = 0; i < COUNT_OF(merges); i++) {
        load_document(merges[i][0]);
        OK(hd_json_merge(client, "doc", json(merges[i][1]), strlen(merges[i][1])));
        DOCUMENT_IS(merges[i][2]);
    }
}

TEST_WITH(containers_keep_their_handles_and_a_new_root_leaves_the_old_alone, TEST_ONCE)
{
    hd_handle root;

    load_document("{'a':[1,2],'b':0}");
    OK(hd_name_retain(client, "doc", &root));
    OK(patch_document("[{'op':'remove','path':'/b'},{'op':'remove','path':'/a/0'}]"));
    ck_assert_str_eq(displayed(root), "{\"a\": [2]}");
    OK(patch_document("[{'op':'move','from':'/a','path':''},{'op':'add','path':'/-','value':3}]"));
    DOCUMENT_IS("[2,3]");
    ck_assert_str_eq(displayed(root), "{\"a\": [2]}");
}

TEST(increment_and_delete_change_one_place)
{
    int64_t sum = 0;

    load_document("{'n':1,'list':[5,6],'real':1.0,'big':9223372036854775808}");
    OK(hd_json_increment(client, "doc", "/n", -3, &sum));
    ck_assert_int_eq(sum, -2);
    OK(hd_json_increment(client, "doc", "/new", INT64_MAX, NULL));
    OK(hd_json_increment(client, "doc", "/list/1", 1, NULL));
    FAILS(hd_json_increment(client, "doc", "/new", 1, &sum), ERANGE);
    ERROR_SAYS("overflow");
    FAILS(hd_json_increment(client, "doc", "/n", INT64_MIN, &sum), ERANGE);
    FAILS(hd_json_increment(client, "doc", "/big", 1, &sum), ERANGE);
    FAILS(hd_json_increment(client, "doc", "/real", 1, &sum), EINVAL);
    FAILS(hd_json_increment(client, "doc", "/list/2", 1, &sum), ENOENT);
    OK(hd_json_delete(client, "doc", "/real"));
    OK(hd_json_delete(client, "doc", "/big"));
    OK(hd_json_delete(client, "doc", "/list/0"));
    FAILS(hd_json_delete(client, "doc", "/real"), ENOENT);
    FAILS(hd_json_delete(client, "doc", ""), EINVAL);
    DOCUMENT_IS("{'n':-2,'list':[7],'new':9223372036854775807}");

    load_document("41");
    OK(hd_json_increment(client, "doc", "", 1, &sum));
    ck_assert_int_eq(sum, 42);
    DOCUMENT_IS("42");
}

TEST_WITH(each_small_change_is_one_request, TEST_ONCE)
{
    load_document("{'n':1}");
    status_info(client);
    uint64_t before = status_info(client).requests;
    OK(hd_json_set(client, "doc", "/a", TEXT("{\"b\":[\"c\"]}")));
    OK(hd_json_increment(client, "doc", "/n", 1, NULL));
    OK(hd_json_delete(client, "doc", "/a"));
    OK(patch_document("[{'op':'remove','path':'/n'}]"));
    ck_assert_uint_eq(status_info(client).requests - before, 4 + 1);
}

/* More stores than the journal has entries, and more text than one request takes. */
TEST_WITH(a_patch_may_change_thousands_of_containers, TEST_ONCE)
{
    enum {
        COUNT = 6000
    };
    struct writing text;
    char pointer[32];

    fputs("{\"list\":[[0]", writing_begin(&text));
    for (int i = 1; i < COUNT; i++)
        fprintf(text.file, ",[%d]", i);
    fputs("]}", text.file);
    OK(writing_send(&text, hd_json_load));

    for (int round = 0; round < 2; round++) {
        fputs("[{\"op\":\"copy\",\"from\":\"/list\",\"path\":\"/copy\"}", writing_begin(&text));
        for (int i = 0; i < COUNT; i++)
            fprintf(text.file,
                    json(",{'op':'add','path':'/list/%d/0','value':%d}"
                         ",{'op':'add','path':'/%d.%d','value':%d}"),
                    i, round, round, i / (1 + 9 * round), i);
        fputs("]", text.file);
        OK(writing_send(&text, hd_json_patch));
    }
    ck_assert_str_eq(document_part("/list/5999", 0), "[1,0,5999]");
    ck_assert_str_eq(document_part("/copy/5999", 0), "[0,5999]");
    for (int i = 0; i < COUNT / 10; i++) {
        snprintf(pointer, sizeof(pointer), "/1.%d", i);
        ck_assert_int_eq(strtol(document_part(pointer, 0), NULL, 10), i * 10 + 9);
    }
}

TEST_WITH(a_patch_that_fills_the_arena_changes_nothing, TEST_ONCE)
{
    struct writing text;

    must_create(client, &(struct hd_arena_options){
                            .name = "doc", .flags = HD_ARENA_VALUES, .max_bytes = 256 * KIB});
    load_document("{'a':1,'b':[[]]}");
    fputs(json("[{'op':'replace','path':'/a','value':2}"), writing_begin(&text));
    for (int i = 0; i < 30; i++)
        fputs(json(",{'op':'copy','from':'/b','path':'/b/-'}"), text.file);
    fputs("]", text.file);
    FAILS(writing_send(&text, hd_json_patch), ENOSPC);
    ERROR_SAYS("(copy \"/b/-\")");
    DOCUMENT_IS("{'a':1,'b':[[]]}");

    /* What the refused patch has left is collected as soon as the room is needed. */
    OK(patch_document("[{'op':'copy','from':'/b','path':'/c'}]"));
}

TEST_WITH(a_cycle_cannot_be_copied, TEST_ONCE)
{
    OK(hd_name_bind(client, "doc", make_cycle(make_value_arena(0))));
    FAILS(patch_document("[{'op':'copy','from':'/0','path':'/-'}]"), ERANGE);
    ERROR_SAYS("cycle");
}

TEST(a_watch_hears_of_each_edit_and_of_no_refusal)
{
    struct hd_event event;
    hd_handle root;

    load_document("{'n':1}");
    OK(hd_name_lookup(client, "doc", &root));
    OK(hd_watch_name(client, "doc", NULL));
    OK(hd_json_set(client, "doc", "/a", TEXT("1")));
    OK(hd_json_increment(client, "doc", "/n", 1, NULL));
    FAILS(hd_json_delete(client, "doc", "/x"), ENOENT);
    OK(hd_json_delete(client, "doc", "/a"));
    OK(hd_json_merge(client, "doc", TEXT("{\"n\":0}")));
    OK(hd_json_set(client, "doc", "", TEXT("[]")));
    for (int i = 0; i < 5; i++) {
        EVENTUALLY(hd_event_next(client, &event) == 0);
        ck_assert_uint_eq(event.kind, i < 4 ? HD_EVENT_EDITED : HD_EVENT_NAME);
        EXPECT((event.handle == root) == (i < 4) && strcmp(event.name, "doc") == 0);
    }
    FAILS(hd_event_next(client, &event), EAGAIN);
}

TEST_WITH(documents_share_the_arena_that_they_are_given, TEST_ONCE)
{
    struct hd_publish_options options = {
        .arena = "users", .mode = 0640, .has_group = 1, .group = getgid()};
    hd_arena arena;
    char name[32];

    load_document("0");
    for (int i = 0; i < 100; i++) {
        snprintf(name, sizeof(name), "user.%d", i);
        OK(hd_json_load_with(client, i > 0 ? name : "doc", TEXT("{\"n\":1}"), 0, &options));
    }
    EVENTUALLY(status_info(client).arenas == 1);
    OK(hd_arena_open(client, "users", &arena));
    ck_assert_uint_eq(arena_info(client, arena).mode, 0640);
    load_document("[]"); /* a new version stays where the document is */
    ck_assert_uint_eq(status_info(client).arenas, 1);

    options.mode = 0644;
    FAILS(hd_json_load_with(client, "open", TEXT("1"), 0, &options), EEXIST);
    ERROR_SAYS("mode 0640");
    ck_assert_str_eq(document_part("", 0), "[]");
}

/* Returns the error with which documents that have an arena each run out. */
static int fill_with_documents(void)
{
    struct hd_publish_options shared = {.arena = "shared"};
    char name[32];
    int r = 0;

    OK(hd_json_load_with(client, "first", TEXT("[1]"), 0, &shared));
    for (int i = 0; r == 0 && i < 1000; i++) {
        snprintf(name, sizeof(name), "doc.%d", i);
        r = hd_json_load(client, name, TEXT("[1]"));
    }
    ERROR_SAYS("published into one arena, with --arena (hd_publish_options.arena)");
    OK(hd_json_load_with(client, name, TEXT("[1]"), 0, &shared));
    return r;
}

TEST_WITH(the_error_at_the_limit_of_ids_names_the_remedy, TEST_ONCE | TEST_NO_DAEMON)
{
    setenv("HANDLED_TEST_IDS", "4", 1);
    test_start();
    FAILS(fill_with_documents(), ENOSPC);
}

static void limit_address_space(void)
{
    setrlimit(RLIMIT_AS, &(struct rlimit){64 * GIB, 64 * GIB});
}

TEST_WITH(the_error_at_the_limit_of_address_space_names_the_remedy,
          TEST_ONCE | TEST_NO_DAEMON | TEST_UNSANITIZED)
{
    test_daemon.before_exec = limit_address_space;
    test_start();
    FAILS(fill_with_documents(), ENOMEM);
}

TEST_WITH(the_error_at_the_limit_of_memory_names_the_remedy, TEST_ONCE | TEST_NO_DAEMON)
{
    test_daemon.arguments[0] = "--max-bytes=2M";
    test_start();
    FAILS(fill_with_documents(), ENOSPC);
}
