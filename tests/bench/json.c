/* Value arenas beside Jansson, RapidJSON and simdjson, on two of Debian's files. */
#include "tests/bench/documents.h"
#include "tests/bench/processes.h"

#include <fcntl.h>
#include <handled/json.h>
#include <jansson.h>
#include <malloc.h>
#include <stdio.h>
#include <sys/stat.h>

#define PATHS 10000U
#define LARGE_FILE "/usr/share/nodejs/@mdn/browser-compat-data/data.json"
#define SMALL_FILE "/usr/share/iso-codes/json/iso_639-3.json"

struct document {
    const char *label;
    char *text;
    size_t length;

    struct daemon daemon;
    hd_client *client;
    hd_arena arena;
    hd_handle root;
    json_t *jansson;
    void *rapidjson;
    struct path *paths;
};

static const char *titled(const struct document *document, const char *work)
{
    static char title[96];
    snprintf(title, sizeof(title), "%s: %s", document->label, work);
    return title;
}

static struct document read_document(const char *path)
{
    CLEANUP(close_fd) int fd = open(path, O_RDONLY | O_CLOEXEC);
    struct document document = {.label = strrchr(path, '/') + 1};
    struct stat status;

    INSIST(fstat(fd, &status) == 0);
    document.length = (size_t)status.st_size;
    document.text = must_allocate(document.length);
    INSIST(read(fd, document.text, document.length) == status.st_size);
    return document;
}

/* Into a new arena, and until it can be read. Returns the nanoseconds. */
static double load(struct document *document)
{
    if (document->arena.raw != 0)
        MUST(hd_arena_destroy(document->client, document->arena));

    uint64_t began = monotonic_ns();
    MUST(hd_json_load(document->client, "document", document->text, document->length));
    MUST(hd_name_lookup(document->client, "document", &document->root));
    MUST(hd_arena_of(document->client, document->root, &document->arena));
    return (double)(monotonic_ns() - began);
}

/* Under a daemon of its own. Returns the growth of the shared memory and of the daemon's own. */
static double load_first(struct document *document)
{
    static int daemons;

    document->daemon = daemon_start(daemons++, "auto");
    document->client = daemon_connect(&document->daemon);
    uint64_t before = daemon_bytes(&document->daemon);
    load(document);
    return (double)(daemon_bytes(&document->daemon) - before);
}

static void race_loading(struct document *document, double target)
{
    struct series ours = {0};
    struct series jansson = {.name = "Jansson"};
    struct series rapidjson = {.name = "RapidJSON"};
    struct series simdjson = {.name = "simdjson"};

    for (int round = 0; round < 7; round++) {
        series_add(&ours, load(document), 0);
        json_decref(document->jansson);
        rapidjson_free(document->rapidjson);
        malloc_trim(0);

        uint64_t began = monotonic_ns();
        document->rapidjson = rapidjson_parse(document->text, document->length);
        uint64_t between = monotonic_ns();
        document->jansson = json_loadb(document->text, document->length, 0, NULL);
        series_add(&jansson, (double)(monotonic_ns() - between), 0);
        series_add(&rapidjson, (double)(between - began), 0);

        began = monotonic_ns();
        void *parsed = simdjson_parse(document->text, document->length);
        series_add(&simdjson, (double)(monotonic_ns() - began), 0);
        simdjson_free(parsed);
    }
    report(titled(document, "load"), UNIT_NS, &ours, &jansson, 1);
    report(titled(document, "load"), UNIT_NS, &ours, &rapidjson, target);
    report(titled(document, "load"), UNIT_NS, &ours, &simdjson, NO_TARGET);
}

static uint64_t walk(const hd_guard *guard, hd_view view)
{
    enum hd_type type = hd_view_type(view);
    size_t length = hd_view_length(view);
    uint64_t sum = 1;

    if (type == HD_TYPE_OBJECT) {
        for (size_t i = 0; i < length; i++)
            sum += hd_view_length(hd_view_key(guard, view, i)) +
                   walk(guard, hd_view_at(guard, view, i));
    } else if (type == HD_TYPE_ARRAY) {
        for (size_t i = 0; i < length; i++)
            sum += walk(guard, hd_view_at(guard, view, i));
    } else if (type == HD_TYPE_STRING) {
        sum += length;
    }
    return sum;
}

static uint64_t walk_once(const struct document *document)
{
    hd_guard guard;

    MUST(hd_guard_open(document->client, document->arena, &guard));
    uint64_t sum = walk(&guard, hd_view_of(&guard, document->root));
    hd_guard_close(&guard);
    return sum;
}

static uint64_t walks_per_turn(const struct document *document)
{
    return 100 * MIB / document->length;
}

static uint64_t walk_handled(void *document)
{
    for (uint64_t i = 0; i < walks_per_turn(document); i++)
        consume(walk_once(document));
    return walks_per_turn(document);
}

static uint64_t walk_rapidjson(void *context)
{
    const struct document *document = context;

    for (uint64_t i = 0; i < walks_per_turn(document); i++)
        consume(rapidjson_walk(document->rapidjson));
    return walks_per_turn(document);
}

/* The keys are copies, as a caller's would be. */
static void choose_path(json_t *node, struct path *path, uint64_t *state)
{
    for (; path->length < PATH_MAX_STEPS; path->length++) {
        size_t size = json_is_array(node) ? json_array_size(node) : json_object_size(node);
        if (size == 0)
            return;
        size_t index = path->steps[path->length].size = random_next(state) % size;
        if (json_is_array(node)) {
            node = json_array_get(node, index);
            continue;
        }
        void *member = json_object_iter(node);
        while (index-- > 0)
            member = json_object_iter_next(node, member);
        path->steps[path->length].key = strdup(json_object_iter_key(member));
        path->steps[path->length].size = json_object_iter_key_len(member);
        node = json_object_iter_value(member);
    }
}

