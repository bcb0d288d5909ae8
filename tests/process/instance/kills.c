/* Kills the daemon at random moments, under load. Each worker keeps a ledger of what its calls have
 * made and ended, and holds shared memory against it: nothing is lost, leaked or resurrected.
 *
 * $KILLS sets the number of kills on each backend. $SEED repeats the choices, not the timing. */
#include "shm/support/map.h"
#include "shm/support/vector.h"
#include "tests/support/witness.h"

#include <handled/value.h>
#include <inttypes.h>
#include <pthread.h>
#include <sys/mman.h>

#define DEFAULT_KILLS 50U
#define WORKERS 3U /* of two threads each, which share a connection */
#define LIFE_MAX_US 12000U
#define LEDGER_MAX_OBJECTS 1500U
#define NAMES 8U
#define PINS 8U
#define DOCUMENTS 4U
#define ITEM_TEXT_MAX_BYTES 400U
#define VALUES_PER_ITEM 3U /* an object, its key and its number */
#define WEIGHT_MAX 20U

/* A thread has two arenas to itself, and destroys the second again and again. */
enum place {
    LASTING,
    FLEETING,
    COMMON,
    PLACES,
};

struct entry {
    hd_handle handle;
    hd_handle origin; /* whose witness bytes it has; a clone's are another handle's */
    size_t size;
    enum place place;
};

struct pin {
    struct entry entry;
    void *bytes;
};

/* An array of items, each of which follows from a serial number. */
struct document {
    hd_handle root;
    u64_vector serials;
};

/* Each thread's ledger. */
static __thread hd_arena arenas[PLACES], value_arena;
static __thread VECTOR(struct entry) live;
static __thread struct map last_generations; /* by the low half of a handle */
static __thread hd_handle ended[4096];
static __thread size_t ended_count;
static __thread hd_handle names[NAMES];
static __thread struct pin pins[PINS];
static __thread struct document documents[DOCUMENTS];
static __thread uint64_t last_serial;

/* Shared by all processes. */
static struct {
    uint64_t steps;
    bool must_stop;
    hd_arena common;
} * board;

static uint32_t below(size_t limit)
{
    return limit == 0 ? 0 : (uint32_t)((size_t)random() % limit);
}

static const char *name_of(const char *kind, uint32_t number)
{
    static __thread char name[48];
    snprintf(name, sizeof(name), "%d-%s-%u", gettid(), kind, number);
    return name;
}

/* ---- Objects ---- */

static void enter(struct entry entry)
{
    struct map_entry *last = map_put(&last_generations, (uint32_t)entry.handle);

    EXPECT(last && last->number < entry.handle >> 32);
    last->number = entry.handle >> 32;
    EXPECT(VECTOR_PUSH(&live, entry));
}

static hd_handle strike(size_t index)
{
    hd_handle handle = live.items[index].handle;

    live.items[index] = live.items[--live.count];
    for (size_t i = 0; i < NAMES; i++)
        names[i] = names[i] == handle ? HD_NULL : names[i];
    return ended[ended_count++ % COUNT_OF(ended)] = handle;
}

/* What is in the common arena is owned, so that it goes with a worker that is killed. */
static void allocate(size_t size, size_t count, size_t times)
{
    enum place place = below(PLACES);
    struct hd_alloc_options options = {.flags = place == COMMON ? HD_ALLOC_OWNED : 0};
    hd_handle handles[128];

    while (times-- > 0 && live.count < LEDGER_MAX_OBJECTS) {
        OK(hd_alloc_with(client, arenas[place], size, count, &options, handles));
        for (size_t i = 0; i < count; i++)
            enter((struct entry){handles[i], witness_mark(client, handles[i]), size, place});
    }
}

static void allocate_from_stock(void)
{
    allocate(60 + below(5), 1, 1 + below(200));
}

static void allocate_large(void)
{
    allocate(9000 + below(60000), 1, 1);
}

static void allocate_batch(void)
{
    allocate(below(600), 2 + below(126), 1);
}

