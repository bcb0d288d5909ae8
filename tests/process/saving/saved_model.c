/* Random instances, saved while they go on changing, restored, and compared with a model of the
 * moment at which the save began. SEEDS=n runs more of them, and SEED=n that one alone. */
#include "tests/support/queues.h"
#include "tests/support/saving.h"
#include "tests/support/values.h"

#include <inttypes.h>

#define ARENAS 6U /* those with odd numbers hold values */
#define QUEUES 3U
#define NAMES 24U
#define STEPS 900U
#define MAX_THINGS (8 * STEPS)
#define MAX_CHILDREN 40U
#define NONE UINT32_MAX

enum kind {
    BLOCK,
    INT,
    NAN_DOUBLE,
    LINK,
    TEXT_VALUE,
    ARRAY,
    OBJECT
};

/* An object or a value. */
struct thing {
    hd_handle handle;
    enum kind kind;
    uint32_t arena;
    bool is_usable; /* not freed, released or in a queue */
    bool is_kept;   /* of an object: it would outlive this connection */
    bool is_typed;
    uint64_t content; /* a number, or the seed of its bytes */
    uint32_t size;    /* in bytes or children */
    uint32_t children[MAX_CHILDREN], keys[MAX_CHILDREN];
};

struct model_queue {
    hd_handle handle;
    uint32_t messages[2 * STEPS], first, end;
};

struct model {
    hd_arena arenas[ARENAS];
    bool is_kept[ARENAS];
    uint32_t modes[ARENAS];
    struct thing things[MAX_THINGS];
    uint32_t count;
    uint32_t names[NAMES];
    struct model_queue queues[QUEUES];
};

static const struct hd_queue_options queue_options[QUEUES] = {
    {.capacity = 16}, {.capacity = 2, .flags = HD_QUEUE_UNBOUNDED}, {.capacity = 100}};

static struct model now, saved;
static hd_queue *ends[QUEUES];
static struct hd_message in_hand[QUEUES];
static uint64_t seed, dice;
static char text[80000];

