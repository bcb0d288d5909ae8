#include "tests/mishaps/calls.h"

#include "tests/mishaps/mishap.h"

#include <handled/json.h>
#include <handled/save.h>

#define MANY 9000U        /* objects: three requests */
#define SMALL_OBJECTS 40U /* enough for the library to ask for stock */
#define LARGE_JSON_ROWS 790U
#define LARGE_TREE_TEXTS 4U /* of 60 KiB each: several requests */

/* What a call hands over. */
static hd_handle handle, handles[MANY];
static hd_arena arena;
static uint64_t watch;
static hd_client *extra;
static struct hd_message message;

int connect_caller(hd_client **out)
{
    return hd_connect_with(&(struct hd_connect_options){.interrupt_check = mishap_interrupt_check},
                           out);
}

/* ---- Before and after ---- */

/* With a queued free, which the disconnection has to send. */
static void connect_extra(void)
{
    MUST(connect_caller(&extra));
    MUST(hd_free_later(extra, must_alloc(extra, must_create(extra, NULL), 8)));
}

static void disconnect_extra(void)
{
    hd_disconnect(extra);
}

static void adopt_other(void)
{
    MUST(hd_adopt(caller, scene.other));
}

static void watch_name(void)
{
    MUST(hd_watch_name(caller, NAME, &watch));
}

static void watch_and_cause_event(void)
{
    watch_name();
    MUST(hd_name_set(client, NAME, scene.other, NULL));
}

static void unwatch(void)
{
    MUST(hd_unwatch(caller, watch));
}

static void make_value(void)
{
    MUST(hd_value_new_array(caller, scene.values, &handle));
}

static void release(void)
{
    MUST(hd_release(caller, handle));
}

static void free_one(void)
{
    REQUIRE(hd_writable(caller, handle) == 0, "the new handle is dead: %s", hd_last_error());
    MUST(hd_free(caller, handle));
}

static void free_many(void)
{
    for (size_t i = 0; i < MANY; i++)
        REQUIRE(hd_deref(caller, handles[i]), "object %zu is dead", i);
    MUST(hd_free_many(caller, handles, MANY));
}

static void destroy_arena(void)
{
    MUST(hd_arena_destroy(caller, arena));
}

static void make_queue(void)
{
    MUST(hd_queue_create(client, scene.bytes, NULL, &scene.queue));
}

static void open_end(void)
{
    make_queue();
    MUST(hd_queue_open(caller, scene.queue, &scene.end));
}

static void fill_hands(void)
{
    open_end();
    send_number(scene.end, 1);
    must_receive(scene.end);
    loan_number(scene.end, 2);
}

static void close_end(void)
{
    hd_queue_close(scene.end);
    scene.end = NULL;
}

static void give_up_loan(void)
{
    REQUIRE(hd_deref(caller, message.handle) == message.data, "%s", "the loan is dead");
    MUST(hd_queue_done(scene.end, &message));
}

static void take_loan(void)
{
    open_end();
    message = loan_number(scene.end, 1);
}

/* ---- Calls that take more than one expression ---- */

static int create_arena(uint32_t flags)
{
    return hd_arena_create(caller, &(struct hd_arena_options){.name = NEW_ARENA, .flags = flags},
                           &arena);
}

static int alloc_small_objects(void)
{
    int r = 0;

    memset(handles, 0, SMALL_OBJECTS * sizeof(handles[0]));
    for (size_t i = 0; r == 0 && i < SMALL_OBJECTS; i++)
        r = hd_alloc(caller, scene.bytes, 32, &handles[i]);
    return r;
}

static void free_small_objects(void)
{
    MUST(hd_free_many(caller, handles, SMALL_OBJECTS));
}

static int with_large_tree(bool publishes)
{
    static char text[60 * KIB];
    hd_builder *builder = make_builder();

    hd_builder_begin_object(builder);
    hd_builder_key(builder, TEXT("by"));
    hd_builder_string(builder, TEXT("caller"));
    for (size_t i = 0; i < LARGE_TREE_TEXTS; i++) {
        memset(text, 'a' + (int)i, sizeof(text));
        hd_builder_key(builder, text, 1);
        hd_builder_string(builder, text, sizeof(text));
    }
    hd_builder_end(builder);
    int r = publishes ? hd_builder_publish(builder, caller, DOCUMENT)
                      : hd_builder_commit(builder, caller, scene.values, &handle);
    hd_builder_destroy(builder);
    return r;
}