static void free_some(void)
{
    hd_handle handles[200];
    size_t count = min_u64(live.count, below(2) ? 1 : below(COUNT_OF(handles)));

    for (size_t i = 0; i < count; i++)
        handles[i] = strike(below(live.count));
    if (below(2)) {
        OK(hd_free_many(client, handles, count));
        return;
    }
    for (size_t i = 0; i < count; i++)
        OK(hd_free_later(client, handles[i]));
    OK(hd_flush(client));
}

static void clone_one(void)
{
    struct entry entry = live.items[below(live.count)];

    OK(hd_clone(client, entry.handle, &entry.handle));
    enter(entry);
}

/* A swap that took effect twice would fail the second time. */
static void swap_name(void)
{
    const struct entry *entry = &live.items[below(live.count)];
    hd_handle handle = entry->place == COMMON ? HD_NULL : entry->handle;
    uint32_t number = below(NAMES);

    if (handle != names[number])
        OK(hd_name_replace(client, name_of("name", number), names[number], handle, NULL));
    names[number] = handle;
}

/* The object is often freed, or its arena destroyed, before the pin's turn comes again. */
static void move_pin(void)
{
    struct pin *pin = &pins[below(PINS)];

    if (pin->bytes) {
        EXPECT(witness_matches(pin->bytes, pin->entry.size, pin->entry.origin));
        OK(hd_release(client, pin->entry.handle));
    }
    pin->entry = live.items[below(live.count)];
    OK(hd_retain(client, pin->entry.handle, &pin->bytes));
}

static void replace_arena(void)
{
    OK(hd_arena_destroy(client, arenas[FLEETING]));
    for (size_t i = live.count; i-- > 0;)
        if (live.items[i].place == FLEETING)
            strike(i);
    arenas[FLEETING] = must_create(client, &(struct hd_arena_options){.name = name_of("arena", 0)});
}

static size_t count_entries(enum place place)
{
    size_t count = 0;
    for (size_t i = 0; i < live.count; i++)
        count += live.items[i].place == place;
    return count;
}

static void expect_count(const char *what, uint64_t found, uint64_t expected)
{
    if (found != expected)
        ck_abort_msg("%s: %" PRIu64 " where the ledger has %" PRIu64, what, found, expected);
}

static void audit_objects(void)
{
    for (size_t i = 0; i < live.count; i++) {
        const struct entry *entry = &live.items[i];
        size_t size = 0;
        OK(hd_size(client, entry->handle, &size));
        EXPECT(size == entry->size);
        EXPECT(witness_matches(hd_deref(client, entry->handle), size, entry->origin));
    }
    for (size_t i = 0; i < COUNT_OF(ended); i++)
        EXPECT(!hd_deref(client, ended[i]));
    for (enum place place = LASTING; place < COMMON; place++) {
        size_t found = 0;
        for (hd_handle at = HD_NULL; hd_arena_next(client, arenas[place], &at) == 0;)
            found++;
        expect_count("objects walked", found, count_entries(place));
        expect_count("objects counted", arena_info(client, arenas[place]).objects, found);
    }
    for (uint32_t i = 0; i < NAMES; i++) {
        hd_handle handle = HD_NULL;
        FAILS(hd_name_lookup(client, name_of("name", i), &handle), (names[i] ? 0 : ENOENT));
        EXPECT(handle == names[i]);
    }
}

/* ---- Values ---- */

static size_t item_text(uint64_t serial, char text[ITEM_TEXT_MAX_BYTES])
{
    int width = (int)(serial * 37 % (ITEM_TEXT_MAX_BYTES - 1));
    return snprintf(text, ITEM_TEXT_MAX_BYTES, "%*" PRIu64, width, serial);
}

static uint64_t build_item(hd_builder *builder)
{
    char text[ITEM_TEXT_MAX_BYTES];

    hd_builder_begin_object(builder);
    hd_builder_key(builder, text, item_text(++last_serial, text));
    hd_builder_int(builder, (int64_t)last_serial);
    hd_builder_end(builder);
    return last_serial;
}

static hd_handle commit(hd_builder *builder)
{
    hd_handle root;
    OK(hd_builder_commit(builder, client, value_arena, &root));
    hd_builder_destroy(builder);
    return root;
}

/* Large ones take several requests, and leave holes to compact. Every other one has a name for a
 * root, and the rest a retain. */
