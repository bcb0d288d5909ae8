/* Loading a word of a 64-byte object, through a handle and through a raw pointer to the same bytes.
 */
#include "tests/bench/processes.h"

#include <stdio.h>
#include <sys/socket.h>

#define OBJECT_BYTES 64U
#define HOT_OBJECTS 1000U
#define FIRST_READ_OBJECTS 250000U
#define LOADS_PER_TURN 8000000U
#define DEREF_BATCH 250U
#define ROUNDS 21U

struct record {
    uint64_t words[OBJECT_BYTES / sizeof(uint64_t)];
};
HD_DECLARE_HANDLE(record_handle, struct record);

struct objects {
    hd_client *client;
    hd_arena arena;
    size_t count;
    hd_handle *handles;
    uint64_t **pointers;
    int churner;
};

static struct objects make_objects(hd_client *client, size_t count, bool shuffled)
{
    struct objects objects = {client,
                              arena_create(client, 0),
                              count,
                              must_allocate(count * sizeof(hd_handle)),
                              must_allocate(count * sizeof(void *)),
                              -1};
    CLEANUP(free_pointer) uint32_t *order = random_order(count);

    for (size_t i = 0; i < count; i++) {
        size_t place = shuffled ? order[i] : i;
        record_handle record;
        MUST(record_handle_alloc(client, objects.arena, &record));
        objects.handles[place] = record.raw;
        objects.pointers[place] = hd_deref(client, objects.handles[place]);
        *objects.pointers[place] = 1;
    }
    return objects;
}

static void free_objects(struct objects *objects)
{
    MUST(hd_arena_destroy(objects->client, objects->arena));
    free(objects->handles);
    free(objects->pointers);
}

static ALWAYS_INLINE uint64_t sum_raw(uint64_t *const *pointers, size_t count)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += *pointers[i];
    return sum;
}

static ALWAYS_INLINE uint64_t sum_deref(hd_client *client, const hd_handle *handles, size_t count)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += *(const uint64_t *)hd_deref(client, handles[i]);
    return sum;
}

static ALWAYS_INLINE uint64_t sum_typed(hd_client *client, const hd_handle *handles, size_t count)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += record_handle_deref(client, record_handle_from_raw(handles[i]))->words[0];
    return sum;
}

static ALWAYS_INLINE uint64_t sum_pinned(hd_client *client, const hd_handle *handles, size_t count)
{
    HD_SCOPE(scope, client);
    uint64_t sum = 0;

    for (size_t i = 0; i < count; i++)
        sum += *(const uint64_t *)hd_pin(&scope, handles[i]);
    return sum;
}

static ALWAYS_INLINE uint64_t sum_read(hd_client *client, const hd_handle *handles, size_t count)
{
    uint64_t sum = 0;

    for (size_t i = 0; i < count; i++) {
        uint64_t word = 0;
        hd_read(client, handles[i], 0, &word, sizeof(word));
        sum += word;
    }
    return sum;
}

static uint64_t pass_raw(uint64_t *const *pointers, size_t count)
{
    return AT_FOUR_PLACES(sum_raw(pointers, count));
}

static uint64_t pass_deref(hd_client *client, const hd_handle *handles, size_t count)
{
    return AT_FOUR_PLACES(sum_deref(client, handles, count));
}

static uint64_t pass_deref_many(hd_client *client, const hd_handle *handles, size_t count)
{
    void *pointers[DEREF_BATCH];
    uint64_t sum = 0;

    for (size_t first = 0; first < count; first += DEREF_BATCH) {
        hd_deref_many(client, handles + first, DEREF_BATCH, pointers);
        sum += sum_raw((uint64_t **)pointers, DEREF_BATCH);
    }
    return sum;
}

static uint64_t pass_typed(hd_client *client, const hd_handle *handles, size_t count)
{
    return AT_FOUR_PLACES(sum_typed(client, handles, count));
}

static uint64_t pass_pin(hd_client *client, const hd_handle *handles, size_t count)
{
    return AT_FOUR_PLACES(sum_pinned(client, handles, count));
}

static uint64_t pass_scope(hd_client *client, const hd_handle *handles, size_t count)
{
    (void)handles;
    for (size_t i = 0; i < count; i++) {
        HD_SCOPE(scope, client);
        consume((uintptr_t)&scope);
    }
    return count;
}

static uint64_t pass_read(hd_client *client, const hd_handle *handles, size_t count)
{
    return AT_FOUR_PLACES(sum_read(client, handles, count));
}

struct reader {
    const struct objects *objects;
    uint64_t (*pass)(hd_client *client, const hd_handle *handles, size_t count); /* NULL: raw */
};

