/* The release's daemon is killed at a random moment under load, so in the middle of a request, a
 * sweep or a move, and today's takes over. Each worker knows what must exist, and no call may fail.
 */
#include "tests/support/values.h"
#include "tests/upgrade/upgrade.h"

#define ROUNDS 25
#define LOAD_MAX_US 120000U
#define BATCHES 8U
#define BATCH 2000U
#define TREES 4U
#define TREE_LENGTH 3000U

/* Takes steps until the parent speaks, and then a few more, which are all under today's daemon. */
static void work(struct child *parent, void (*step)(hd_arena, unsigned), hd_arena arena)
{
    unsigned count = 0;

    child_send(parent, 0);
    while (!child_has_spoken(parent))
        step(arena, count++);
    for (unsigned i = 0; i < BATCHES; i++)
        step(arena, count++);
}

static hd_handle batches[BATCHES][BATCH];

static void replace_batch(hd_arena arena, unsigned step)
{
    hd_handle *batch = batches[step % BATCHES];
    hd_handle clone;
    hd_handle previous;

    for (size_t i = 0; step >= BATCHES && i < BATCH; i += 50)
        EXPECT(witness_is_intact(client, batch[i]));
    OK(hd_free_many(client, batch, BATCH));
    EXPECT(!hd_deref(client, batch[0]) && !hd_deref(client, batch[BATCH - 1]));
    OK(hd_alloc_many(client, arena, 16 + step % 5 * 24, BATCH, batch));
    for (size_t i = 0; i < BATCH; i += 50)
        witness_mark(client, batch[i]);

    OK(hd_clone(client, batch[0], &clone));
    OK(hd_free(client, clone));
    OK(hd_name_set(client, "newest", batch[0], &previous));
    EXPECT(previous == batches[(step + BATCHES - 1) % BATCHES][0]);
}

static void work_on_objects(struct child *parent, void *context)
{
    (void)context;
    client = must_connect();
    hd_arena arena = must_create(client, NULL);
    work(parent, replace_batch, arena);
    ck_assert_uint_eq(arena_info(client, arena).objects, (uint64_t)BATCHES * BATCH);
}

static void use_short_arena(hd_arena unused, unsigned step)
{
    hd_arena arena = must_create(client, &(struct hd_arena_options){.name = "short"});
    hd_handle first = witness_new(client, arena, 64);

    (void)unused;
    for (unsigned i = 0; i < step % 4 * 100; i++)
        witness_new(client, arena, 64);
    EXPECT(witness_is_intact(client, first));
    EXPECT(arena_info(client, arena).objects == 1 + step % 4 * 100);
    OK(hd_arena_destroy(client, arena));
    EXPECT(!hd_deref(client, first));
}

static void work_on_arenas(struct child *parent, void *context)
{
    (void)context;
    client = must_connect();
    work(parent, use_short_arena, (hd_arena){0});
}

static hd_handle trees[TREES];

static int64_t leaf_of(unsigned step, unsigned index)
{
    return ((int64_t)(step + 1) << 40) + index;
}

/* Each tree holds itself, so that only a full collection frees it. */
static void replace_tree(hd_arena arena, unsigned step)
{
    hd_handle *tree = &trees[step % TREES];
    hd_builder *builder = make_builder();

    if (step >= TREES) {
        EXPECT(length_of(*tree) == TREE_LENGTH + 1 && element_of(*tree, TREE_LENGTH) == *tree);
        for (unsigned i = 0; i < TREE_LENGTH; i++) {
            hd_handle leaf;
            int64_t number;
            EXPECT(hd_value_at(client, *tree, i, &leaf) == 0);
            EXPECT(hd_value_int(client, leaf, &number) == 0 && number == leaf_of(step - TREES, i));
        }
        OK(hd_release(client, *tree));
    }
    hd_builder_begin_array(builder);
    for (unsigned i = 0; i < TREE_LENGTH; i++)
        hd_builder_int(builder, leaf_of(step, i));
    hd_builder_end(builder);
    *tree = make_tree(builder, arena);
    OK(hd_value_append(client, *tree, *tree));
    if (step % 3 == 0)
        OK(hd_collect(client, arena));
}

static void work_on_values(struct child *parent, void *context)
{
    (void)context;
    client = must_connect();
    hd_arena arena = make_value_arena(0);
    work(parent, replace_tree, arena);
    OK(hd_collect(client, arena));
    ck_assert_uint_eq(count_values(arena), (uint64_t)TREES * (1 + TREE_LENGTH));
}

TEST_WITH(clients_carry_on_when_the_release_is_killed_under_load, TEST_NO_DAEMON)
{
    void (*const jobs[])(struct child *, void *) = {work_on_objects, work_on_arenas,
                                                    work_on_values};
    struct child workers[COUNT_OF(jobs)];

    for (int round = 0; round < ROUNDS; round++) {
        start_release();
        for (size_t i = 0; i < COUNT_OF(jobs); i++)
            workers[i] = child_start(jobs[i], NULL);
        for (size_t i = 0; i < COUNT_OF(jobs); i++)
            child_receive(&workers[i]);
        usleep(arc4random_uniform(LOAD_MAX_US));
        upgrade(daemon_kill);

        for (size_t i = 0; i < COUNT_OF(jobs); i++)
            child_send(&workers[i], 0);
        for (size_t i = 0; i < COUNT_OF(jobs); i++)
            child_join(&workers[i]);
        EVENTUALLY(status_info(client).arenas == 0);
        expect_clean_check();
        hd_disconnect(client);
        client = NULL;
        daemon_purge(&test_daemon);
    }
}