static void build_document(uint32_t number)
{
    struct document *document = &documents[number];
    hd_handle old = document->root;
    hd_builder *builder;

    OK(hd_builder_create(&builder));
    hd_builder_begin_array(builder);
    document->serials.count = 0;
    for (size_t left = below(4) ? below(20) : below(2000); left > 0; left--)
        EXPECT(VECTOR_PUSH(&document->serials, build_item(builder)));
    hd_builder_end(builder);
    document->root = commit(builder);

    if (number % 2) {
        OK(hd_name_replace(client, name_of("document", number), old, document->root, NULL));
        OK(hd_release(client, document->root));
    } else if (old) {
        OK(hd_release(client, old));
    }
}

static void replace_document(void)
{
    build_document(below(DOCUMENTS));
}

static void put_item(void)
{
    struct document *document = &documents[below(DOCUMENTS)];
    size_t index = below(2 * document->serials.count + 1);
    hd_builder *builder;

    OK(hd_builder_create(&builder));
    uint64_t serial = build_item(builder);
    hd_handle item = commit(builder);
    if (index < document->serials.count) {
        OK(hd_value_set_at(client, document->root, index, item));
        document->serials.items[index] = serial;
    } else {
        OK(hd_value_append(client, document->root, item));
        EXPECT(VECTOR_PUSH(&document->serials, serial));
    }
    OK(hd_release(client, item));
}

static void remove_item(void)
{
    struct document *document = &documents[below(DOCUMENTS)];
    u64_vector *serials = &document->serials;

    if (serials->count == 0)
        return;
    size_t index = below(serials->count--);
    OK(hd_value_remove_at(client, document->root, index));
    memmove(serials->items + index, serials->items + index + 1,
            (serials->count - index) * sizeof(uint64_t));
}

static void abandon_cycle(void)
{
    hd_handle array;

    OK(hd_value_new_array(client, value_arena, &array));
    OK(hd_value_append(client, array, array));
    OK(hd_value_append(client, array, documents[below(DOCUMENTS)].root));
    OK(hd_release(client, array));
}

static void audit_document(const hd_guard *guard, const struct document *document)
{
    hd_view root = hd_view_of(guard, document->root);
    char text[ITEM_TEXT_MAX_BYTES];

    EXPECT(hd_view_type(root) == HD_TYPE_ARRAY);
    expect_count("items", hd_view_length(root), document->serials.count);
    for (size_t i = 0; i < document->serials.count; i++) {
        uint64_t serial = document->serials.items[i];
        hd_view item = hd_view_at(guard, root, i);
        hd_view number = hd_view_get(guard, item, text, item_text(serial, text));
        EXPECT(hd_view_int(number) == (int64_t)serial);
    }
}

static void collect_and_audit_values(void)
{
    uint64_t reachable = 0;
    hd_guard guard;

    OK(hd_collect(client, value_arena));
    OK(hd_guard_open(client, value_arena, &guard));
    for (size_t i = 0; i < DOCUMENTS; i++) {
        audit_document(&guard, &documents[i]);
        reachable += 1 + documents[i].serials.count * VALUES_PER_ITEM;
    }
    hd_guard_close(&guard);
    expect_count("values", arena_info(client, value_arena).objects, reachable);
}

/* ---- The workers, and the kills ---- */

static const struct {
    void (*run)(void);
    uint32_t weight;
} steps[] = {
    {allocate_from_stock, 6},
    {allocate_large, 4},
    {allocate_batch, 6},
    {free_some, WEIGHT_MAX},
    {clone_one, 10},
    {swap_name, 10},
    {move_pin, 4},
    {replace_arena, 2},
    {audit_objects, 1},
    {replace_document, 5},
    {put_item, 10},
    {remove_item, 5},
    {abandon_cycle, 3},
    {collect_and_audit_values, 2},
};

static void take_step(void)
{
    size_t choice;

    do
        choice = below(COUNT_OF(steps));
    while (below(WEIGHT_MAX) >= steps[choice].weight);
    (live.count == 0 ? allocate_batch : steps[choice].run)();
}