/* Every object holds 1, so the sum is the number of loads that were really made. */
static uint64_t read_objects(void *context)
{
    const struct reader *reader = context;
    const struct objects *objects = reader->objects;
    uint64_t loads = 0;

    for (uint64_t sum; loads < LOADS_PER_TURN; loads += sum) {
        sum = reader->pass ? reader->pass(objects->client, objects->handles, objects->count)
                           : pass_raw(objects->pointers, objects->count);
        INSIST(sum == objects->count || sum == PLACES * objects->count);
    }
    return loads;
}

#define READER(name, objects, pass) CONTENDER(name, read_objects, (&(struct reader){objects, pass}))

static void churn(int fd, void *context)
{
    const struct objects *objects = context;

    for (hd_handle handle;; put(fd, 0)) {
        get(fd);
        put(fd, 0);
        for (uint64_t stop; recv(fd, &stop, sizeof(stop), MSG_DONTWAIT) < 0;) {
            for (int i = 0; i < 1000; i++) {
                MUST(hd_alloc(objects->client, objects->arena, OBJECT_BYTES, &handle));
                MUST(hd_free_later(objects->client, handle));
            }
        }
        MUST(hd_flush(objects->client));
    }
}

static uint64_t read_beside_churn(void *context)
{
    const struct objects *objects = context;

    put(objects->churner, 0);
    get(objects->churner);
    uint64_t loads = read_objects(&(struct reader){objects, pass_deref});
    put(objects->churner, 0);
    get(objects->churner);
    return loads;
}

static void race_hot(hd_client *client)
{
    struct objects hot = make_objects(client, HOT_OBJECTS, false);
    hot.churner = worker_start(churn, &hot);
    struct contender all[] = {
        READER("raw pointer", &hot, NULL), READER("deref alone", &hot, pass_deref),
        READER("", &hot, pass_pin),        READER("", &hot, pass_scope),
        READER("", &hot, pass_read),       CONTENDER("", read_beside_churn, &hot),
        READER("", &hot, pass_typed),
    };

    race(all, COUNT_OF(all), ROUNDS);
    report("deref and load, 1,000 hot objects", UNIT_NS, &all[1].series, &all[0].series, 2);
    report("the same through typed handles", UNIT_NS, &all[6].series, &all[0].series, 3);
    report("pin and load, closing included", UNIT_NS, &all[2].series, &all[0].series, 3.5);
    report("open and close an empty scope", UNIT_NS, &all[3].series, &all[0].series, 5);
    report("hd_read of a word", UNIT_NS, &all[4].series, &all[0].series, 6);
    report("deref while another process allocates and frees there", UNIT_NS, &all[5].series,
           &all[1].series, NO_TARGET);
    close(hot.churner);
    free_objects(&hot);
}

static void race_shuffled(hd_client *client, size_t count, const char *how_many, double target)
{
    struct objects objects = make_objects(client, count, true);
    struct contender all[] = {
        READER("raw pointer", &objects, NULL),
        READER("", &objects, pass_deref_many),
        READER("", &objects, pass_deref),
    };
    char work[96];

    race(all, COUNT_OF(all), ROUNDS / 2 + 1);
    snprintf(work, sizeof(work), "hd_deref_many and load, %s objects at random", how_many);
    report(work, UNIT_NS, &all[1].series, &all[0].series, target);
    snprintf(work, sizeof(work), "deref and load, %s objects at random", how_many);
    report(work, UNIT_NS, &all[2].series, &all[0].series, NO_TARGET);
    free_objects(&objects);
}

/* There are far more objects than the client remembers findings for, so each read calls the
 * library, as the first read of any object does. */
static void race_first_reads(hd_client *client)
{
    struct objects objects = make_objects(client, FIRST_READ_OBJECTS, false);
    struct contender all[] = {
        READER("raw pointer", &objects, NULL),
        READER("", &objects, pass_typed),
        READER("", &objects, pass_read),
    };

    race(all, COUNT_OF(all), ROUNDS / 4);
    report("typed deref, 250,000 objects in turn", UNIT_NS, &all[1].series, &all[0].series,
           NO_TARGET);
    report("hd_read of a word, 250,000 objects in turn", UNIT_NS, &all[2].series, &all[0].series,
           NO_TARGET);
    free_objects(&objects);
}

void bench_reading(void)
{
    struct daemon daemon = daemon_start(0, "auto");
    hd_client *client = daemon_connect(&daemon);

    race_hot(client);
    race_first_reads(client);
    race_shuffled(client, 60000, "60,000", NO_TARGET);
    race_shuffled(client, 4000000, "4 million", 1.75);
}
