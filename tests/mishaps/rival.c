/* The second client. It is a process of its own, which takes orders and answers when it is done. */
#include "tests/mishaps/scene.h"
#include "tests/support/witness.h"

#include <handled/json.h>

enum {
    FINISH = RIVAL_ACTIONS,
    EXIT,
};

struct order {
    unsigned what;
    struct scene scene;
    char trial_text[sizeof(trial_text)];
};

static struct child rival;

static struct belongings {
    hd_arena arena;
    hd_handle object, value;
} made;

/* Only the scene's arena of bytes may be destroyed under it, by the call that is meant to. */
static void allocate(void)
{
    if (hd_alloc(client, scene.bytes, 64, &made.object) == 0)
        witness_mark(client, made.object);
    else
        REQUIRE(hd_last_code() == -ESTALE, "the rival cannot allocate: %s", hd_last_error());
    MUST(hd_value_new_string(client, scene.values, TEXT(SHARED_TEXT), &made.value));
}

static void act(unsigned action)
{
    int r = 0;

    if (action == RIVAL_ALLOCATES)
        allocate();
    else if (action == RIVAL_RENAMES)
        r = hd_name_set(client, NAME, scene.rivals, NULL);
    else if (action == RIVAL_LOADS)
        r = hd_json_load(client, DOCUMENT, TEXT("{\"by\":\"rival\"}"));
    else if (action == RIVAL_DROPS)
        r = hd_json_drop(client, DOCUMENT);
    else if (hd_arena_open(client, NEW_ARENA, &made.arena) == 0)
        made.object = witness_new(client, made.arena, 64);
    REQUIRE(r == 0 || (r == -ENOENT && action == RIVAL_DROPS), "the rival failed: %s",
            hd_last_error());
}

static void finish(void)
{
    char text[sizeof(SHARED_TEXT)] = "";

    if (made.object && (made.arena.raw || hd_deref(client, scene.rivals)))
        REQUIRE(witness_is_intact(client, made.object), "%s", "the rival's object is gone");
    MUST(hd_free(client, made.object));
    MUST(hd_arena_destroy(client, made.arena));
    if (made.value) {
        MUST(hd_value_read(client, made.value, 0, text, sizeof(text) - 1));
        MUST(strcmp(text, SHARED_TEXT));
        MUST(hd_release(client, made.value));
    }
    status_info(client);
    made = (struct belongings){0};
}

static void obey(struct child *parent, void *context)
{
    struct order order;

    (void)context;
    client = must_connect();
    child_send(parent, 0);
    while (read(parent->fd, &order, sizeof(order)) == sizeof(order) && order.what != EXIT) {
        scene = order.scene;
        memcpy(trial_text, order.trial_text, sizeof(trial_text));
        if (order.what == FINISH)
            finish();
        else
            act(order.what);
        child_send(parent, 0);
    }
}

static void give_order(unsigned what)
{
    struct order order = {what, scene, ""};

    memcpy(order.trial_text, trial_text, sizeof(trial_text));
    EXPECT(write(rival.fd, &order, sizeof(order)) == sizeof(order));
    if (what != EXIT)
        child_receive(&rival);
}

void rival_start(void)
{
    rival = child_start(obey, NULL);
    child_receive(&rival);
}

void rival_stop(void)
{
    give_order(EXIT);
    child_join(&rival);
}

void rival_act(enum rival_action action)
{
    give_order(action);
}

void rival_finish(void)
{
    give_order(FINISH);
}

const char *rival_result(enum rival_action action, enum part part)
{
    if (part == PART_NAMES && action == RIVAL_RENAMES)
        return "the rival's, nothing";
    if (part == PART_DOCUMENT && action == RIVAL_LOADS)
        return "\"rival\"";
    return part == PART_DOCUMENT && action == RIVAL_DROPS ? "none" : NULL;
}