#define CHECK(condition) \
    ck_assert_msg(condition, "seed %" PRIu64 ": not true: %s", seed, #condition)

static uint32_t roll(uint32_t below)
{
    dice = dice * 6364136223846793005U + 1442695040888963407U;
    return (uint32_t)(dice >> 33) % below;
}

static char *spell(const struct thing *thing, char *out)
{
    for (uint32_t i = 0; i < thing->size; i++)
        out[i] =
            (char)(i < 8 ? 'a' + (thing->content >> 4 * i & 15) : 'a' + (thing->content + i) % 23);
    return out;
}

static const char *label(const char *prefix, uint32_t number)
{
    static char buffer[32];

    snprintf(buffer, sizeof(buffer), "%s%u", prefix, number);
    return buffer;
}

static struct thing *add_thing(enum kind kind, uint32_t arena, uint32_t size)
{
    struct thing *thing = &now.things[now.count++];

    EXPECT(now.count < MAX_THINGS);
    *thing = (struct thing){.kind = kind,
                            .arena = arena,
                            .is_usable = true,
                            .is_kept = true,
                            .content = now.count,
                            .size = size};
    return thing;
}

/* NULL if a few tries find none. */
static struct thing *pick(enum kind lowest, enum kind highest, uint32_t arena)
{
    for (int tries = 0; tries < 40 && now.count > 0; tries++) {
        struct thing *thing = &now.things[roll(now.count)];
        if (thing->is_usable && thing->kind >= lowest && thing->kind <= highest &&
            (arena == NONE || thing->arena == arena))
            return thing;
    }
    return NULL;
}

static void make_arena(uint32_t number)
{
    now.is_kept[number] = number < 2 || roll(3) > 0;
    now.modes[number] = roll(2) ? 0600 : 0664;
    now.arenas[number] = must_create(
        client,
        &(struct hd_arena_options){.name = label("arena", number),
                                   .max_bytes = (64 + number) * MIB,
                                   .max_objects = 100000 + number,
                                   .mode = now.modes[number],
                                   .flags = (now.is_kept[number] ? HD_ARENA_PERSISTENT : 0) |
                                            (number % 2 ? HD_ARENA_VALUES : 0)});
}

static void end_thing(struct thing *thing)
{
    thing->is_usable = thing->is_kept = false;
    for (uint32_t i = 0; i < NAMES; i++)
        if (now.names[i] == thing - now.things)
            now.names[i] = NONE;
}

/* ---- The steps ---- */

static void allocate(void)
{
    static const uint32_t limits[] = {1, 40, 40, 300, 9000, sizeof(text)};
    uint32_t arena = roll(ARENAS / 2) * 2;
    uint32_t size = roll(limits[roll(COUNT_OF(limits))]);
    struct hd_alloc_options options = {.type = roll(4) ? NULL : "typed",
                                       .alignment = roll(4) ? 0 : 1U << roll(13),
                                       .flags =
                                           roll(8) ? roll(2) * HD_ALLOC_UNZEROED : HD_ALLOC_OWNED};

    /* Several in a row come from stock. */
    for (uint32_t left = 1 + roll(4); left > 0; left--) {
        struct thing *thing = add_thing(BLOCK, arena, size);
        OK(hd_alloc_with(client, now.arenas[arena], size, 1, &options, &thing->handle));
        spell(thing, hd_deref(client, thing->handle));
        thing->is_kept = options.flags != HD_ALLOC_OWNED;
        thing->is_typed = options.type != NULL;
    }
}

static void free_one(void)
{
    struct thing *thing = pick(BLOCK, BLOCK, NONE);

    if (thing) {
        OK(hd_free(client, thing->handle));
        end_thing(thing);
    }
}

static void clone_one(void)
{
    const struct thing *original = pick(BLOCK, BLOCK, NONE);
    if (!original)
        return;

    struct thing *clone = add_thing(BLOCK, 0, 0);
    *clone = *original;
    OK(hd_clone(client, original->handle, &clone->handle));
    if ((clone->is_kept = roll(4) > 0))
        OK(hd_disown(client, clone->handle));
}

static void make_foreign(void)
{
    struct thing *thing = add_thing(BLOCK, 0, 0);

    OK(hd_foreign_create(client, now.arenas[0], 1, &thing->handle));
    OK(hd_disown(client, thing->handle));
    end_thing(thing);
}

static void make_value(void)
{
    uint32_t number = roll(ARENAS / 2) * 2 + 1;
    hd_arena arena = now.arenas[number];
    struct thing *thing = add_thing((enum kind)(INT + roll(OBJECT)), number, 0);
    double not_a_number;

    if (thing->kind == INT) {
        thing->handle = make_int(arena, (int64_t)thing->content);
    } else if (thing->kind == NAN_DOUBLE) {
        thing->content |= 0x7ff8ULL << 48;
        memcpy(&not_a_number, &thing->content, sizeof(not_a_number));
        thing->handle = make_double(arena, not_a_number);
    } else if (thing->kind == LINK) {
        thing->content |= 1ULL << 32;
        OK(hd_value_new_handle(client, arena, thing->content, &thing->handle));
    } else if (thing->kind == TEXT_VALUE) {
        thing->size = 8 + roll(roll(8) ? 30 : sizeof(text) - 8);
        OK(hd_value_new_string(client, arena, spell(thing, text), thing->size, &thing->handle));
    } else {
        thing->handle = thing->kind == ARRAY ? make_array(arena) : make_object(arena);
    }
}

static void set_child(struct thing *parent, uint32_t position, const struct thing *child)
{
    if (position == parent->size)
        parent->keys[position] = (uint32_t)parent->content++;
    const char *key = label("key", parent->keys[position]);

    if (parent->kind == OBJECT)
        OK(hd_value_set(client, parent->handle, key, strlen(key), child->handle));
    else if (position == parent->size)
        OK(hd_value_append(client, parent->handle, child->handle));
    else
        OK(hd_value_set_at(client, parent->handle, position, child->handle));
    parent->children[position] = (uint32_t)(child - now.things);
    parent->size += position == parent->size;
}

/* A child can be any value of the arena, so this makes cycles too. */
static void change_container(void)
{
    struct thing *parent = pick(ARRAY, OBJECT, NONE);

    for (uint32_t left = roll(8) ? 2 : 24; parent && left > 0; left--) {
        const struct thing *child = pick(INT, OBJECT, parent->arena);
        bool adds = parent->size == 0 || (parent->size < MAX_CHILDREN && roll(4) > 0);
        if (child)
            set_child(parent, adds ? parent->size : roll(parent->size), child);
    }
}

static void remove_last_child(void)
{
    struct thing *parent = pick(ARRAY, OBJECT, NONE);
    if (!parent || parent->size == 0)
        return;

    const char *key = label("key", parent->keys[--parent->size]);
    OK(parent->kind == ARRAY ? hd_value_remove_at(client, parent->handle, parent->size)
                             : hd_value_remove(client, parent->handle, key, strlen(key)));
}

static void release_value(void)
{
    struct thing *thing = pick(INT, OBJECT, NONE);

    if (thing) {
        OK(hd_release(client, thing->handle));
        thing->is_usable = false;
    }
}

static void bind_name(void)
{
    struct thing *thing = roll(2) ? pick(ARRAY, OBJECT, NONE) : pick(BLOCK, OBJECT, NONE);
    uint32_t name = roll(NAMES);

    if (thing) {
        OK(hd_name_set(client, label("name", name), thing->handle, NULL));
        now.names[name] = (uint32_t)(thing - now.things);
        thing->is_kept = true;
    }
}

static void send_message(void)
{
    uint32_t number = roll(QUEUES);
    struct model_queue *queue = &now.queues[number];
    struct thing *thing = add_thing(BLOCK, 0, roll(roll(8) ? 200 : 20000));
    struct hd_message message;

    OK(hd_queue_loan(ends[number], thing->size, &message));
    thing->handle = message.handle;
    thing->is_usable = false;
    spell(thing, message.data);
    if ((thing->is_kept = roll(8) > 0 && hd_queue_send(ends[number], &message, 0) == 0))
        queue->messages[queue->end++] = now.count - 1;
}

/* A message stays in hand from one of these steps to the next, and so stays first in the model. */
static void receive_message(void)
{
    uint32_t number = roll(QUEUES);
    struct model_queue *queue = &now.queues[number];

    if (in_hand[number].handle != HD_NULL) {
        OK(hd_queue_done(ends[number], &in_hand[number]));
        end_thing(&now.things[queue->messages[queue->first++]]);
    }
    if (queue->first < queue->end)
        in_hand[number] = must_receive(ends[number]);
}

static void tidy_or_replace_arena(void)
{
    uint32_t number = roll(ARENAS);

    if (number < 2 || roll(6) > 0) {
        OK(hd_arena_trim(client, now.arenas[number]));
        return;
    }
    for (uint32_t i = 0; i < now.count; i++) {
        struct thing *thing = &now.things[i];
        if (thing->arena == number && thing->kind != BLOCK && thing->is_usable)
            OK(hd_release(client, thing->handle));
        if (thing->arena == number)
            end_thing(thing);
    }
    OK(hd_arena_destroy(client, now.arenas[number]));
    make_arena(number);
}

static void take_steps(void)
{
    static void (*const steps[])(void) = {
        allocate,         allocate,          free_one,      free_one,        free_one,
        clone_one,        make_value,        make_value,    make_value,      change_container,
        change_container, remove_last_child, release_value, bind_name,       send_message,
        send_message,     send_message,      make_foreign,  receive_message, receive_message,
    };

    for (uint32_t i = 0; i < STEPS; i++)
        (roll(30) ? steps[roll(COUNT_OF(steps))] : tidy_or_replace_arena)();
}

static int change_meanwhile(void *has_changed, const struct hd_save_info *info)
{
    if (!*(bool *)has_changed) {
        CHECK(info->bytes < MIB);
        take_steps();
    }
    *(bool *)has_changed = true;
    return 0;
}

/* ---- The comparison ---- */

static void reach(bool *is_reached, uint32_t first)
{
    static uint32_t unvisited[MAX_THINGS];
    uint32_t count = 0;

    is_reached[unvisited[count++] = first] = true;
    while (count > 0) {
        const struct thing *thing = &saved.things[unvisited[--count]];
        for (uint32_t i = 0; thing->kind >= ARRAY && i < thing->size; i++)
            if (!is_reached[thing->children[i]])
                is_reached[unvisited[count++] = thing->children[i]] = true;
    }
}

static void compare_container(const struct thing *thing)
{
    hd_handle child;
    hd_handle key;

    CHECK(length_of(thing->handle) == thing->size);
    for (uint32_t i = 0; i < thing->size; i++) {
        const char *name = label("key", thing->keys[i]);
        hd_handle expected = saved.things[thing->children[i]].handle;
        OK(thing->kind == ARRAY ? hd_value_at(client, thing->handle, i, &child)
                                : hd_value_get(client, thing->handle, name, strlen(name), &child));
        CHECK(child == expected);
        CHECK(thing->kind == ARRAY ||
              (hd_value_member(client, thing->handle, i, &key, &child) == 0 && child == expected));
    }
}

/* Equal values are one, so making a value anew must give the handle that it had. */
static void compare_thing(const struct thing *thing)
{
    hd_arena arena = saved.arenas[thing->arena];
    hd_handle again = thing->handle;
    double number;
    size_t size;

    memcpy(&number, &thing->content, sizeof(number));
    if (thing->kind == BLOCK) {
        OK(hd_size(client, thing->handle, &size));
        CHECK(size == thing->size);
        CHECK(memcmp(hd_deref(client, thing->handle), spell(thing, text), size) == 0);
        CHECK(thing->is_typed == (hd_deref_as(client, thing->handle, "typed", 0) != NULL));
    } else if (thing->kind == INT) {
        again = make_int(arena, (int64_t)thing->content);
    } else if (thing->kind == NAN_DOUBLE) {
        again = make_double(arena, number);
    } else if (thing->kind == LINK) {
        OK(hd_value_new_handle(client, arena, thing->content, &again));
    } else if (thing->kind == TEXT_VALUE) {
        OK(hd_value_new_string(client, arena, spell(thing, text), thing->size, &again));
    } else {
        compare_container(thing);
    }
    CHECK(again == thing->handle);
}

/* Afterwards it makes enough new objects, values and arenas to fill every slot and id that is free.
 * None may get a handle that was stale. */
static void compare_things(void)
{
    static bool is_expected[MAX_THINGS];
    enum hd_state state;
    hd_handle handle;

    for (uint32_t i = 0; i < saved.count; i++)
        is_expected[i] = saved.things[i].kind == BLOCK && saved.things[i].is_kept &&
                         saved.is_kept[saved.things[i].arena];
    for (uint32_t i = 0; i < NAMES; i++) {
        bool is_bound = saved.names[i] != NONE && saved.is_kept[saved.things[saved.names[i]].arena];
        FAILS(hd_name_lookup(client, label("name", i), &handle), is_bound ? 0 : ENOENT);
        CHECK(!is_bound || handle == saved.things[saved.names[i]].handle);
        if (is_bound)
            reach(is_expected, saved.names[i]);
    }
    for (uint32_t i = 0; i < ARENAS; i++)
        for (uint32_t j = 0; j < STEPS / 2 && saved.is_kept[i]; j++)
            handle = i % 2 ? make_array(saved.arenas[i]) : must_alloc(client, saved.arenas[i], 1);
    for (uint32_t i = 0; i < 4 * ARENAS; i++)
        must_alloc(client, must_create(client, NULL), 1);

    for (uint32_t i = 0; i < saved.count; i++) {
        OK(hd_explain(client, saved.things[i].handle, &state));
        CHECK((state == HD_STATE_LIVE) == is_expected[i]);
        if (is_expected[i])
            compare_thing(&saved.things[i]);
    }
}

static void compare_arenas(void)
{
    hd_arena arena;

    for (uint32_t i = 0; i < ARENAS; i++) {
        FAILS(hd_arena_open(client, label("arena", i), &arena), saved.is_kept[i] ? 0 : ENOENT);
        if (!saved.is_kept[i])
            continue;
        struct hd_arena_info info = arena_info(client, arena);
        CHECK(arena.raw == saved.arenas[i].raw && info.mode == saved.modes[i]);
        CHECK(info.max_bytes == (64 + i) * MIB && info.max_objects == 100000 + i);
    }
}

static void compare_queues(void)
{
    for (uint32_t i = 0; i < QUEUES; i++) {
        const struct model_queue *queue = &saved.queues[i];
        hd_queue *end = must_open(client, queue->handle);
        struct hd_queue_info info = queue_info(queue->handle);
        struct hd_message message;

        CHECK(info.capacity == queue_options[i].capacity && info.flags == queue_options[i].flags);
        CHECK(info.sent == queue->end);
        for (uint32_t j = queue->first; j < queue->end; j++) {
            const struct thing *thing = &saved.things[queue->messages[j]];
            OK(hd_queue_receive(end, 0, &message));
            CHECK(message.handle == thing->handle && message.size == thing->size);
            OK(hd_queue_done(end, &message));
        }
        FAILS(hd_queue_receive(end, 0, &message), EAGAIN);
        for (uint64_t j = 0; j < 250; j++) {
            send_number(end, j);
            CHECK(receive_number(end) == j);
        }
    }
}

static void run_seed(void)
{
    bool has_changed = false;

    dice = seed;
    memset(&now, 0, sizeof(now));
    memset(now.names, 0xff, sizeof(now.names));
    memset(in_hand, 0, sizeof(in_hand));
    test_start();
    make_ballast();
    for (uint32_t i = 0; i < ARENAS; i++)
        make_arena(i);
    for (uint32_t i = 0; i < QUEUES; i++) {
        struct test_queue queue = must_make_queue_in(now.arenas[0], queue_options[i]);
        now.queues[i].handle = queue.handle;
        ends[i] = queue.end;
    }
    take_steps();

    uint64_t instance_id = hd_instance_id(client);
    saved = now;
    must_save(change_meanwhile, &has_changed);
    lose_instance();
    restore_instance();

    /* What was restored must save, and restart, like any other instance. */
    if (seed % 2) {
        must_save(NULL, NULL);
        lose_instance();
        restore_instance();
        daemon_kill(&test_daemon);
        daemon_start(&test_daemon);
    }
    CHECK(hd_instance_id(client) != instance_id);
    compare_arenas();
    compare_things();
    compare_queues();
    lose_instance();
}

TEST_WITH(a_restore_gives_the_moment_of_the_save, TEST_NO_DAEMON | TEST_ONCE)
{
    const char *only = getenv("SEED");
    const char *count = getenv("SEEDS");
    uint64_t first = only ? strtoull(only, NULL, 10) : 1;
    uint64_t end = first + (only ? 1 : count ? strtoull(count, NULL, 10) : 4);

    for (seed = first; seed < end; seed++)
        run_seed();
}