static void *keep_ledger(void *in_common)
{
    arenas[COMMON] = board->common;
    arenas[LASTING] = must_create(client, NULL);
    replace_arena();
    value_arena = must_create(client, &(struct hd_arena_options){.flags = HD_ARENA_VALUES});
    for (uint32_t i = 0; i < DOCUMENTS; i++)
        build_document(i);

    while (!__atomic_load_n(&board->must_stop, __ATOMIC_RELAXED)) {
        take_step();
        __atomic_fetch_add(&board->steps, 1, __ATOMIC_RELAXED);
    }
    audit_objects();
    collect_and_audit_values();
    *(uint64_t *)in_common = count_entries(COMMON);
    return NULL;
}

static void work(struct child *parent, void *seed)
{
    uint64_t in_common[2];
    pthread_t second;

    srandom(*(unsigned *)seed);
    EXPECT(pthread_create(&second, NULL, keep_ledger, &in_common[1]) == 0);
    keep_ledger(&in_common[0]);
    pthread_join(second, NULL);
    child_send(parent, in_common[0] + in_common[1]);
    child_receive(parent);
}

static struct child start_worker(void)
{
    unsigned seed = (unsigned)random();
    return child_start(work, &seed);
}

/* Now and then a worker dies with the daemon, or the next daemon dies as it starts. */
static void kill_and_restart(struct child *mortal)
{
    uint64_t steps_before = __atomic_load_n(&board->steps, __ATOMIC_RELAXED);

    EVENTUALLY(__atomic_load_n(&board->steps, __ATOMIC_RELAXED) > steps_before + 10);
    usleep(below(LIFE_MAX_US));
    daemon_kill(&test_daemon);
    if (below(10) == 0) {
        child_kill(mortal);
        *mortal = start_worker();
    }
    if (below(4) == 0) {
        daemon_spawn(&test_daemon);
        usleep(below(LIFE_MAX_US / 2));
        daemon_kill(&test_daemon);
    }
    daemon_start(&test_daemon);
}

static unsigned setting(const char *variable, unsigned fallback)
{
    const char *text = getenv(variable);
    return text ? (unsigned)strtoul(text, NULL, 10) : fallback;
}

TEST(nothing_is_lost_leaked_or_resurrected_by_random_kills)
{
    unsigned kills = setting("KILLS", DEFAULT_KILLS);
    unsigned seed = setting("SEED", arc4random());
    struct child workers[WORKERS];
    uint64_t in_common = 0;

    printf("SEED=%u\n", seed);
    fflush(stdout);
    srandom(seed);
    board = mmap(NULL, sizeof(*board), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    hd_set_timeout(client, 60000);
    board->common = must_create(client, NULL);
    for (size_t i = 0; i < WORKERS; i++)
        workers[i] = start_worker();

    for (unsigned done = 1; done <= kills; done++) {
        kill_and_restart(&workers[0]);
        if (done % 10 == 0)
            daemon_audit(&test_daemon);
    }

    __atomic_store_n(&board->must_stop, true, __ATOMIC_RELAXED);
    for (size_t i = 0; i < WORKERS; i++)
        in_common += child_receive(&workers[i]);
    EVENTUALLY(status_info(client).clients == 1 + WORKERS);
    expect_count("common objects", arena_info(client, board->common).objects, in_common);
    daemon_audit(&test_daemon);

    for (size_t i = 0; i < WORKERS; i++) {
        child_send(&workers[i], 0);
        child_join(&workers[i]);
    }
    EVENTUALLY(status_info(client).clients == 1 && status_info(client).arenas == 1);
    OK(hd_arena_trim(client, board->common));
    struct hd_arena_info common = arena_info(client, board->common);
    ck_assert_uint_eq(common.objects + common.stock_objects + common.held_objects, 0);
    ck_assert_uint_eq(status_info(client).names, 0);
    ck_assert_uint_eq(daemon_shm_usage(&test_daemon).files, 6); /* 3, a client's, an arena's 2 */
    ck_assert_uint_eq(witness_log_count("damaged"), 0);
    printf("%s: %u kills in %" PRIu64 " steps; 0 objects lost, leaked or resurrected\n",
           test_daemon.io, kills, board->steps);
}