/* Long enough to be sent while it is parsed, in two slices. */
static int load_large_json(void)
{
    static char text[64 * KIB];
    char *end = stpcpy(text, "{\"by\":\"caller\",\"rows\":[");

    for (size_t i = 0; i < LARGE_JSON_ROWS; i++)
        end = stpcpy(end, "[0,1,2,3,4,5,6,7,8,9,0,1,2,3,4,5,6,7,8,\"a\"],");
    end = stpcpy(end, "0]}");
    return hd_json_load(caller, DOCUMENT, text, (size_t)(end - text));
}

static int get_json(void)
{
    CLEANUP(free_pointer) char *text = NULL;
    return hd_json_get(caller, DOCUMENT, "/by", 0, &text, NULL);
}

static int format_value(bool as_json)
{
    CLEANUP(free_pointer) char *text = NULL;
    return as_json ? hd_json_format(caller, scene.array, 0, &text, NULL)
                   : hd_value_format(caller, scene.array, HD_FORMAT_DISPLAY, &text);
}

static int pin(hd_handle pinned)
{
    HD_SCOPE(scope, caller);
    return hd_pin(&scope, pinned) ? 0 : hd_last_code();
}

static int open_guard(void)
{
    hd_guard guard;

    int r = hd_guard_open(caller, scene.values, &guard);
    hd_guard_close(&guard);
    return r;
}

static int free_later_and_flush(void)
{
    int r = hd_free_later(caller, scene.other);
    return r < 0 ? r : hd_flush(caller);
}

static int finish_and_flush(void)
{
    int r = hd_queue_done(scene.end, &message);
    return r < 0 ? r : hd_flush(caller);
}

#define VISITOR(name, ...)                      \
    static int name(void *context, __VA_ARGS__) \
    {                                           \
        (void)context, (void)item;              \
        return 0;                               \
    }
VISITOR(on_status, const struct hd_status_info *item)
VISITOR(on_arena, const struct hd_arena_info *item)
VISITOR(on_client, const struct hd_client_info *item)
VISITOR(on_hold, const struct hd_hold_info *item)
VISITOR(on_metric, const struct hd_request_metrics *item)
VISITOR(on_object, const struct hd_object_info *item)
VISITOR(on_queue, const struct hd_queue_info *item)
VISITOR(on_message, const struct hd_message_info *item)
VISITOR(on_problem, const char *item)
VISITOR(on_name, const char *item, hd_handle named __attribute__((unused)))

/* A save cannot outlast the daemon's restart, and says so. */
static int save(void)
{
    CLEANUP(close_fd) int fd = open("/dev/null", O_WRONLY | O_CLOEXEC);
    int r = hd_save(caller, fd, NULL, NULL);

    return r == -ECONNRESET ? hd_save(caller, fd, NULL, NULL) : r;
}

/* ROW(name, the call, flags, prepare, give_back). Each caller is new, so a call's first use of an
 * arena sends a request too. That is the only request of the calls that read; a few stand for all.
 */
