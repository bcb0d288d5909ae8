/* One of everything that a release stores, held by clients that stay connected through the upgrade.
 * Each part is made under the release's daemon, and checked and used further under today's. */
#include "tests/support/raw.h"
#include "tests/support/values.h"
#include "tests/upgrade/upgrade.h"

#include <handled/json.h>

#define MANY 150000U          /* three segments */
#define RECEIPT_HANDLES 4096U /* the most that one request allocates */
#define COOKIE 0xc00c1eU
#define SIZE 100
#define DOCUMENT "{\"a\":[1,2.5,\"three\",null,true],\"b\":{\"c\":-9007199254740993}}"

static struct hd_event await_event(enum hd_event_kind kind)
{
    struct hd_event event = {0};

    EVENTUALLY(hd_event_next(client, &event) == 0 && event.kind == kind);
    return event;
}

/* ---- Objects in several segments, with holes ---- */

static hd_arena large;
static hd_handle objects[MANY];

static void store_objects(void)
{
    large = must_create(client, &(struct hd_arena_options){
                                    .name = "large", .flags = HD_ARENA_PERSISTENT, .mode = 0640});
    OK(hd_alloc_with(client, large, 24, MANY, &(struct hd_alloc_options){.type = "item"}, objects));
    for (size_t i = 0; i < MANY; i++)
        witness_mark(client, objects[i]);
    for (size_t i = 0; i < MANY; i += 3)
        EXPECT(hd_free_later(client, objects[i]) == 0);
    OK(hd_flush(client));
}

static void check_objects(void)
{
    static hd_handle more[MANY / 2];
    hd_client *newcomer = must_connect();
    hd_arena opened;

    OK(hd_arena_open(newcomer, "large", &opened));
    ck_assert(opened.raw == large.raw && arena_info(client, large).mode == 0640);
    ck_assert_uint_eq(arena_info(client, large).objects, MANY - MANY / 3);
    OK(hd_alloc_many(client, large, 24, COUNT_OF(more), more));
    for (size_t i = 0; i < COUNT_OF(more); i++)
        witness_mark(client, more[i]);
    for (size_t i = 0; i < MANY; i++) {
        EXPECT(witness_is_intact(client, objects[i]) == (i % 3 != 0));
        EXPECT(witness_matches(hd_deref_as(newcomer, objects[i], "item", 24), 24, objects[i]) ==
               (i % 3 != 0));
    }
    hd_disconnect(newcomer);
}

/* ---- Clones, foreign handles, names and watches ---- */

static hd_handle original, clones[2], foreign, named, watched;
static uint64_t name_watch, handle_watch;

static void store_relations(void)
{
    hd_arena arena = must_create(client, NULL);

    original = witness_new(client, arena, 3 * MIB);
    OK(hd_clone(client, original, &clones[0]));
    OK(hd_clone(client, original, &clones[1]));
    OK(hd_free(client, original));
    OK(hd_foreign_create(client, arena, COOKIE, &foreign));
    named = witness_new(client, arena, SIZE);
    watched = witness_new(client, arena, SIZE);
    OK(hd_name_bind(client, "named", named));
    OK(hd_watch_name(client, "named", &name_watch));
    OK(hd_watch_handle(client, watched, &handle_watch));
}

static void check_relations(void)
{
    hd_handle previous;
    uint64_t cookie;

    OK(hd_free(client, clones[0]));
    ck_assert(!hd_deref(client, original) && !hd_deref(client, clones[0]));
    ck_assert(witness_matches(hd_deref(client, clones[1]), 3 * MIB, original));

    OK(hd_foreign_resolve(client, foreign, &cookie));
    ck_assert_uint_eq(cookie, COOKIE);
    OK(hd_free(client, foreign));
    ck_assert_uint_eq(await_event(HD_EVENT_RELEASED).cookie, COOKIE);

    OK(hd_name_set(client, "named", clones[1], &previous));
    ck_assert(previous == named && witness_is_intact(client, named));
    struct hd_event event = await_event(HD_EVENT_NAME);
    ck_assert(event.watch == name_watch && event.handle == clones[1]);
    OK(hd_free(client, watched));
    ck_assert_uint_eq(await_event(HD_EVENT_STALE).watch, handle_watch);
}

/* ---- Another process, with stock, owned objects and an arena of its own ---- */

static struct child owner;
static hd_arena shared, owners_arena;