/* Each look-up has a guard of its own. */
static uint64_t look_up_handled(void *context)
{
    const struct document *document = context;
    hd_guard guard;

    for (size_t turn = 0; turn < 10 * PATHS; turn++) {
        const struct path *path = &document->paths[turn % PATHS];
        MUST(hd_guard_open(document->client, document->arena, &guard));
        hd_view view = hd_view_of(&guard, document->root);
        for (size_t i = 0; i < path->length; i++)
            view = path->steps[i].key
                       ? hd_view_get(&guard, view, path->steps[i].key, path->steps[i].size)
                       : hd_view_at(&guard, view, path->steps[i].size);
        INSIST(hd_view_type(view) != HD_TYPE_INVALID);
        hd_guard_close(&guard);
    }
    return 10 * PATHS;
}

static uint64_t look_up_jansson(void *context)
{
    const struct document *document = context;

    for (size_t turn = 0; turn < 10 * PATHS; turn++) {
        const struct path *path = &document->paths[turn % PATHS];
        json_t *node = document->jansson;
        for (size_t i = 0; i < path->length; i++)
            node = path->steps[i].key
                       ? json_object_getn(node, path->steps[i].key, path->steps[i].size)
                       : json_array_get(node, path->steps[i].size);
        INSIST(node && json_typeof(node) <= JSON_NULL);
    }
    return 10 * PATHS;
}

static void race_reading(struct document *document)
{
    struct contender all[] = {
        CONTENDER("", walk_handled, document),
        CONTENDER("RapidJSON", walk_rapidjson, document),
        CONTENDER("", look_up_handled, document),
        CONTENDER("Jansson", look_up_jansson, document),
    };
    uint64_t state = 1;

    INSIST(walk_once(document) == rapidjson_walk(document->rapidjson));
    document->paths = must_allocate(PATHS * sizeof(struct path));
    for (size_t i = 0; i < PATHS; i++)
        choose_path(document->jansson, &document->paths[i], &state);
    race(all, COUNT_OF(all), 15);
    report(titled(document, "full walk"), UNIT_NS, &all[0].series, &all[1].series, 2);
    report(titled(document, "path look-up"), UNIT_NS, &all[2].series, &all[3].series, 1);
}

static void read_as_newcomer(int fd, void *context)
{
    struct document document = *(const struct document *)context;
    uint64_t before = private_bytes(getpid()) + daemon_bytes(&document.daemon);

    document.client = daemon_connect(&document.daemon);
    consume(walk_once(&document));
    put(fd, private_bytes(getpid()) + daemon_bytes(&document.daemon) - before);
}

static double heap_bytes(void)
{
    struct mallinfo2 heap = mallinfo2();
    return (double)(heap.uordblks + heap.hblkhd);
}

/* Returns our figure. */
static double measure_memory(struct document *document, double target)
{
    double ours = load_first(document);
    double before = heap_bytes();

    document->jansson = json_loadb(document->text, document->length, 0, NULL);
    double jansson = heap_bytes() - before;
    document->rapidjson = rapidjson_parse(document->text, document->length);
    double rapidjson = (double)rapidjson_bytes(document->rapidjson);
    report_once(titled(document, "memory"), UNIT_BYTES, ours, "RapidJSON", rapidjson, target);
    report_once(titled(document, "memory"), UNIT_BYTES, ours, "Jansson", jansson, NO_TARGET);
    report_once(titled(document, "memory of one more reader"), UNIT_BYTES,
                (double)get(worker_start(read_as_newcomer, document)), "RapidJSON", rapidjson,
                NO_TARGET);
    return ours;
}

/* An array of ten copies. Each has its lower-case letters shifted inside strings, so that the
 * copies share next to nothing. */
static struct document make_tenfold(const struct document *original)
{
    struct document tenfold = {.label = original->label, .length = original->length * 10 + 11};
    char *out = tenfold.text = must_allocate(tenfold.length);

    for (int copy = 0; copy < 10; copy++) {
        bool in_string = false;
        *out++ = copy == 0 ? '[' : ',';
        for (size_t i = 0, verbatim = 0; i < original->length; i++) {
            char c = original->text[i];
            if (verbatim > 0)
                verbatim--;
            else if (c == '\\')
                verbatim = original->text[i + 1] == 'u' ? 5 : 1;
            else if (c == '"')
                in_string = !in_string;
            else if (in_string && c >= 'a' && c <= 'z')
                c = (char)('a' + (c - 'a' + copy) % 26);
            *out++ = c;
        }
    }
    *out = ']';
    return tenfold;
}

static void race_tenfold(struct document *document, double bytes)
{
    struct document tenfold = make_tenfold(document);
    struct series large = {0};
    struct series small = {.name = "10 times the original's"};

    report_once(titled(document, "memory at ten times the size"), UNIT_BYTES, load_first(&tenfold),
                small.name, bytes * 10, 1.25);
    for (int round = 0; round < 3; round++) {
        series_add(&large, load(&tenfold), 0);
        series_add(&small, load(document) * 10, 0);
    }
    report(titled(document, "load at ten times the size"), UNIT_NS, &large, &small, 1.25);
    free(tenfold.text);
}

void bench_json(void)
{
    static struct document large;
    static struct document small;

    large = read_document(LARGE_FILE);
    double bytes = measure_memory(&large, 0.75);
    race_loading(&large, 1.25);
    race_reading(&large);
    race_tenfold(&large, bytes);

    small = read_document(SMALL_FILE);
    measure_memory(&small, NO_TARGET);
    race_loading(&small, NO_TARGET);
    race_reading(&small);
}
