#include "tests/mishaps/scene.h"

#include "tests/support/witness.h"

#include <handled/json.h>
#include <inttypes.h>

#define SIZE 64
#define DESCRIBE(...) snprintf(out.text, sizeof(out.text), __VA_ARGS__)

struct scene scene;
hd_client *caller;
char trial_text[256];

void scene_open(bool has_document)
{
    hd_builder *builder = make_builder();

    scene.bytes = must_create(client, NULL);
    scene.object = witness_new(client, scene.bytes, SIZE);
    scene.other = witness_new(client, scene.bytes, SIZE);
    scene.bystander = witness_new(client, scene.bytes, SIZE);
    scene.rivals = witness_new(client, scene.bytes, SIZE);
    MUST(hd_name_bind(client, NAME, scene.object));

    scene.values = make_value_arena(0);
    MUST(hd_json_parse(builder, TEXT("[[1,2],{\"key\":3},\"leaf\"]")));
    scene.root = make_tree(builder, scene.values);
    scene.array = element_of(scene.root, 0);
    scene.members = element_of(scene.root, 1);
    scene.leaf = element_of(scene.root, 2);
    MUST(hd_value_new_placeholder(client, scene.values, &scene.placeholder));
    MUST(hd_value_append(client, scene.root, scene.placeholder));
    MUST(hd_release(client, scene.placeholder));
    if (has_document)
        MUST(hd_json_load(client, DOCUMENT, TEXT("{\"by\":\"scene\"}")));
}

static const char *holder_of(const char *name)
{
    hd_handle handle;

    if (hd_name_lookup(client, name, &handle) == -ENOENT)
        return "nothing";
    if (handle == scene.rivals)
        return "the rival's";
    return handle == scene.object ? "the object" : "another";
}

static int copy_owner(void *out, const struct hd_object_info *info)
{
    *(uint32_t *)out = info->owner;
    return 0;
}

static int copy_queue(void *out, const struct hd_queue_info *info)
{
    *(struct hd_queue_info *)out = *info;
    return 0;
}

static struct description describe_objects(void)
{
    struct description out = {"destroyed"};
    struct hd_queue_info queue = {0};
    uint32_t owner = 0;

    if (!hd_deref(client, scene.bystander) && !hd_deref(client, scene.rivals))
        return out;
    REQUIRE(witness_is_intact(client, scene.bystander), "%s", "a bystander was harmed");
    struct hd_arena_info info = arena_info(client, scene.bytes);
    hd_object_inspect(client, scene.other, copy_owner, &owner);
    MUST(hd_queue_list(client, scene.bytes, copy_queue, &queue));
    DESCRIBE("%" PRIu64 " objects, mode %o, group %u, the other one %s and %s, %u ends, %u waiting",
             info.objects, info.mode, info.gid,
             witness_is_intact(client, scene.other) ? "intact" : "gone",
             owner ? "owned" : "unowned", queue.ends, (unsigned)queue.depth);
    return out;
}

struct description scene_describe(enum part part)
{
    struct description out = {"none"};
    CLEANUP(free_pointer) char *text = NULL;
    CLEANUP(free_pointer) char *count = NULL;
    hd_arena arena;

    if (part == PART_OBJECTS) {
        out = describe_objects();
    } else if (part == PART_VALUES) {
        MUST(hd_collect(client, scene.values));
        DESCRIBE("%" PRIu64 " values, %.100s", count_values(scene.values), displayed(scene.root));
    } else if (part == PART_NAMES) {
        DESCRIBE("%s, %s", holder_of(NAME), holder_of(FREE_NAME));
    } else if (part == PART_DOCUMENT) {
        if (hd_json_get(client, DOCUMENT, "/by", 0, &text, NULL) != -ENOENT)
            DESCRIBE("%.100s", text ? text : hd_last_error());
        if (hd_json_get(client, DOCUMENT, "/count", 0, &count, NULL) == 0)
            DESCRIBE("counted to %.20s", count);
    } else if (hd_arena_open(client, NEW_ARENA, &arena) == 0) {
        DESCRIBE("an arena");
    }
    return out;
}

void scene_close(void)
{
    struct hd_status_info status;

    hd_queue_close(scene.end);
    scene.end = NULL;
    hd_json_drop(client, DOCUMENT);
    MUST(hd_release(client, scene.root));
    MUST(hd_collect(client, scene.values));
    SOON(count_values(scene.values) == 0, "%" PRIu64 " values are left",
         count_values(scene.values));
    MUST(hd_arena_destroy(client, scene.values));
    MUST(hd_arena_destroy(client, scene.bytes));
    SOON((status = status_info(client)).arenas == 0 && status.names == 0 && status.clients == 3,
         "%" PRIu64 " arenas and %" PRIu64 " names are left, and %" PRIu64 " clients of 3",
         status.arenas, status.names, status.clients);
}