static void own_things(struct child *parent, void *context)
{
    const struct hd_alloc_options owned = {.flags = HD_ALLOC_OWNED};
    hd_client *own = must_connect();
    hd_handle handles[2][300];

    (void)context;
    uint64_t arena = must_create(own, NULL).raw;
    for (size_t round = 0; round < COUNT_OF(handles); round++) {
        for (size_t i = 0; i < COUNT_OF(handles[0]); i++) {
            EXPECT(hd_alloc_with(own, shared, SIZE, 1, &owned, &handles[round][i]) == 0);
            witness_mark(own, handles[round][i]);
        }
        for (size_t i = 0; i < COUNT_OF(handles[0]); i++)
            EXPECT(witness_is_intact(own, handles[0][i]));
        OK(hd_disown(own, handles[round][0]));
        child_send(parent, arena);
        child_receive(parent);
    }
}

static void store_owner(void)
{
    shared = must_create(client, NULL);
    owner = child_start(own_things, NULL);
    owners_arena.raw = child_receive(&owner);
    ck_assert_uint_gt(arena_info(client, shared).stock_objects, 0);
}

static void check_owner(void)
{
    ck_assert_uint_eq(arena_info(client, shared).objects, 300);
    ck_assert_uint_ne(arena_info(client, owners_arena).creator, 0);
    child_send(&owner, 0);
    child_receive(&owner);
    ck_assert_uint_eq(arena_info(client, shared).objects, 600);

    child_kill(&owner);
    EVENTUALLY(arena_info(client, shared).objects == 2);
    EVENTUALLY(arena_info(client, shared).stock_objects == 0);
    EVENTUALLY(hd_alloc(client, owners_arena, SIZE, &(hd_handle){0}) == -ESTALE);
}

/* ---- Values in several segments, and documents with cycles ---- */

static hd_arena values;
static hd_handle table, ring, garbage;

static struct key {
    char text[24];
} key_of(size_t index)
{
    struct key key;
    snprintf(key.text, sizeof(key.text), "key %zu", index);
    return key;
}

static void store_values(void)
{
    hd_builder *builder = make_builder();

    values = make_value_arena(0);
    hd_builder_begin_object(builder);
    for (size_t i = 0; i < MANY / 2; i++) {
        struct key key = key_of(i);
        hd_builder_key(builder, key.text, strlen(key.text));
        hd_builder_double(builder, (double)i + 0.5);
    }
    hd_builder_end(builder);
    table = make_tree(builder, values);

    ring = make_cycle(values);
    OK(hd_name_bind(client, "ring", ring));
    OK(hd_release(client, ring));
    garbage = make_cycle(values);
    OK(hd_release(client, garbage));
    OK(hd_json_load(client, "document", TEXT(DOCUMENT)));
}

static void check_values(void)
{
    CLEANUP(free_pointer) char *text = NULL;
    hd_handle member;
    double number;

    OK(hd_collect(client, values));
    ck_assert(!is_alive(garbage) && element_of(ring, 0) == ring);
    ck_assert_uint_eq(count_values(values), 1 + MANY + 1);
    for (size_t i = 0; i < MANY / 2; i++) {
        struct key key = key_of(i);
        EXPECT(hd_value_get(client, table, key.text, strlen(key.text), &member) == 0);
        EXPECT(hd_value_double(client, member, &number) == 0 && number == (double)i + 0.5);
    }
    ck_assert_uint_eq(make_double(values, number), member); /* equal values are still one */

    OK(hd_value_remove(client, table, TEXT("key 0")));
    OK(hd_value_set(client, table, TEXT("ring"), ring));
    OK(hd_value_append(client, ring, table));
    ck_assert(length_of(table) == MANY / 2 && element_of(ring, 1) == table);
    OK(hd_release(client, member));
    OK(hd_release(client, table));
    OK(hd_name_unbind(client, "ring", NULL));
    OK(hd_collect(client, values));
    ck_assert_uint_eq(count_values(values), 0);

    OK(hd_json_get(client, "document", "", 0, &text, NULL));
    ck_assert_str_eq(text, DOCUMENT);
    OK(hd_json_set(client, "document", "/a/-", TEXT("\"appended\"")));
    const char *printed = shell("\"$TODAYS_HANDLECTL\" json get document").out;
    CONTAINS(printed, "appended");
    CONTAINS(printed, "-9007199254740993");
}

/* ---- Pins, retains and a guard, all on things that are gone ---- */

static hd_scope scope;
static hd_guard guard;
static hd_view guarded;
static hd_arena held, held_values;
static hd_handle pinned, retained, pinned_value;
static void *pinned_bytes, *retained_bytes;

