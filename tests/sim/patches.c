/* Patches on the core alone, with collections between their slices and crashes beside their stores.
 *
 * The document has a ring of rows, half in an object and half in an array. Each patch turns the
 * ring by one, so the count of turns says what all of the document must be. */
#include "tests/sim/patches.h"

#include "daemon/instance/audit.h"
#include "daemon/instance/instance.h"
#include "daemon/instance/layers.h"
#include "daemon/lifetimes/create.h"
#include "daemon/values/collect.h"
#include "daemon/values/edit.h"
#include "proto/build.h"
#include "tests/sim/chance.h"
#include "tests/sim/memory.h"
#include "tests/sim/neighbours.h"
#include "tests/sim/private_heap.h"

#include <setjmp.h>
#include <stdio.h>

#define HALF 20U
#define ATTEMPTS 1500U

/* Not ck_assert(), which allocates, and would do so from the core's heap. */
#define REQUIRE(condition, ...) ((condition) ? (void)0 : (fprintf(stderr, __VA_ARGS__), abort()))

static struct core core;
static struct session *session;
static uint32_t session_id;
static uint64_t arena;
static jmp_buf crash;
static uint32_t stores_left;

static struct {
    uint32_t ops[1024];
    uint64_t numbers[256];
    char text[1024];
    struct build_slice slice;
} tree;

static void put(uint32_t code, uint32_t count)
{
    tree.ops[tree.slice.op_count++] = op_make(code, count);
}

static void put_int(uint32_t number)
{
    put(CELL_INT, 0);
    tree.numbers[tree.slice.number_count++] = number;
}

static void put_text(const char *text)
{
    put(CELL_STRING, (uint32_t)strlen(text));
    memcpy(tree.text + tree.slice.text.length, text, strlen(text) + 1);
    tree.slice.text.length += strlen(text);
}

/* It lasts until the next call. */
static const char *row_key(const char *prefix, uint32_t row)
{
    static char key[32];
    snprintf(key, sizeof(key), "%s%u", prefix, row % (2 * HALF));
    return key;
}

static void put_rows(enum cell_type type, uint32_t first)
{
    put(type, HALF);
    for (uint32_t row = first; row < first + HALF; row++) {
        if (type == CELL_OBJECT)
            put_text(row_key("", row));
        put(CELL_ARRAY, 1);
        put_int(row % (2 * HALF));
    }
}

static void put_document(uint32_t turn)
{
    put(CELL_OBJECT, 4);
    put_text("turn");
    put_int(turn);
    put_text("keyed");
    put_rows(CELL_OBJECT, turn);
    put_text("listed");
    put_rows(CELL_ARRAY, turn + HALF);
    put_text("copy");
    put_rows(CELL_OBJECT, turn);
}

/* The value of the last member is the caller's to put. */
static void put_operation(const char *op, const char *path, const char *last)
{
    put(CELL_OBJECT, 3);
    put_text("op");
    put_text(op);
    put_text("path");
    put_text(path);
    put_text(last);
}

static void maybe_crash(void)
{
    if (stores_left != 0 && --stores_left == 0)
        longjmp(crash, 1);
}

/* A collection may begin, and get any distance, between two slices. */
static void work_a_little(void)
{
    if (one_in(8))
        values_collect(&core, arena_at(&core, arena));
    for (uint32_t steps = below(3); steps > 0; steps--)
        core_step(&core);
}

static int send_tree(enum edit_kind kind)
{
    struct build_slice slice = {0,
                                true,
                                tree.ops,
                                tree.slice.op_count,
                                tree.numbers,
                                tree.slice.number_count,
                                {tree.text, tree.slice.text.length}};
    struct edit_request request = {kind, text_of("doc"), text_of(""), 0, &slice, 0};
    struct arena *found;
    int r;

    tree.slice = (struct build_slice){0};
    request_begin(&core, session, session->request.id + 1);
    while ((r = values_edit(&core, session, &request, &found)) == CORE_AGAIN)
        work_a_little();
    request_finish(&core, session);
    work_a_little();
    return r;
}

static bool is_at_turn(uint32_t turn)
{
    put(CELL_ARRAY, 1);
    put_operation("test", "", "value");
    put_document(turn);
    return send_tree(EDIT_PATCH) == 0;
}

static int turn_the_ring(uint32_t turn)
{
    put(CELL_ARRAY, 4);
    put_operation("move", "/listed/-", "from");
    put_text(row_key("/keyed/", turn));
    put_operation("move", row_key("/keyed/", turn + HALF), "from");
    put_text("/listed/0");
    put_operation("copy", "/copy", "from");
    put_text("/keyed");
    put_operation("replace", "/turn", "value");
    put_int(turn + 1);
    return send_tree(EDIT_PATCH);
}

static void start_core(void)
{
    const struct core_config config = {.max_bytes = GIB, .user_quota = {GIB, 64, 4096, 64}};

    private_heap_reset();
    memory_close_all();
    memset(&core, 0, sizeof(core));
    REQUIRE(core_open(&core, &memory.backing, &config) == 0, "%s", core.error);
    if (session)
        session = session_at(&core, session_id);
    else
        REQUIRE(session_open(&core, &(struct credentials){0}, false, &session) == 0, "%s",
                core.error);
    session_id = session->id;
}

static void publish(void)
{
    const struct arena_spec spec = {
        .max_bytes = 16 * MIB, .flags = ARENA_VALUES | ARENA_PERSISTENT, .mode = 0600};

    request_begin(&core, session, 1);
    REQUIRE(arena_create(&core, session, &spec) == 0, "%s", core.error);
    arena = session->request.results.items[0];
    request_begin(&core, session, 2);
    uint64_t null = slot_handle(arena_at(&core, arena), IMMORTAL_NULL);
    REQUIRE(name_bind(&core, session, text_of("doc"), null, NULL) == 0, "%s", core.error);
    put_document(0);
    REQUIRE(send_tree(EDIT_SET) == 0, "%s", core.error);
}

static void report(void *context, const char *problem)
{
    (void)context;
    REQUIRE(false, "the audit finds: %s", problem);
}

/* False: the core crashed, and has been started again. */
static bool survives_turning(uint32_t turn)
{
    if (setjmp(crash) != 0) {
        start_core();
        return false;
    }
    stores_left = one_in(3) ? 1 + below(900) : 0;
    REQUIRE(turn_the_ring(turn) == 0, "%s", core.error);
    stores_left = 0;
    return true;
}

START_TEST(a_patch_is_whole_or_absent_wherever_the_core_crashes_or_collects)
{
    uint32_t turn = 0;
    uint32_t crashes_after_commit = 0;

    memory_reset();
    memory.on_store = maybe_crash;
    private_heap_is_current = true;
    start_core();
    publish();
    for (uint32_t attempt = 0; attempt < ATTEMPTS; attempt++) {
        bool has_survived = survives_turning(turn);
        if (has_survived || !is_at_turn(turn)) {
            turn++;
            crashes_after_commit += !has_survived;
            REQUIRE(is_at_turn(turn), "after turn %u: %s", turn, core.error);
        }
        core_audit(&core, report, NULL);
    }
    private_heap_is_current = false;
    ck_assert(crashes_after_commit > 0 && turn < ATTEMPTS);
}
END_TEST

TCase *patch_tests(void)
{
    TCase *tests = tcase_create("patches");

    tcase_set_timeout(tests, SIM_TIMEOUT_SECONDS);
    tcase_add_test(tests, a_patch_is_whole_or_absent_wherever_the_core_crashes_or_collects);
    return tests;
}