// clang-format off
#define ROWS(ROW) \
    ROW(connect, connect_caller(&extra), CONNECTS, NULL, disconnect_extra) \
    ROW(disconnect, (hd_disconnect(extra), 0), 0, connect_extra, NULL) \
    ROW(arena_create, create_arena(0), ON_NEW_ARENA, NULL, destroy_arena) \
    ROW(arena_create_persistent, create_arena(HD_ARENA_PERSISTENT), ON_NEW_ARENA, NULL, destroy_arena) \
    ROW(arena_open, hd_arena_open(caller, DOCUMENT, &arena), HAS_DOCUMENT, NULL, NULL) \
    ROW(arena_destroy, hd_arena_destroy(caller, scene.bytes), CHANGES, NULL, NULL) \
    ROW(alloc, hd_alloc(caller, scene.bytes, 20000, &handle), 0, NULL, free_one) \
    ROW(alloc_from_stock, alloc_small_objects(), IS_SERIES, NULL, free_small_objects) \
    ROW(alloc_many, hd_alloc_many(caller, scene.bytes, 16, MANY, handles), 0, NULL, free_many) \
    ROW(alloc_with, hd_alloc_with(caller, scene.bytes, 16, 1, &(struct hd_alloc_options){.type = "tag", .flags = HD_ALLOC_OWNED}, &handle), 0, NULL, free_one) \
    ROW(deref, hd_deref(caller, scene.object) ? 0 : hd_last_code(), 0, NULL, NULL) \
    ROW(explain, hd_explain(caller, scene.object, &(enum hd_state){0}), 0, NULL, NULL) \
    ROW(free, hd_free(caller, scene.other), CHANGES, NULL, NULL) \
    ROW(free_many, hd_free_many(caller, (hd_handle[]){scene.other, scene.object}, 2), CHANGES, NULL, NULL) \
    ROW(flush, free_later_and_flush(), CHANGES | IS_QUEUED, NULL, NULL) \
    ROW(clone, hd_clone(caller, scene.object, &handle), 0, NULL, free_one) \
    ROW(adopt, hd_adopt(caller, scene.other), CHANGES, NULL, NULL) \
    ROW(disown, hd_disown(caller, scene.other), CHANGES, adopt_other, NULL) \
    ROW(foreign_create, hd_foreign_create(caller, scene.bytes, 7, &handle), 0, NULL, free_one) \
    ROW(name_bind, hd_name_bind(caller, FREE_NAME, scene.other), CHANGES, NULL, NULL) \
    ROW(name_set, hd_name_set(caller, NAME, scene.other, NULL), CHANGES | ON_NAME, NULL, NULL) \
    ROW(name_replace, hd_name_replace(caller, NAME, scene.object, scene.other, NULL), CHANGES | ON_NAME, NULL, NULL) \
    ROW(name_unbind, hd_name_unbind(caller, NAME, NULL), CHANGES | ON_NAME, NULL, NULL) \
    ROW(name_lookup, hd_name_lookup(caller, NAME, &handle), ON_NAME, NULL, NULL) \
    ROW(name_retain, hd_name_retain(caller, DOCUMENT, &handle), HAS_DOCUMENT | ON_DOCUMENT, NULL, release) \
    ROW(name_wait, hd_name_wait(caller, NAME, 60000, &handle), ON_NAME, NULL, NULL) \
    ROW(name_list, hd_name_list(caller, on_name, NULL), ON_NAME, NULL, NULL) \
    ROW(watch_name, hd_watch_name(caller, NAME, &watch), WATCHES | ON_NAME, NULL, unwatch) \
    ROW(watch_handle, hd_watch_handle(caller, scene.other, &watch), WATCHES, NULL, unwatch) \
    ROW(unwatch, hd_unwatch(caller, watch), WATCHES, watch_name, NULL) \
    ROW(event_next, hd_event_next(caller, &(struct hd_event){0}), 0, watch_and_cause_event, NULL) \
    ROW(pin, pin(scene.object), 0, NULL, NULL) \
    ROW(retain, hd_retain(caller, handle = scene.array, NULL), 0, NULL, release) \
    ROW(release, hd_release(caller, handle), CHANGES, make_value, NULL) \
    ROW(guard_open, open_guard(), 0, NULL, NULL) \
    ROW(value_new_int, hd_value_new_int(caller, scene.values, INT64_MAX, &handle), 0, NULL, release) \
    ROW(value_new_string, hd_value_new_string(caller, scene.values, TEXT(SHARED_TEXT), &handle), 0, NULL, release) \
    ROW(value_new_object, hd_value_new_object(caller, scene.values, &handle), 0, NULL, release) \
    ROW(value_new_placeholder, hd_value_new_placeholder(caller, scene.values, &handle), 0, NULL, release) \
    ROW(builder_commit, with_large_tree(false), 0, NULL, release) \
    ROW(builder_publish, with_large_tree(true), CHANGES | ON_DOCUMENT, NULL, NULL) \
    ROW(value_append, hd_value_append(caller, scene.array, scene.leaf), CHANGES, NULL, NULL) \
    ROW(value_set_at, hd_value_set_at(caller, scene.array, 0, scene.leaf), CHANGES, NULL, NULL) \
    ROW(value_remove_at, hd_value_remove_at(caller, scene.array, 0), CHANGES, NULL, NULL) \
    ROW(value_set, hd_value_set(caller, scene.members, TEXT("more"), scene.leaf), CHANGES, NULL, NULL) \
    ROW(value_remove, hd_value_remove(caller, scene.members, TEXT("key")), CHANGES, NULL, NULL) \
    ROW(value_fill, hd_value_fill(caller, scene.placeholder, scene.array), CHANGES, NULL, NULL) \
    ROW(value_format, format_value(false), 0, NULL, NULL) \
    ROW(collect, hd_collect(caller, scene.values), 0, NULL, NULL) \
    ROW(json_format, format_value(true), 0, NULL, NULL) \
    ROW(json_find, hd_json_find(caller, scene.root, "/1/key", &handle), 0, NULL, release) \
    ROW(json_load, hd_json_load(caller, DOCUMENT, TEXT("{\"by\":\"caller\"}")), CHANGES | ON_DOCUMENT, NULL, NULL) \
    ROW(json_load_again, hd_json_load(caller, DOCUMENT, TEXT("{\"by\":\"caller\"}")), CHANGES | HAS_DOCUMENT | ON_DOCUMENT, NULL, NULL) \
    ROW(json_load_large, load_large_json(), CHANGES | ON_DOCUMENT, NULL, NULL) \
    ROW(json_load_large_again, load_large_json(), CHANGES | HAS_DOCUMENT | ON_DOCUMENT, NULL, NULL) \
    ROW(json_get, get_json(), HAS_DOCUMENT | ON_DOCUMENT, NULL, NULL) \
    ROW(json_set, hd_json_set(caller, DOCUMENT, "/by", TEXT("\"caller\"")), CHANGES | HAS_DOCUMENT | ON_DOCUMENT, NULL, NULL) \
    ROW(json_delete, hd_json_delete(caller, DOCUMENT, "/by"), CHANGES | HAS_DOCUMENT | ON_DOCUMENT, NULL, NULL) \
    ROW(json_increment, hd_json_increment(caller, DOCUMENT, "/count", 1, NULL), CHANGES | HAS_DOCUMENT | ON_DOCUMENT, NULL, NULL) \
    ROW(json_patch, hd_json_patch(caller, DOCUMENT, TEXT("[{\"op\":\"move\",\"from\":\"/by\",\"path\":\"/was\"}]")), CHANGES | HAS_DOCUMENT | ON_DOCUMENT, NULL, NULL) \
    ROW(json_merge, hd_json_merge(caller, DOCUMENT, TEXT("{\"by\":null,\"for\":[1]}")), CHANGES | HAS_DOCUMENT | ON_DOCUMENT, NULL, NULL) \
    ROW(json_drop, hd_json_drop(caller, DOCUMENT), CHANGES | HAS_DOCUMENT | ON_DOCUMENT, NULL, NULL) \
    ROW(queue_create, hd_queue_create(caller, scene.bytes, NULL, &handle), 0, NULL, free_one) \
    ROW(queue_open, hd_queue_open(caller, scene.queue, &scene.end), 0, make_queue, close_end) \
    ROW(queue_close, (close_end(), 0), CHANGES | IS_QUEUED, fill_hands, NULL) \
    ROW(queue_loan, hd_queue_loan(scene.end, 20000, &message), 0, open_end, give_up_loan) \
    ROW(queue_loan_within, hd_queue_loan_within(scene.end, 8, 0, &message), 0, open_end, give_up_loan) \
    ROW(queue_done, finish_and_flush(), CHANGES | IS_QUEUED, take_loan, NULL) \
    ROW(queue_list, hd_queue_list(caller, (hd_arena){0}, on_queue, NULL), 0, make_queue, NULL) \
    ROW(queue_inspect, hd_queue_inspect(caller, scene.queue, on_queue, NULL), 0, make_queue, NULL) \
    ROW(queue_list_messages, hd_queue_list_messages(caller, scene.queue, on_message, NULL), 0, fill_hands, NULL) \
    ROW(status, hd_status(caller, on_status, NULL), 0, NULL, NULL) \
    ROW(arena_list, hd_arena_list(caller, on_arena, NULL), 0, NULL, NULL) \
    ROW(arena_inspect, hd_arena_inspect(caller, scene.bytes, on_arena, NULL), 0, NULL, NULL) \
    ROW(object_inspect, hd_object_inspect(caller, scene.object, on_object, NULL), 0, NULL, NULL) \
    ROW(client_list, hd_client_list(caller, on_client, NULL), 0, NULL, NULL) \
    ROW(hold_list, hd_hold_list(caller, scene.values, on_hold, NULL), 0, NULL, NULL) \
    ROW(metrics, hd_metrics(caller, on_metric, NULL), 0, NULL, NULL) \
    ROW(check, hd_check(caller, on_problem, NULL), 0, NULL, NULL) \
    ROW(save, save(), 0, NULL, NULL) \
    ROW(arena_chmod, hd_arena_chmod(caller, scene.bytes, 0660), CHANGES, NULL, NULL) \
    ROW(arena_chown, hd_arena_chown(caller, scene.bytes, HD_UNCHANGED, getgid() + 1), CHANGES, NULL, NULL) \
    ROW(arena_trim, hd_arena_trim(caller, scene.bytes), 0, NULL, NULL)
// clang-format on

#define AS_FUNCTION(name, call, ...) \
    static int call_##name(void)     \
    {                                \
        return call;                 \
    }
#define AS_ROW(name, call, ...) {#name, call_##name, __VA_ARGS__},

ROWS(AS_FUNCTION)

const struct call_row call_rows[] = {ROWS(AS_ROW)};
const size_t call_row_count = COUNT_OF(call_rows);