static void store_holds(void)
{
    hd_arena doomed = must_create(client, NULL);

    held = must_create(client, NULL);
    pinned = witness_new(client, held, SIZE);
    retained = witness_new(client, doomed, SIZE);
    OK(hd_scope_open(client, &scope));
    pinned_bytes = hd_pin(&scope, pinned);
    OK(hd_retain(client, retained, &retained_bytes));
    OK(hd_free(client, pinned));
    OK(hd_arena_destroy(client, doomed));

    held_values = make_value_arena(0);
    pinned_value = make_string(held_values, "only pinned");
    ck_assert(hd_pin(&scope, pinned_value));
    OK(hd_release(client, pinned_value));
    hd_handle text = make_string(held_values, "only guarded");
    OK(hd_guard_open_at(client, text, &guard, &guarded));
    OK(hd_release(client, text));
    OK(hd_collect(client, held_values));
    ck_assert(!is_alive(text));
}

static void check_holds(void)
{
    OK(hd_arena_trim(client, held));
    OK(hd_arena_trim(client, held_values));
    for (size_t i = 0; i < 200; i++) {
        witness_new(client, held, SIZE);
        make_string(held_values, key_of(1000000 + i).text);
    }
    ck_assert(witness_matches(pinned_bytes, SIZE, pinned));
    ck_assert(witness_matches(retained_bytes, SIZE, retained));
    ck_assert_str_eq(hd_view_text(guarded), "only guarded");
    ck_assert(is_alive(pinned_value));
    ck_assert_uint_eq(arena_info(client, held).held_objects, 1);

    hd_guard_close(&guard);
    hd_scope_close(&scope);
    OK(hd_release(client, retained));
    EVENTUALLY(arena_info(client, held).held_objects == 0);
    OK(hd_collect(client, held_values));
    ck_assert(!is_alive(pinned_value));
}

/* ---- A receipt: the recorded reply to a request that the client will repeat ---- */

static struct raw asker;
static hd_arena asked;
static uint64_t request_id, granted[RECEIPT_HANDLES];

static const uint64_t *ask(struct raw *raw)
{
    Wire__Request request = RAW(ALLOCATE, allocate, .size = 32, .count = RECEIPT_HANDLES);

    request.id = request_id;
    const Wire__Reply *reply = raw_call(raw, asked.raw, request, 0);
    ck_assert_uint_eq(reply->n_handles, RECEIPT_HANDLES);
    request_id = reply->id;
    return reply->handles;
}

static void store_receipt(void)
{
    asked = must_create(client, NULL);
    asker = raw_open();
    memcpy(granted, ask(&asker), sizeof(granted));
}

static void check_receipt(void)
{
    struct raw again = raw_connect();
    Wire__Request hello = {.body_case = WIRE__REQUEST__BODY_HELLO, .hello = &asker.resume};

    raw_call(&again, 0, hello, 0);
    EXPECT(memcmp(ask(&again), granted, sizeof(granted)) == 0);
    ck_assert_uint_eq(arena_info(client, asked).objects, RECEIPT_HANDLES);
    raw_close(&again);
    raw_close(&asker);
}

static const struct {
    void (*store)(void), (*check)(void);
} parts[] = {
    {store_owner, check_owner},         {store_objects, check_objects},
    {store_relations, check_relations}, {store_values, check_values},
    {store_holds, check_holds},         {store_receipt, check_receipt},
};

static void carry_everything_over(void (*end)(struct daemon *), bool restarts_again)
{
    start_release();
    uint32_t id = hd_client_id(client);
    for (size_t i = 0; i < COUNT_OF(parts); i++)
        parts[i].store();

    upgrade(end);
    if (restarts_again)
        upgrade(daemon_kill);
    ck_assert_uint_eq(hd_client_id(client), id);
    for (size_t i = 0; i < COUNT_OF(parts); i++)
        parts[i].check();
    upgrade(daemon_kill);
}

TEST_WITH(everything_survives_an_upgrade_after_a_stop, TEST_NO_DAEMON)
{
    carry_everything_over(daemon_stop, false);
}

TEST_WITH(everything_survives_an_upgrade_after_a_kill, TEST_NO_DAEMON)
{
    carry_everything_over(daemon_kill, false);
}

TEST_WITH(everything_survives_a_kill_right_after_the_upgrade, TEST_NO_DAEMON)
{
    carry_everything_over(daemon_stop, true);
}
