/* Owned objects: they end with their owner, unless they change hands first. */
#include "tests/support/holding.h"

#define SIZE 64U

static hd_arena arena;

static hd_handle alloc_owned(hd_client *connection)
{
    hd_handle handle;
    struct hd_alloc_options options = {.flags = HD_ALLOC_OWNED};

    OK(hd_alloc_with(connection, arena, SIZE, 1, &options, &handle));
    return handle;
}

/* With `*earlier` objects before it, so that the one that it sends may come from stock. */
static void produce(struct child *parent, void *earlier)
{
    for (size_t i = 0; i < *(size_t *)earlier; i++)
        alloc_owned(client);
    child_send(parent, alloc_owned(client));
    child_receive(parent);
}

static struct child start_producer(size_t earlier, hd_handle *handle)
{
    struct child producer = child_start(produce, &earlier);
    *handle = child_receive(&producer);
    return producer;
}

static void kill_and_settle(struct child *child)
{
    child_kill(child);
    await_sole_client();
}

TEST(owned_objects_go_when_their_process_dies)
{
    hd_handle handle;

    arena = must_create(client, NULL);
    struct child producer = start_producer(999, &handle);
    ck_assert_uint_eq(arena_info(client, arena).objects, 1000);
    ck_assert_uint_ne(owner_of_handle(handle), 0);
    kill_and_settle(&producer);
    EXPECT(!handle_is_live(handle));
    ck_assert_uint_eq(held_after_scan(arena), 0);
    struct hd_arena_info info = arena_info(client, arena);
    ck_assert_uint_eq(info.objects + info.bytes + info.stock_objects, 0);
}

TEST_WITH(disowned_named_and_plain_objects_stay, TEST_ONCE)
{
    arena = must_create(client, NULL);
    for (size_t earlier = 0; earlier <= 100; earlier += 100) {
        hd_client *maker = must_connect();
        for (size_t i = 0; i < earlier; i++)
            alloc_owned(maker);
        hd_handle kept[] = {alloc_owned(maker), alloc_owned(maker), must_alloc(maker, arena, SIZE)};
        OK(hd_disown(maker, kept[0]));
        OK(hd_name_bind(maker, "finished", kept[1]));
        OK(hd_name_unbind(maker, "finished", NULL));
        hd_disconnect(maker);
        await_sole_client();

        ck_assert_uint_eq(arena_info(client, arena).objects, COUNT_OF(kept));
        for (size_t i = 0; i < COUNT_OF(kept); i++)
            ck_assert_uint_eq(owner_of_handle(kept[i]), 0);
        OK(hd_free_many(client, kept, COUNT_OF(kept)));
    }
}

TEST(a_receiver_takes_ownership_over)
{
    hd_handle handle;

    arena = must_create(client, NULL);
    for (size_t earlier = 0; earlier <= 100; earlier += 100) {
        hd_client *receiver = must_connect();
        struct child producer = start_producer(earlier, &handle);
        OK(hd_adopt(receiver, handle));
        child_kill(&producer);
        EVENTUALLY(status_info(client).clients == 2);
        ck_assert_uint_eq(owner_of_handle(handle), hd_client_id(receiver));
        ck_assert_uint_eq(arena_info(client, arena).objects, 1);
        hd_disconnect(receiver);
        await_sole_client();
        EXPECT(!handle_is_live(handle));
    }
}

TEST_WITH(only_the_owner_disowns, TEST_ONCE)
{
    hd_client *reader;
    hd_handle handle;

    arena = must_create(client, NULL);
    struct child producer = start_producer(100, &handle);
    FAILS(hd_disown(client, handle), EACCES);
    ERROR_SAYS("adopt it first");
    OK(hd_connect_with(&(struct hd_connect_options){.flags = HD_CONNECT_READ_ONLY}, &reader));
    FAILS(hd_adopt(reader, handle), EACCES);
    hd_disconnect(reader);

    kill_and_settle(&producer);
    FAILS(hd_adopt(client, handle), ESTALE);
    FAILS(hd_disown(client, handle), ESTALE);
    OK(hd_disown(client, must_alloc(client, arena, SIZE)));
}

TEST(ownership_survives_a_restart_and_a_death_during_one)
{
    hd_handle of_survivor, of_victim;

    arena = must_create(client, NULL);
    struct child survivor = start_producer(100, &of_survivor);
    struct child victim = start_producer(100, &of_victim);
    daemon_kill(&test_daemon);
    child_kill(&victim);
    daemon_start(&test_daemon);
    EVENTUALLY(arena_info(client, arena).objects == 101);
    EXPECT(handle_is_live(of_survivor) && !handle_is_live(of_victim));
    child_kill(&survivor);
    EVENTUALLY(arena_info(client, arena).objects == 0);
}

static void disown_inherited(struct child *parent, void *handle)
{
    (void)parent;
    FAILS(hd_disown(client, *(hd_handle *)handle), EACCES);
    hd_disconnect(client);
}

TEST_WITH(a_forked_child_owns_nothing_of_its_parents, TEST_ONCE)
{
    arena = must_create(client, NULL);
    hd_handle handle = alloc_owned(client);
    struct child child = child_start(disown_inherited, &handle);

    child_join(&child);
    await_sole_client();
    ck_assert_uint_eq(owner_of_handle(handle), hd_client_id(client));
}

TEST(all_that_ends_with_a_connection_is_gone_when_disconnect_returns)
{
    static hd_handle handles[50000];
    const struct hd_arena_options named = {.name = "scratch"};
    const struct hd_alloc_options owned = {.flags = HD_ALLOC_OWNED};
    hd_arena shared = must_create(client, NULL);
    hd_handle object;

    for (int round = 0; round < 10; round++) {
        hd_client *other = must_connect();
        OK(hd_alloc_many(other, must_create(other, &named), 8, COUNT_OF(handles), handles));
        OK(hd_alloc_with(other, shared, 8, 1, &owned, &object));
        hd_handle last = handles[COUNT_OF(handles) - 1];
        EXPECT(hd_deref(client, last) && hd_deref(client, object));
        hd_disconnect(other);
        EXPECT(!hd_deref(client, last) && !hd_deref(client, object));
    }
}
